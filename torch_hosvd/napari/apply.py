"""Denoising a whole layer."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import torch_hosvd
from torch_hosvd.napari.arrays import LazyCrop, allocate, difference, slices
from torch_hosvd.napari.settings import Settings

MOST_FRAME = 500e6  # pixels, which is also what the command holds in memory by default
CHUNK = 1 << 24  # samples that are subtracted at a time


class Applied(NamedTuple):
    """The result, with the layer's alpha; what was removed, if that is wanted; and the warnings."""

    denoised: np.ndarray
    removed: np.ndarray | None
    warnings: list[str]


def apply(
    image: LazyCrop, settings: Settings, with_removed: bool, progress: Callable[[float], object]
) -> Applied:
    """Call ``denoise()`` on a layer's data."""
    height, width = (image.shape[settings.letters.index(letter)] for letter in "YX")
    if height * width > MOST_FRAME:
        raise ValueError(
            f"A frame of {height} × {width} pixels is too large to denoise in one piece. Crop the "
            "layer, or denoise it in blocks with Dask, as the manual's page on stacks shows."
        )
    shape = tuple(image.array.shape)
    result = allocate(shape, np.float32 if settings.unrounded else image.dtype)
    removed = allocate(image.shape, np.float32) if with_removed else None
    denoised, warnings = result[slices(image.box)], list[str]()
    torch_hosvd.denoise(  # type: ignore[type-var]
        image,
        noise=settings.region and torch_hosvd.estimate_noise(image, **settings.for_estimate()),
        out=denoised,
        progress=progress,
        warn=warnings.append,
        **settings.for_denoise(),
    )
    step = max(1, CHUNK // math.prod(shape[1:]))
    for start in range(0, shape[0], step):
        progress(1.0)
        index = (slice(start, start + step), *[slice(None)] * (len(shape) - 1))
        if removed is not None:
            removed[index] = difference(image[index], denoised[index])
        if shape != image.shape:
            result[index[0], ..., -1] = np.asarray(image.array[index[0], ..., -1])
    return Applied(result, removed, warnings)
