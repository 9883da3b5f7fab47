"""Parts of a layer's data, which may be far larger than memory."""

import math
import shutil
import tempfile
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

#: The indices along each dimension.
Box = tuple[range, ...]
MEMORY_SHARE = 0.4  # of what is free; a larger result would leave too little for the work


@dataclass(frozen=True, eq=False)
class LazyCrop:
    """A box of any array, such as Dask's or zarr's, which is read only where it is indexed."""

    array: Any
    box: Box

    @classmethod
    def of_layer(cls, layer: Any) -> "LazyCrop":
        """An image layer's data at full resolution, without alpha."""
        array = layer.data[0] if layer.multiscale else layer.data
        box = tuple(range(length) for length in array.shape)
        return cls(array, (*box[:-1], range(3)) if layer.rgb else box)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.box))

    @cached_property
    def dtype(self) -> np.dtype:
        """As NumPy names it, which not every library does."""
        dtype = self.array.dtype
        return dtype if isinstance(dtype, np.dtype) else self[(0,) * len(self.box)].dtype

    def __getitem__(self, index: tuple[int | slice, ...]) -> np.ndarray:
        """Read what an integer or a slice for each dimension selects."""
        parts = (span[part] for span, part in zip(self.box, index, strict=True))
        absolute = (slice(p.start, p.stop, p.step) if isinstance(p, range) else p for p in parts)
        return np.asarray(self.array[tuple(absolute)])


def slices(box: Box, within: Box | None = None) -> tuple[slice, ...]:
    """The index of a box: in the whole array, or in a copy of a box around it."""
    starts = [span.start for span in within] if within else [0] * len(box)
    return tuple(slice(s.start - n, s.stop - n) for s, n in zip(box, starts, strict=True))


def contains(outer: Box, inner: Box) -> bool:
    """Whether one box lies within another."""
    return all(a.start <= b.start and b.stop <= a.stop for a, b in zip(outer, inner, strict=True))


def converted(x: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """A copy in that dtype, rounded and saturated if it is one of integers."""
    if dtype.kind in "iu" and x.dtype != dtype:
        x = x.round().clip(np.iinfo(dtype).min, np.iinfo(dtype).max)
    return x.astype(dtype)


def difference(noisy: np.ndarray, denoised: np.ndarray) -> np.ndarray:
    """What was removed, in float32. It is zero where there is no data."""
    with np.errstate(invalid="ignore"):
        removed = np.subtract(noisy, denoised, dtype=np.result_type(noisy, denoised, np.float32))
    return np.nan_to_num(removed.astype(np.float32, copy=False), copy=False, posinf=0, neginf=0)


def allocate(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array: in memory if there is room, and otherwise in a nameless temporary file."""
    import psutil  # it comes with napari, which the benchmark of previews does without

    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= MEMORY_SHARE * psutil.virtual_memory().available:
        return np.empty(shape, dtype)
    if size > shutil.disk_usage(folder := tempfile.gettempdir()).free:
        raise ValueError(
            f"The result takes {size / 1e9:.3g} GB, which fits neither in memory nor in {folder}. "
            "Start napari with TMPDIR set to a larger disk, or use the command."
        )
    with tempfile.TemporaryFile() as file:
        return np.memmap(file, dtype, "w+", shape=shape)
