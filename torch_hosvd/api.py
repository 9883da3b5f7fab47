"""``denoise()``, and the one route that it shares with the transform and the command.

any image → batches → a description of their noise → the denoiser → the user's kind of image
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_hosvd.core.convert import Batch, to_batches
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.learned import blind
from torch_hosvd.learned.model import shipped
from torch_hosvd.names import PRESETS
from torch_hosvd.noise import NoiseModel, estimate_sigma
from torch_hosvd.noise import estimate_noise as measure_noise
from torch_hosvd.ops.checks import check_choice, check_positive, check_values

Picture = TypeVar("Picture", Tensor, np.ndarray, Image.Image)
#: A batch's noise: the sigma of white noise, as a number or a map; or a model for each image.
Noise = float | Tensor | list[NoiseModel]


class NoiseSummary(NamedTuple):
    """The noise that one image was found, or said, to have."""

    sigma: float
    kind: str = "white"

    def __str__(self) -> str:
        return f"{self.kind} noise, sigma {self.sigma:.3g}"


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
    return run(image, preset, sigma, noise, strength, channel_axis)[0]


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

    ``method`` is a preset of the shipped weights, or any denoiser, which takes all noise as white.
    """
    batches, undo = to_batches(image, sigma, channel_axis)
    results, summaries = [], []
    for batch in batches:
        noise = _describe(batch, model, white=not isinstance(method, str))
        results.append(_remove(batch.pixels, noise, method, strength))
        summaries.append(_summarise(noise, len(batch.pixels)))
    return undo(results), undo.in_order(summaries)


def estimate_noise(image: Any, *, channel_axis: int | None = None) -> NoiseModel:
    """Model one image's noise: its strength by brightness, channel and spatial frequency.

    Pass the model to :func:`denoise` as ``noise`` to treat many frames alike. An image that is too
    small or too flat to measure gets a simpler model.

    Args:
        image: One image, in any form that :func:`denoise` takes.
        channel_axis: As for :func:`denoise`.

    Example:
        >>> print(estimate_noise(np.random.default_rng(0).normal(128, 20, (256, 256))))
        white noise, sigma 19.9
    """
    batches, _ = to_batches(image, channel_axis=channel_axis)
    x = batches[0].pixels
    if len(batches) != 1 or len(x) != 1 or x.numel() == 0:
        raise ValueError(
            "estimate_noise takes one image with pixels in it. Pass a batch's one by one."
        )
    return measure_noise(x[0])


def _describe(batch: Batch, model: NoiseModel | None, white: bool) -> Noise:
    """The noise that the user gave, or else the one measured in each image."""
    x = batch.pixels
    if batch.sigma is not None or x.numel() == 0:
        return 0.0 if batch.sigma is None else batch.sigma
    if white:
        return estimate_sigma(x).view(-1, 1, 1, 1)
    check_values(x)
    if model is None:
        return [measure_noise(image) for image in x]
    if x.shape[1] == 1 and model.channels > 1 and x.amin() == x.amax():
        return 0.0  # a colour model also serves a blank frame, whose equal channels were merged
    return [model] * len(x)


def _remove(x: Tensor, noise: Noise, method: str | Denoiser, strength: float) -> Tensor:
    if isinstance(noise, list):
        assert isinstance(method, str)
        return blind.remove_noise(x, noise, method, strength)
    denoiser = shipped(method, x.device) if isinstance(method, str) else method
    return denoiser(x, noise * strength)


def _summarise(noise: Noise, images: int) -> Sequence[NoiseSummary]:
    if isinstance(noise, list):
        return [NoiseSummary(model.sigma, model.kind) for model in noise]
    if isinstance(noise, Tensor):
        return [NoiseSummary(sigma) for sigma in noise.mean((1, 2, 3)).tolist()]
    return [NoiseSummary(noise)] * images
