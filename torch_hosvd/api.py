"""``denoise()`` and ``estimate_noise()``: their arguments, and the pipeline that those describe."""

import os
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_hosvd.core.denoiser import as_method
from torch_hosvd.learned.model import frozen
from torch_hosvd.names import PRESETS
from torch_hosvd.noise import NoiseModel
from torch_hosvd.noise.estimators.flat_region import FlatRegion
from torch_hosvd.noise.estimators.network import load_estimator
from torch_hosvd.ops import subclasses
from torch_hosvd.ops.checks import check_choice, check_positive, check_reverse_mode, check_share
from torch_hosvd.pipeline import labelled, streaming
from torch_hosvd.pipeline.diagnostics import first_warnings
from torch_hosvd.pipeline.frames import Input
from torch_hosvd.pipeline.layout import Layout
from torch_hosvd.pipeline.sensor import Sensor
from torch_hosvd.pipeline.steps import ONE_IMAGE, Pipeline
from torch_hosvd.pipeline.target import Target
from torch_hosvd.pipeline.transforms.conversion import warn_if_stack
from torch_hosvd.pipeline.transforms.mosaic import period_of
from torch_hosvd.progress import reported_to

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
    weights: str | os.PathLike[str] | None = None,
    destripe: bool = False,
    rician: bool = False,
    grain: float = 0.0,
    progress: Callable[[float], object] | None = None,
    warn: Callable[[str], object] | None = None,
) -> Picture:
    """Denoise an image, and return the same kind, shape, dtype and device, with no gradient.

    Where the result may be poor, a ``UserWarning`` says why, and what to do.

    Args:
        image: A tensor ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``; an array ``(H, W)`` or
            ``(H, W, C)``; or a PIL image, whose alpha is left as it is. Integers are rounded and
            saturated, and floats may have any range. A masked array's masked values are left out.
            Complex values come back complex, and their sigma is that of each part.
            With ``axes``, it may have more dimensions, and may be a memory-mapped or zarr array.
            A tensor subclass, such as MONAI's ``MetaTensor``, comes back with its attributes. So does an
            xarray ``DataArray`` without ``axes``, which its dimensions' names then give.
        sigma: The standard deviation of white Gaussian noise, in the units of the data: 25 for
            ``uint8`` is 25 / 255 for floats in [0, 1]. A number, ``(B,)`` for one per image, or
            anything that broadcasts to the image. Left out, each image's noise is
            measured by :func:`estimate_noise`.
        preset: ``"fast"``, ``"balanced"`` or ``"best"``.
        channel_axis: Where the channels are, if not as above. With four dimensions, the first of
            the others is the batch.
        noise: A :class:`NoiseModel`, measured or stated, to use in place of measuring.
        strength: Scales sigma: more is smoother, and less leaves more noise.
        axes: A letter for each dimension, such as ``"ZYX"`` or ``"TYXC"``: ``Y`` and ``X``, ``C`` or
            ``S`` for channels, ``Z`` for a volume's slices, ``T`` for frames in time, and ``B`` for
            unrelated images. Slices and frames help each other, and their differences show the noise.
        cfa: The colour filters of a raw frame of one channel, row by row, such as ``"RGGB"``.
        nodata: The value of samples without data. They, and any that are NaN or infinite, come back
            as they are and take no part.
        despeckle: Also remove hot and dead pixels and fireflies, which would otherwise be kept as stars.
        out: An array of the image's shape to write the result to and return, a few frames at a
            time if there are ``axes``. It may be the image itself. A floating one gets it unrounded.
        weights: A file from ``torch-hosvd train-shrinkage``, in place of the shipped weights.
        destripe: Also remove the offsets of rows and columns, and periodic interference. A lattice, a
            bar code or a spectral line that crosses the whole frame looks the same, and goes too.
        rician: The image is a magnitude, as in MRI: also remove the floor that its noise adds.
        grain: The share of the removed noise to put back, from 0 to 1. An image of three channels gets
            it in luminance only.
        progress: A function that is called again and again with the share of the work that is done, from
            0 to 1. An exception that it raises stops the call.
        warn: A function that is given each warning about the result, in place of a ``UserWarning``.
            Unlike ``warnings.catch_warnings``, it is safe on any thread.

    Example:
        >>> noisy = np.random.default_rng(0).normal(128, 20, (64, 64, 3)).round().astype(np.uint8)
        >>> clean = denoise(noisy, sigma=20)
        >>> clean.shape, clean.dtype, bool(clean.std() < 2)
        ((64, 64, 3), dtype('uint8'), True)
    """
    check_choice("preset", preset, PRESETS)
    check_positive("strength", strength, or_zero=True)
    check_share("grain", grain)
    if not (warn is None or callable(warn)):
        raise TypeError(f"warn={warn!r} must be a function of a warning's text, such as print.")
    if noise is not None and not isinstance(noise, NoiseModel):
        raise TypeError(
            f"noise={noise!r} must be a NoiseModel, as from estimate_noise(). For a number, use sigma."
        )
    if noise is not None and sigma is not None:
        raise ValueError("Both sigma and noise are given. Leave out one of them.")
    original, sigma = image, labelled.aligned(subclasses.plain(sigma), image)
    is_named = axes is None and labelled.is_labelled(image)
    image, axes = _unwrapped(image, axes, channel_axis)
    device = image.device if isinstance(image, Tensor) else torch.device("cpu")
    pipeline = Pipeline(
        method=as_method(frozen(preset, device, weights)),
        sensor=Sensor(
            cfa=cfa, nodata=nodata, despeckle=despeckle, destripe=destripe, rician=rician
        ),
        strength=strength,
        grain=grain,
        model=noise,
        reports=True,
    )
    with torch.no_grad(), reported_to(progress):
        if axes is None:
            if channel_axis is None:
                warn_if_stack(original)
            run = pipeline if out is None else Target.of(image, out).adapted(pipeline)
            result, reports = run(Input(image, sigma, channel_axis))
            if out is not None:
                out[...] = result
            messages = [
                f"Image {index}: " * (len(reports) > 1) + warning
                for index, report in enumerate(reports)
                for warning in report.warnings
            ]
        else:
            target, layout = Target.of(image, out), Layout.of(image, axes)
            result = target.array
            windows = streaming.stream(
                target.adapted(pipeline), Input(image, sigma), layout, result
            )
            messages = first_warnings([r for reports in windows for r in reports], "Frame", 0)
    for message in messages:
        if warn is None:
            warnings.warn(message, stacklevel=2)
        else:
            warn(message)
    if out is not None:
        return out
    return original.copy(data=result) if is_named else subclasses.like(original, result)  # type: ignore


def _unwrapped(image: Any, axes: str | None, channel_axis: int | None) -> tuple[Any, str | None]:
    """The image without its tensor subclass, and its axes: those given, or those that it names."""
    check_reverse_mode(image)
    if axes is None and labelled.is_labelled(image):
        if channel_axis is not None:
            raise ValueError("A DataArray's dimensions name its axes. Leave out channel_axis.")
        return image, labelled.axes_of(image)
    if axes is not None and channel_axis is not None:
        raise ValueError("Both axes and channel_axis are given. Leave out channel_axis.")
    if axes is not None and not hasattr(image, "shape"):
        raise TypeError(
            f"With axes, image must be a tensor or an array, not {type(image).__name__}. "
            "Convert it with numpy.asarray."
        )
    if axes is None and hasattr(image, "chunks"):
        raise TypeError(f'Name the axes of this {type(image).__name__}, such as axes="ZYX".')
    return subclasses.plain(image), axes


def estimate_noise(
    image: Any,
    *,
    channel_axis: int | None = None,
    gauge: str | os.PathLike[str] | None = None,
    axes: str | None = None,
    cfa: str | None = None,
    nodata: float | None = None,
    region: tuple[slice, slice] | None = None,
    despeckle: bool = False,
    destripe: bool = False,
) -> NoiseModel:
    """Model one image's noise: its strength by position, intensity, channel, scale and direction.

    Pass the model to :func:`denoise` as ``noise`` to treat many frames alike. In an image that is
    under 32 pixels wide or 48² in all, the noise is taken as white.

    Args:
        image: One image, in any form that :func:`denoise` takes.
        channel_axis: As for :func:`denoise`.
        gauge: A file from ``torch-hosvd train-gauge``, in place of the shipped estimator.
        axes: As for :func:`denoise`. A stack's model comes from a few frames and their differences.
        cfa: As for :func:`denoise`, which must then be given it too.
        nodata: As for :func:`denoise`.
        region: The slices ``(rows, columns)`` of an area without detail, such as ``numpy.s_[:64, -96:]``.
            All that varies there, but for a slope, is taken as the noise of the whole image.
        despeckle: Measure the noise that is left after this step of :func:`denoise`.
        destripe: Likewise.

    Example:
        >>> model = estimate_noise(np.random.default_rng(0).normal(128, 20, (256, 256)))
        >>> model.kind, round(model.sigma)
        ('white', 20)
    """
    image, axes = _unwrapped(image, axes, channel_axis)
    if gauge is not None and region is not None:
        raise ValueError(
            "Both gauge and region decide how the noise is measured. Leave out one of them."
        )
    estimator = None if gauge is None else load_estimator(gauge)
    if region is not None:
        estimator = FlatRegion.of(region, period_of(cfa))
    sensor = Sensor(cfa=cfa, nodata=nodata, despeckle=despeckle, destripe=destripe)
    pipeline = Pipeline(sensor=sensor, estimator=estimator)
    source = Input(image, channel_axis=channel_axis)
    if axes is not None and (layout := Layout.of(image, axes)).size("B") == 1 and all(layout.shape):
        indices = streaming.sample_indices(layout, next(layout.runs()))
        source = streaming.sample(source, layout, indices)._replace(stack_axis=layout.stack_axis)
    elif axes is not None:
        raise ValueError(ONE_IMAGE)
    return pipeline.measure(source)
