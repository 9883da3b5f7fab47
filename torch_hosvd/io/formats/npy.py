"""NumPy's ``.npy``, whose axes have no names and are inferred from their lengths."""

import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib import format as header

from torch_hosvd.io import spool, stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import NoImage, Refusal


class Layout(NamedTuple):
    """The native metadata: the order of the axes, such as ``"HWC"``, and the stored dtype."""

    axes: str
    dtype: np.dtype


def read(path: Path, max_megapixels: float) -> Contents:
    """Read an array."""
    with path.open("rb") as file:
        old = header.read_magic(file) == (1, 0)
        read_header = header.read_array_header_1_0 if old else header.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.kind == "b":
        raise NoImage("a 1-bit mask")
    if dtype.kind not in "iufc":
        raise Refusal(f"It holds {dtype} values. Save integers, floats or complex numbers.")
    layout = _layout(shape)
    channels = shape[layout.index("C")] if "C" in layout else 1
    pages, size = shape[0] if "N" in layout else 1, math.prod(shape) * dtype.itemsize
    pixels, is_stored = math.prod(shape) / max(1, min(channels, 4)), size <= path.stat().st_size
    stacks.check_limit(pages, pixels, size, max_megapixels, is_stored=is_stored)
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    spool.watch(array._mmap)
    stack = array[(None,) * (4 - array.ndim)].transpose([_padded(layout).index(a) for a in "NHWC"])
    return [Raster(page).kept() for page in stack], Metadata("npy", native=Layout(layout, dtype))


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write an array in the layout that it was read in, or else with its channels last."""
    first = rasters[0].samples
    sides = dict(zip("NHWC", (len(rasters), *first.shape), strict=True))
    needed = "N" * (sides["N"] > 1) + "HW" + "C" * (sides["C"] > 1 or sides["N"] > 1)
    layout, dtype = metadata.native_to("npy") or (needed, first.dtype)
    if any(n > 1 and axis not in layout for axis, n in sides.items()):
        layout = needed
    dtype, order = first.dtype.newbyteorder(dtype.byteorder), _padded(layout).replace("N", "")
    fields = {"descr": header.dtype_to_descr(dtype), "fortran_order": False}
    with path.open("wb") as file:
        header.write_array_header_1_0(file, fields | {"shape": tuple(sides[a] for a in layout)})
        for raster in rasters:
            page = raster.samples.transpose(["HWC".index(axis) for axis in order])
            file.write(page.astype(dtype, order="C", copy=False).data)
            spool.release()
    return []


def _layout(shape: tuple[int, ...]) -> str:
    if len(shape) == 2:
        return "HW"
    if len(shape) == 3 and shape[0] <= 4 < shape[2]:
        return "CHW"
    if len(shape) == 3:
        return "HWC" if shape[2] <= 64 and not 4 < shape[1] == shape[2] else "NHW"
    if len(shape) == 4:
        return "NHWC" if shape[3] <= max(4, min(shape[1:3]) - 1) else "NCHW"
    raise Refusal(f"It has shape {shape}, but an image has 2 to 4 dimensions. Reshape it.")


def _padded(layout: str) -> str:
    """The layout with its missing axes in front."""
    return "".join(axis for axis in "NC" if axis not in layout) + layout
