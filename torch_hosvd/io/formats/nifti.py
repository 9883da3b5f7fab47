"""NIfTI-1 and NIfTI-2 in one file, through nibabel. Slices lie along the third axis."""

import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from torch_hosvd.io import gzipped, stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import NoImage, check_bytes

_CIFTI = range(3000, 3100)
#: What a file holds, by the code of its intent. Those from 2006 up are FSL's.
_NON_IMAGES = {
    **dict.fromkeys(range(2, 25), "a statistical map"),
    **dict.fromkeys((1002, 1003), "labels"),
    **dict.fromkeys((1004, 1005), "a tensor field"),
    **dict.fromkeys((1006, 1007, 1010, *range(2006, 2010), *range(2016, 2019)), "a vector field"),
    **dict.fromkeys((1008, 1009, 2002, 2005), "surface data"),
}


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a volume in its stored values. Its native metadata is all that precedes the voxels."""
    with gzipped.reading(path) as file:
        start = file.read(544)
        header_class = _image_class(start).header_class
        header = header_class(start[: header_class.sizeof_hdr])
        shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
        if (intent := int(header["intent_code"])) in _CIFTI or len(shape) < 2:
            raise NoImage("surface data or a list of values")
        stacks.check_raw_limit(path, shape, dtype, max_megapixels)
        check_bytes(header.get_data_offset(), max_megapixels)
        file.seek(0)
        head = file.read(max(header.get_data_offset(), header.single_vox_offset))
        rasters = stacks.read_raw(file, shape, dtype)
    return rasters, Metadata(
        "nifti",
        native=head,
        native_names=("NIfTI header, with its geometry and scaling",),
        axes=stacks.page_axes(shape, _axes(len(shape))),
        nodata=math.nan,
        non_image=_NON_IMAGES.get(intent),
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write a volume with the header that was read, or else with voxels of size one."""
    if not (head := metadata.native_to("nifti")):
        rasters, shape = stacks.planar(rasters)
        head = _new_head(shape, rasters[0].samples.dtype)
    header_class = _image_class(head).header_class
    header = header_class(head[: header_class.sizeof_hdr])
    shape, colours = header.get_data_shape()[::-1], header.get_data_dtype().names
    stacks.check_shape(rasters, (*shape, len(colours) if colours else 1), _axes(len(shape)) + "S")
    if not colours:
        header.set_data_dtype(rasters[0].samples.dtype)
    elif rasters[0].samples.dtype != np.uint8:
        raise ValueError(
            f"NIfTI holds colour as uint8, not {rasters[0].samples.dtype}. Write TIFF."
        )
    header.set_data_offset(len(head))
    with gzipped.writing(path) as file:
        file.write(header.binaryblock + head[header.sizeof_hdr :])
        stacks.write_raw(file, rasters, np.dtype("u1") if colours else header.get_data_dtype())
    return []


def _new_head(shape: tuple[int, ...], dtype: np.dtype) -> bytes:
    image_class = nibabel.Nifti1Image if max(shape) < 2**15 else nibabel.Nifti2Image
    header = image_class(np.broadcast_to(dtype.type(), shape[::-1]), np.eye(4), dtype=dtype).header
    header.set_slope_inter(1, 0)
    return header.binaryblock.ljust(header.single_vox_offset, b"\0")


def _image_class(head: bytes) -> Any:
    return nibabel.Nifti2Image if head[4:7] == b"n+2" else nibabel.Nifti1Image


def _axes(count: int) -> str:
    return "QQQTZYX"[-count:]
