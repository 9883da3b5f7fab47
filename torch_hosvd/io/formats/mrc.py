"""MRC, the format of electron microscopy, through mrcfile."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import mrcfile
import numpy as np
from mrcfile import utils
from mrcfile.dtypes import HEADER_DTYPE

from torch_hosvd.io import gzipped, spool, stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import check_bytes, unsupported

_MODES, _OTHER_MODES = (0, 1, 2, 4, 6, 12), {3: "complex integer", 16: "RGB", 101: "4-bit"}
_IMOD = 1146047817  # its mark in the header, after which a flag tells the sign of bytes


class Source(NamedTuple):
    """The native metadata: both headers, and the shape and dtype of the values."""

    header: Any
    extended_header: np.ndarray
    shape: tuple[int, ...]
    dtype: np.dtype


def read(path: Path, max_megapixels: float) -> Contents:
    """Read an image, a stack or a volume."""
    with gzipped.reading(path) as file:
        start = file.read(HEADER_DTYPE.itemsize)
        # Old files lack the machine stamp or have it wrong, so the mode and width give the order.
        order = "<" if any(start[12:14]) or not any(start[12:16] + start[2:4]) else ">"
        header = (
            np.frombuffer(start, HEADER_DTYPE.newbyteorder(order)).reshape(()).view(np.recarray)
        )
        if (mode := int(header.mode)) in _OTHER_MODES:
            cure = f"Save it in mode {4 if mode == 3 else 2}."
            raise unsupported(f"{_OTHER_MODES[mode]} values (mode {mode})", cure)
        if mode not in _MODES:
            raise ValueError(f"there is no mode {mode}")
        shape, dtype = utils.data_shape_from_header(header), utils.data_dtype_from_header(header)
        stamp, flags = np.frombuffer(start, f"{order}i4", 2, 152)
        if mode == 0 and stamp == _IMOD and not flags & 1:
            dtype = np.dtype(np.uint8)
        stacks.check_raw_limit(path, shape, dtype, max_megapixels)
        check_bytes(int(header.nsymbt), max_megapixels)
        extended_header = np.frombuffer(file.read(max(int(header.nsymbt), 0)), "V1")
        rasters = stacks.read_raw(file, shape, dtype)
    return rasters, Metadata(
        "mrc",
        native=Source(header, extended_header, shape, dtype),
        native_names=("MRC header, with its voxel size",),
        axes=stacks.page_axes(shape, _axes(shape)) if header.ispg else (),  # 0: unrelated images
        nodata=math.nan,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write the values with the headers that were read, and with their statistics renewed."""
    dtype = rasters[0].samples.dtype
    if native := metadata.native_to("mrc"):
        source = Source(*native)
    else:
        rasters, shape = stacks.planar(rasters)
        header = _new_header(path, shape, metadata.history)
        source = Source(header, np.empty(0, "V1"), shape, np.dtype("f4"))
    stacks.check_shape(rasters, source.shape, _axes(source.shape))
    header = source.header.copy()
    if not dtype == source.dtype == np.uint8:  # only IMOD's mode 0 is unsigned
        header.mode = utils.mode_from_dtype(dtype)
        dtype = utils.data_dtype_from_header(header)
    header.map = b"MAP "
    header.machst = utils.machine_stamp_from_byte_order(header.mode.dtype.byteorder)
    _set_statistics(header, rasters)
    with gzipped.writing(path) as file:
        file.write(header.tobytes() + source.extended_header.tobytes())
        stacks.write_raw(file, rasters, dtype)
    return []


def _axes(shape: Sequence[int]) -> str:
    return "QZYX"[-len(shape) :]


def _new_header(path: Path, shape: Sequence[int], history: str) -> Any:
    """mrcfile's header for an array of ``shape``, which it derives from one of single pixels."""
    with mrcfile.new(path, np.zeros((*shape[:-2], 1, 1), np.int8)) as mrc:
        header = mrc.header.copy()
    header.ny, header.nx = header.my, header.mx = shape[-2:]
    header.label[0] = history.encode("ascii", "replace")[:80]  # in place of today's date
    return header


def _set_statistics(header: Any, rasters: Sequence[Raster]) -> None:
    if rasters[0].samples.dtype.kind == "c":  # MRC2014's marks for statistics that are not known
        header.dmin, header.dmax, header.dmean, header.rms = 0, -1, -2, -1
        return
    statistics = []
    for page in (raster.samples for raster in rasters):
        statistics.append((page.min(), page.max(), page.mean(dtype="f8"), page.var(dtype="f8")))
        spool.release()
    minima, maxima, means, variances = np.array(statistics).T
    header.dmin, header.dmax, header.dmean = minima.min(), maxima.max(), means.mean()
    header.rms = np.sqrt(variances.mean() + means.var())
