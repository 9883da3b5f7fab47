"""``denoise()``, and the one route that it shares with the transform and the command.

any image → batches → a description of their noise → the denoiser → the user's kind of image
"""

import os
import warnings
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_hosvd import weights
from torch_hosvd.core.convert import Batch, to_batches
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.learned.model import LearnedHOSVD, shipped
from torch_hosvd.names import PRESETS
from torch_hosvd.noise import NoiseModel, description, estimate_sigma, guard, parameters
from torch_hosvd.noise import gauge as gauges
from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.noise.measure import is_measurable, measure
from torch_hosvd.ops.checks import check_choice, check_positive, check_values

Picture = TypeVar("Picture", Tensor, np.ndarray, Image.Image)
#: A batch's noise: the sigma of white noise, as a number or a tensor; or a map of any noise.
Noise = float | Tensor | NoiseMap


class NoiseSummary(NamedTuple):
    """The noise that one image was found, or said, to have, and what its user should be warned of."""

    sigma: float
    kind: str = "white"
    warnings: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.kind} noise, sigma {self.sigma:.3g}"


class Described(NamedTuple):
    """A batch's noise, each image's summary, and the gauge's doubt if it was asked."""

    noise: Noise
    summaries: list[NoiseSummary]
    doubt: Tensor | None = None


def denoise(
    image: Picture,
    sigma: Any = None,
    *,
    preset: str = "balanced",
    channel_axis: int | None = None,
    noise: NoiseModel | None = None,
    strength: float = 1.0,
) -> Picture:
    """Denoise an image, and return the same kind, shape, dtype and device, with no gradient.

    Where the result may be poor, a ``UserWarning`` says why, and what to do.

    Args:
        image: A tensor ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``; an array ``(H, W)`` or
            ``(H, W, C)``; or a PIL image, whose alpha is left as it is. Integers are rounded and
            saturated, and floats may have any range.
        sigma: The standard deviation of white Gaussian noise, in the units of the data: 25 for
            ``uint8`` is 25 / 255 for floats in [0, 1]. A number, ``(B,)`` for one per image, or
            anything that broadcasts to the image. Left out, each image's noise is
            measured by :func:`estimate_noise`.
        preset: ``"fast"``, ``"balanced"`` or ``"best"``.
        channel_axis: Where the channels are, if not as above. With four dimensions, the first of
            the others is the batch.
        noise: A model from :func:`estimate_noise`, to use in place of measuring.
        strength: Scales sigma: more is smoother, and less keeps more grain.

    Example:
        >>> noisy = np.random.default_rng(0).normal(128, 20, (64, 64, 3)).round().astype(np.uint8)
        >>> clean = denoise(noisy, sigma=20)
        >>> clean.shape, clean.dtype, bool(clean.std() < 2)
        ((64, 64, 3), dtype('uint8'), True)
    """
    check_choice("preset", preset, PRESETS)
    check_positive("strength", strength, or_zero=True)
    if noise is not None and not isinstance(noise, NoiseModel):
        raise TypeError(
            f"noise={noise!r} must come from estimate_noise(). For a number, use sigma."
        )
    if noise is not None and sigma is not None:
        raise ValueError("Both sigma and noise are given. Leave out one of them.")
    result, found = run(image, preset, sigma, noise, strength, channel_axis)
    for index, summary in enumerate(found):
        for message in summary.warnings:
            warnings.warn(f"Image {index}: " * (len(found) > 1) + message, stacklevel=2)
    return result


@torch.no_grad()
def run(
    image: Picture,
    method: str | Denoiser,
    sigma: Any = None,
    model: NoiseModel | None = None,
    strength: float = 1.0,
    channel_axis: int | None = None,
) -> tuple[Picture, list[NoiseSummary]]:
    """Do as :func:`denoise`, and return each image's noise too.

    ``method`` is a preset of the shipped weights, or any denoiser. The papers' take all noise as white.
    """
    batches, undo = to_batches(image, sigma, channel_axis)
    results, summaries = [], []
    for batch in batches:
        x = batch.pixels
        maps = isinstance(method, str | LearnedHOSVD) and strength > 0
        noise, found, doubt = _describe(batch, model, maps)
        mapped = isinstance(noise, NoiseMap)
        denoiser = shipped(method, x.device, mapped) if isinstance(method, str) else method
        if isinstance(noise, NoiseMap):
            assert isinstance(denoiser, LearnedHOSVD)
            result = denoiser._mapped(x, noise, strength)
            found = _warned(found, guard.concerns(x, result, noise.times(strength), doubt))
        else:
            result = denoiser(x, noise * strength)
        if not undo.tensor.is_floating_point():
            found = _warned(found, guard.rounding(x, result))
        results.append(result)
        summaries.append(found)
    return undo(results), undo.in_order(summaries)


def estimate_noise(
    image: Any, *, channel_axis: int | None = None, gauge: str | os.PathLike[str] | None = None
) -> NoiseModel:
    """Model one image's noise: its strength by place, brightness, channel and scale.

    Pass the model to :func:`denoise` as ``noise`` to treat many frames alike. In an image that is
    under 32 pixels wide or 48² in all, the noise is taken as white.

    Args:
        image: One image, in any form that :func:`denoise` takes.
        channel_axis: As for :func:`denoise`.
        gauge: A file from ``torch-hosvd train-gauge``, in place of the shipped estimator.

    Example:
        >>> model = estimate_noise(np.random.default_rng(0).normal(128, 20, (256, 256)))
        >>> model.kind, round(model.sigma)
        ('white', 20)
    """
    batches, _ = to_batches(image, channel_axis=channel_axis)
    x = batches[0].pixels
    if len(batches) != 1 or len(x) != 1 or x.numel() == 0:
        raise ValueError(
            "estimate_noise takes one image with pixels in it. Pass a batch's one by one."
        )
    if gauge is None:
        return description.estimate_noise(x[0])
    tensors, _, version = weights.load(gauge, gauges.KIND, gauges.FORMAT_VERSION)
    if version == 1:
        from torch_hosvd.legacy import estimate
        from torch_hosvd.legacy import gauge as first

        return estimate.estimate_noise(x[0], first.load(tensors))
    return description.estimate_noise(x[0], gauges.load(gauge))


def _describe(batch: Batch, model: NoiseModel | None, mapped: bool) -> Described:
    """The noise that the user gave, or else the one measured in each image: if ``mapped``, as a map."""
    x, sigma = batch
    if sigma is not None or x.numel() == 0:
        return _white(0.0 if sigma is None else sigma, len(x))
    check_values(x)
    if model is None:
        if not is_measurable(x):
            return _white(estimate_sigma(x).view(-1, 1, 1, 1), len(x))
        found = measure(x)
        summaries = list(map(NoiseSummary, found.sigma().tolist(), description.kinds(found)))
        noise = found.map if mapped else found.white_sigma().view(-1, 1, 1, 1)
        return Described(noise, summaries, found.doubt)
    if x.shape[1] == 1 and model.channels > 1 and x.amin() == x.amax():
        return _white(
            0.0, len(x)
        )  # a colour model serves a blank frame, whose channels were merged
    if model.channels != x.shape[1]:
        raise ValueError(
            f"noise describes {model.channels} channels, but the image has {x.shape[1]}. "
            "Measure it on an image of the same kind."
        )
    summaries = [NoiseSummary(model.sigma, model.kind)] * len(x)
    if not mapped or model._is_plain():
        return Described(model.sigma, summaries)
    stated = parameters.map_of(model, x)
    return Described(stated, _warned(summaries, guard.mismatch(x, stated)))


def _white(sigma: float | Tensor, images: int) -> Described:
    values = sigma.mean((1, 2, 3)).tolist() if isinstance(sigma, Tensor) else [sigma] * images
    return Described(sigma, list(map(NoiseSummary, values)))


def _warned(found: list[NoiseSummary], words: list[list[str]]) -> list[NoiseSummary]:
    return [s._replace(warnings=(*s.warnings, *own)) for s, own in zip(found, words, strict=True)]
