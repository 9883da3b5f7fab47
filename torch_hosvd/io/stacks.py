"""Arrays of any number of axes as pages, and back. Axes have tifffile's letters."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO

import numpy as np

from torch_hosvd.io import gzipped, spool
from torch_hosvd.io.image import Axes, Raster
from torch_hosvd.io.refusals import check_size

#: The pages of a spooled stack that are in memory together: the denoiser's shortest window.
WINDOW_PAGES = 20


def check_limit(
    pages: int, pixels: float, size: float, max_megapixels: float, *, is_stored: bool = True
) -> None:
    """Refuse a stack that is read page by page, if it would fit neither the memory nor the disk.

    Args:
        pages: The number of pages.
        pixels: The pixels of all pages together.
        size: Their bytes, once decoded.
        max_megapixels: The limit on what is in memory. Without a spool, that is the whole stack.
        is_stored: Whether the file holds data for its pages. If not, its header may be false.
    """
    if is_stored and pages > WINDOW_PAGES and spool.is_active():
        check_size(pixels / pages * WINDOW_PAGES, max_megapixels, f" in {WINDOW_PAGES} pages")
    else:
        check_size(pixels, max_megapixels)
    spool.check_disk(size)


def check_raw_limit(
    path: Path, shape: Sequence[int], dtype: np.dtype, max_megapixels: float
) -> None:
    """As :func:`check_limit`, for a file that holds one ``(..., H, W)`` array, perhaps gzipped."""
    pixels = math.prod(shape) if min(shape) > 0 else 0
    size = pixels * dtype.itemsize
    is_stored = size <= gzipped.largest_size(path)
    check_limit(math.prod(shape[:-2]), pixels, size, max_megapixels, is_stored=is_stored)


def split(array: np.ndarray, axes: str) -> list[Raster]:
    """Cut an array into pages of its axes ``Y``, ``X`` and, if it has one, ``S``."""
    inner = [axes.index(axis) for axis in "YXS" if axis in axes]
    moved = np.moveaxis(array, inner, range(-len(inner), 0))
    return [Raster(np.atleast_3d(moved[index])) for index in np.ndindex(moved.shape[: -len(inner)])]


def join(rasters: Sequence[Raster], shape: Sequence[int], axes: str) -> np.ndarray:
    """Undo :func:`split`."""
    check_shape(rasters, shape, axes)
    array = (spool.empty if len(rasters) > 1 else np.empty)(shape, rasters[0].samples.dtype)
    for target, raster in zip(split(array, axes), rasters, strict=True):
        target.samples[...] = raster.samples
        spool.release()
    return array


def check_shape(rasters: Sequence[Raster], shape: Sequence[int], axes: str) -> None:
    """Refuse pages that do not match the ``shape`` in a header that is to be kept."""
    page = tuple(shape[axes.index(axis)] if axis in axes else 1 for axis in "YXS")
    if len(rasters) != count(shape, axes) or any(r.samples.shape != page for r in rasters):
        raise ValueError(
            f"The file's header describes pages of {page[1]}×{page[0]}×{page[2]}. "
            "Keep the size that was read, or write the .pixels alone."
        )


def planar(rasters: Sequence[Raster]) -> tuple[list[Raster], tuple[int, ...]]:
    """Each channel as a page, and their shape ``(N, C, H, W)`` without an ``N`` or ``C`` of 1."""
    height, width, channels = rasters[0].samples.shape
    planes = [plane for raster in rasters for plane in split(raster.samples, "YXC")]
    return planes, (*(n for n in (len(rasters), channels) if n > 1), height, width)


def read_raw(file: BinaryIO, shape: Sequence[int], dtype: np.dtype) -> list[Raster]:
    """Read an uncompressed ``(..., H, W)`` array page by page. A structured dtype is colour."""
    samples, sample_dtype = (len(dtype.names), dtype[0]) if dtype.names else (1, dtype)
    size, rasters = shape[-2] * shape[-1] * dtype.itemsize, []
    for _ in range(math.prod(shape[:-2])):
        if len(data := file.read(size)) < size:
            raise EOFError("it lacks the values that its header describes")
        page = np.frombuffer(data, sample_dtype).reshape(*shape[-2:], samples)
        rasters.append(Raster.of(page).kept())
    return rasters


def write_raw(file: BinaryIO, rasters: Sequence[Raster], dtype: np.dtype) -> None:
    """Undo :func:`read_raw`."""
    for raster in rasters:
        file.write(raster.samples.astype(dtype, order="C", casting="safe", copy=False).data)
        spool.release()


def count(shape: Sequence[int], axes: str) -> int:
    """The number of pages."""
    return math.prod(n for _, n in page_axes(shape, axes))


def page_axes(shape: Sequence[int], axes: str) -> Axes:
    """The axes along which the pages lie."""
    return tuple((a, int(n)) for a, n in zip(axes, shape, strict=True) if a not in "YXS" and n != 1)
