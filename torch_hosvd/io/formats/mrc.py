"""MRC, the format of electron microscopy, through mrcfile."""

import math
from pathlib import Path

import mrcfile
import numpy as np
from mrcfile.gzipmrcfile import GzipMrcFile
from mrcfile.mrcfile import MrcFile

from torch_hosvd.io import gzipped, stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import check_bytes, check_size, unsupported

_MODES, _OTHER_MODES = (0, 1, 2, 6, 12), {3: "complex", 4: "complex", 16: "RGB", 101: "4-bit"}
#: Fields that follow from the new values, or that old files have wrong.
_RENEWED = ("mode", "dmin", "dmax", "dmean", "rms", "map", "machst")
_IMOD = 1146047817  # its mark in the header, after which a flag tells the sign of bytes


def read(path: Path, max_megapixels: float) -> Contents:
    """Read an image, a stack or a volume. Its native metadata is its two headers and its shape."""
    with gzipped.reading(path) as file:
        start = file.read(1024)
    order = "<" if any(start[12:14]) or not any(start[12:16] + start[2:4]) else ">"
    *sides, mode = (int(n) for n in np.frombuffer(start, f"{order}i4", 4))
    if mode in _OTHER_MODES:
        raise unsupported(f"{_OTHER_MODES[mode]} values (mode {mode})", "Save it in mode 2.")
    if mode not in _MODES:
        raise ValueError(f"there is no mode {mode}")
    check_size(math.prod(sides), max_megapixels)
    check_bytes(int(np.frombuffer(start, f"{order}i4", 1, 92)[0]), max_megapixels)
    with (GzipMrcFile if gzipped.is_gzipped(path) else MrcFile)(path, permissive=True) as mrc:
        header, extended, values = mrc.header, mrc.extended_header, mrc.data
    if values is None:
        raise EOFError("it lacks the values that its header describes")
    stamp, flags = np.frombuffer(start, f"{order}i4", 2, 152)
    if mode == 0 and stamp == _IMOD and not flags & 1:
        values = values.view(np.uint8)
    axes = "QZYX"[-values.ndim :]
    return stacks.split(values, axes), Metadata(
        "mrc",
        native=(header, extended, values.shape, values.dtype),
        native_names=("MRC header, with its voxel size",),
        axes=stacks.page_axes(values.shape, axes) if header.ispg else (),  # 0 is a pile of images
        nodata=math.nan,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write the values with the headers that were read, and with their statistics renewed."""
    packing = "gzip" if path.suffix.lower() == ".gz" else None
    with mrcfile.new(path, compression=packing) as mrc:
        if not (native := metadata.native_to("mrc")):
            mrc.set_data(stacks.plain(rasters))
            mrc.header.label[0] = metadata.history[:80]  # in the place of today's date
            return []
        header, extended, shape, dtype = native
        values = stacks.join(rasters, shape, "QZYX"[-len(shape) :])
        stored = values.view(np.int8) if values.dtype == dtype == np.uint8 else values
        order = header.mode.dtype.byteorder
        if stored.itemsize == 1:  # bytes have no order from which mrcfile could take the header's
            mrc.set_data(np.zeros((1, 1), np.dtype("i2").newbyteorder(order)))
        mrc.set_data(stored.astype(stored.dtype.newbyteorder(order), copy=False))
        mrc.set_extended_header(extended)
        for name in set(header.dtype.names) - set(_RENEWED):
            mrc.header[name] = header[name]
        if stored is not values:
            mrc.header.dmin, mrc.header.dmax = values.min(), values.max()
            mrc.header.dmean, mrc.header.rms = values.mean(), values.std()
    return []
