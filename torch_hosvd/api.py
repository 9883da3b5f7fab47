"""``denoise()``, and the one route that it shares with the transform and the command.

any image → batches → a description of their noise → the denoiser → the user's kind of image
"""

import os
import warnings
from typing import Any, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_hosvd import weights
from torch_hosvd.core import streaming
from torch_hosvd.core.convert import Batch, to_batches, warn_if_stack
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.core.findings import (
    Described,
    NoiseSummary,
    describe,
    first_warnings,
    warned,
    white,
)
from torch_hosvd.core.layout import Layout
from torch_hosvd.core.sensor import PLAIN, Sensor
from torch_hosvd.core.streaming import Stack
from torch_hosvd.core.target import Target
from torch_hosvd.learned import bands
from torch_hosvd.learned.model import LearnedHOSVD, shipped
from torch_hosvd.names import PRESETS
from torch_hosvd.noise import NoiseModel, description, guard, raw
from torch_hosvd.noise import gauge as gauges
from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.ops.checks import check_choice, check_positive, check_values

Picture = TypeVar("Picture", Tensor, np.ndarray, Image.Image)


def denoise(
    image: Picture,
    sigma: Any = None,
    *,
    preset: str = "balanced",
    channel_axis: int | None = None,
    noise: NoiseModel | None = None,
    strength: float = 1.0,
    axes: str | None = None,
    cfa: str | None = None,
    nodata: float | None = None,
    despeckle: bool = False,
    out: Any = None,
) -> Picture:
    """Denoise an image, and return the same kind, shape, dtype and device, with no gradient.

    Where the result may be poor, a ``UserWarning`` says why, and what to do.

    Args:
        image: A tensor ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``; an array ``(H, W)`` or
            ``(H, W, C)``; or a PIL image, whose alpha is left as it is. Integers are rounded and
            saturated, and floats may have any range. A masked array's masked values are left out.
            With ``axes``, it may have more dimensions, and may be a memory-mapped or zarr array.
        sigma: The standard deviation of white Gaussian noise, in the units of the data: 25 for
            ``uint8`` is 25 / 255 for floats in [0, 1]. A number, ``(B,)`` for one per image, or
            anything that broadcasts to the image. Left out, each image's noise is
            measured by :func:`estimate_noise`.
        preset: ``"fast"``, ``"balanced"`` or ``"best"``.
        channel_axis: Where the channels are, if not as above. With four dimensions, the first of
            the others is the batch.
        noise: A model from :func:`estimate_noise`, to use in place of measuring.
        strength: Scales sigma: more is smoother, and less keeps more grain.
        axes: A letter for each dimension, such as ``"ZYX"`` or ``"TYXC"``: ``Y`` and ``X``, ``C`` or
            ``S`` for channels, ``Z`` for a volume's slices, ``T`` for frames in time, and ``B`` for
            unrelated images. Slices and frames help each other, and share one model of the noise.
        cfa: The colour filters of a raw frame of one channel, row by row, such as ``"RGGB"``.
        nodata: The value of samples without data. They, and any that are NaN or infinite, come back
            as they are and take no part.
        despeckle: Also remove hot and dead pixels and fireflies, which would otherwise be kept as stars.
        out: An array of the image's shape to write the result to and return, a few frames at a
            time if there are ``axes``. It may be the image itself. A floating one gets it unrounded.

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
    sensor = Sensor(cfa, nodata, despeckle)
    _check_axes(image, axes, channel_axis)
    target = None if out is None and axes is None else Target.of(image, out)

    def job(
        frames: Any, sigma: Any, stack: Stack | None, axis: int | None = 1
    ) -> tuple[Any, list[NoiseSummary]]:
        frames = target.widened(frames) if target else frames
        result, found = run(frames, preset, sigma, noise, strength, axis, sensor, stack)
        return target.fitted(result) if target else result, found

    if axes is None:
        if channel_axis is None:
            warn_if_stack(image)
        result, found = job(image, sigma, None, channel_axis)
        if target:
            target.array[...] = result
        words = [
            f"Image {i}: " * (len(found) > 1) + w for i, s in enumerate(found) for w in s.warnings
        ]
    else:
        assert target is not None
        with torch.no_grad():
            windows = streaming.stream(job, image, Layout.of(image, axes), sigma, target.array)
            found = [summary for said in windows for summary in said]
        words = first_warnings(found, "Frame", 0)
    for word in words:
        warnings.warn(word, stacklevel=2)
    return target.array if target else result


def _check_axes(image: Any, axes: str | None, channel_axis: int | None) -> None:
    if axes is not None and channel_axis is not None:
        raise ValueError("Both axes and channel_axis are given. Leave out channel_axis.")
    if axes is not None and not hasattr(image, "shape"):
        raise TypeError(
            f"With axes, image must be a tensor or an array, not {type(image).__name__}. "
            "Convert it with numpy.asarray."
        )
    if axes is None and hasattr(image, "chunks"):
        raise TypeError(f'Name the axes of this {type(image).__name__}, such as axes="ZYX".')


@torch.no_grad()
def run(
    image: Picture,
    method: str | Denoiser,
    sigma: Any = None,
    model: NoiseModel | None = None,
    strength: float = 1.0,
    channel_axis: int | None = None,
    sensor: Sensor = PLAIN,
    stack: Stack | None = None,
) -> tuple[Picture, list[NoiseSummary]]:
    """Do as :func:`denoise`, and return each image's noise too.

    ``method`` is a preset of the shipped weights, or any denoiser. The papers' take all noise as white.
    """
    batches, undo = to_batches(image, sigma, channel_axis, sensor, stack is not None)
    results, summaries = [], []
    for batch in batches:
        x = batch.pixels
        denoiser = shipped(method, x.device) if isinstance(method, str) else method
        sample = None
        if stack:
            denoiser = denoiser._on_stack(stack.stack_axis)
            if sigma is None and model is None:
                sample = to_batches(stack.sample, None, 1, sensor, True)[0][0].pixels.to(x)
                sample = sample if sample.shape[1] == x.shape[1] else x  # only one of them is grey
        is_raw = sensor.cfa and sigma is None and x.numel()
        if is_raw and (own := denoiser._raw_sigma(x, sample, model)) is not None:
            result, found = _with_noise(denoiser, x, white(own, len(x), "poisson"), strength)
        else:
            result, found = _denoised(denoiser, batch, sample, model, strength)
        if not undo.tensor.is_floating_point():
            found = warned(found, guard.rounding(x, result))
        results.append(result)
        summaries.append(found)
    return undo(results), undo.in_order(summaries)


def _denoised(
    denoiser: Denoiser,
    batch: Batch,
    sample: Tensor | None,
    model: NoiseModel | None,
    strength: float,
) -> tuple[Tensor, list[NoiseSummary]]:
    """One batch's result and noise. A stack's is measured in its ``sample``."""
    x, learned = batch.pixels, isinstance(denoiser, LearnedHOSVD) and strength > 0
    if not (learned and batch.sigma is None and model is None and denoiser._has_bands(x)):  # type: ignore[operator]
        return _with_noise(denoiser, x, describe(batch, sample, model, learned), strength)
    check_values(x)
    results, found = [], []
    for own in x.split(1 if sample is None else len(x)):
        wide = own.to(torch.promote_types(x.dtype, torch.float32))
        space = bands.Subspace.of(wide)
        components = space.components(wide)
        seen = None if sample is None else space.components(sample.to(wide))
        described = describe(Batch(components, None), seen, None, True)
        result, summaries = _with_noise(denoiser, components, described, strength)
        results.append(space.restored(wide, result, strength).to(x.dtype))
        unit = float(space.unit.square().mean().sqrt())
        found += [summary._replace(sigma=summary.sigma * unit) for summary in summaries]
    return torch.cat(results), found


def _with_noise(
    denoiser: Denoiser, x: Tensor, described: Described, strength: float
) -> tuple[Tensor, list[NoiseSummary]]:
    noise, found, doubt = described
    if not isinstance(noise, NoiseMap):
        return denoiser(x, noise * strength), found
    assert isinstance(denoiser, LearnedHOSVD)
    result = denoiser._mapped(x, noise, strength)
    return result, warned(found, guard.concerns(x, result, noise.times(strength), doubt))


def estimate_noise(
    image: Any,
    *,
    channel_axis: int | None = None,
    gauge: str | os.PathLike[str] | None = None,
    axes: str | None = None,
    cfa: str | None = None,
    nodata: float | None = None,
) -> NoiseModel:
    """Model one image's noise: its strength by place, brightness, channel and scale.

    Pass the model to :func:`denoise` as ``noise`` to treat many frames alike. In an image that is
    under 32 pixels wide or 48² in all, the noise is taken as white.

    Args:
        image: One image, in any form that :func:`denoise` takes.
        channel_axis: As for :func:`denoise`.
        gauge: A file from ``torch-hosvd train-gauge``, in place of the shipped estimator.
        axes: As for :func:`denoise`. A stack's model comes from a few frames all over it.
        cfa: As for :func:`denoise`, which must then be given it too.
        nodata: As for :func:`denoise`.

    Example:
        >>> model = estimate_noise(np.random.default_rng(0).normal(128, 20, (256, 256)))
        >>> model.kind, round(model.sigma)
        ('white', 20)
    """
    _check_axes(image, axes, channel_axis)
    unrelated = 1
    if axes is not None and all((layout := Layout.of(image, axes)).shape):
        indices, unrelated = streaming.sample_indices(layout, next(layout.runs())), layout.size("B")
        image, channel_axis = streaming.sample(image, layout, indices), 1
    batches, _ = to_batches(image, None, channel_axis, Sensor(cfa, nodata), axes is not None)
    x = batches[0].pixels
    if len(batches) != 1 or (unrelated if axes else len(x)) != 1 or x.numel() == 0:
        raise ValueError(
            "estimate_noise takes one image with pixels in it. Pass a batch's one by one."
        )
    if gauge is None:
        check_values(x)
        return (raw.model_of(x) if cfa else None) or description.estimate_noise(x)
    tensors, _, version = weights.load(gauge, gauges.KIND, gauges.FORMAT_VERSION)
    if version == 1:
        from torch_hosvd.legacy import estimate
        from torch_hosvd.legacy import gauge as first

        return estimate.estimate_noise(x[len(x) // 2], first.load(tensors))
    return description.estimate_noise(x, gauges.load(gauge))
