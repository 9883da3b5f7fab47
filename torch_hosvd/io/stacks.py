"""Arrays of any number of axes as pages, and back. Axes have tifffile's letters."""

import math
from collections.abc import Sequence

import numpy as np

from torch_hosvd.io import spool
from torch_hosvd.io.image import Axes, Raster


def split(array: np.ndarray, axes: str) -> list[Raster]:
    """Cut an array into pages of its axes ``Y``, ``X`` and, if it has one, ``S``."""
    moved = np.moveaxis(array, *_moves(axes))
    outer = moved.shape[: -len(_moves(axes)[0])]
    return [Raster(np.atleast_3d(moved[index])) for index in np.ndindex(outer)]


def join(rasters: Sequence[Raster], shape: Sequence[int], axes: str) -> np.ndarray:
    """Undo :func:`split`, for a file whose header is true of this ``shape`` alone."""
    page = tuple(shape[axes.index(axis)] if axis in axes else 1 for axis in "YXS")
    if len(rasters) != count(shape, axes) or any(r.samples.shape != page for r in rasters):
        raise ValueError(
            f"The file's header describes pages of {page[1]}×{page[0]}×{page[2]}. "
            "Keep the size that was read, or write the .pixels alone."
        )
    array = (spool.empty if len(rasters) > 1 else np.empty)(shape, rasters[0].samples.dtype)
    for place, raster in zip(split(array, axes), rasters, strict=True):
        place.samples[...] = raster.samples
        spool.release()
    return array


def plain(rasters: Sequence[Raster]) -> np.ndarray:
    """Pages from another format as one array: pages and channels first, if there are several."""
    stack = np.stack([np.moveaxis(raster.samples, 2, 0) for raster in rasters])
    return stack.reshape(*(n for n in stack.shape[:2] if n > 1), *stack.shape[2:])


def count(shape: Sequence[int], axes: str) -> int:
    """The number of pages."""
    return math.prod(n for _, n in page_axes(shape, axes))


def page_axes(shape: Sequence[int], axes: str) -> Axes:
    """The axes along which the pages lie."""
    return tuple((a, int(n)) for a, n in zip(axes, shape, strict=True) if a not in "YXS" and n != 1)


def _moves(axes: str) -> tuple[list[int], range]:
    inner = [axes.index(axis) for axis in "YXS" if axis in axes]
    return inner, range(-len(inner), 0)
