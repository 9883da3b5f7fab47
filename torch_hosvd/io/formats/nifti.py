"""NIfTI-1 and NIfTI-2 in one file, through nibabel. Slices lie along the third axis."""

import io
import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from torch_hosvd.io import gzipped, stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import Refusal, check_bytes, check_size

_LABELS, _CIFTI = (1002, 1003), range(3000, 3100)  # codes of a file's intent


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a volume in its stored levels. Its native metadata is all that precedes the voxels."""
    with gzipped.reading(path) as file:
        start = file.read(544)
        bare = _kind(start).header_class(start[: _kind(start).header_class.sizeof_hdr])
        check_size(math.prod(bare.get_data_shape()), max_megapixels)
        check_bytes(bare.get_data_offset(), max_megapixels)
        if int(bare["intent_code"]) in (*_LABELS, *_CIFTI) or len(bare.get_data_shape()) < 2:
            raise Refusal("It holds labels or surface data, and no picture to denoise.")
        file.seek(0)
        head = file.read(max(bare.get_data_offset(), bare.single_vox_offset))
        header = _header(head)
        header.set_data_offset(len(head))
        voxels = header.raw_data_from_fileobj(file).T
    axes = _axes(voxels.ndim)
    if names := voxels.dtype.names:  # RGB or RGBA
        colours = stacks.split(np.stack([voxels[name] for name in names], -1), axes + "S")
        rasters = [Raster.of(raster.samples) for raster in colours]
    else:
        rasters = stacks.split(voxels, axes)
    return rasters, Metadata(
        "nifti",
        native=head,
        native_names=("NIfTI header, with its geometry and scaling",),
        axes=stacks.page_axes(voxels.shape, axes),
        nodata=math.nan,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write a volume with the header that was read, or else with voxels of size one."""
    if head := metadata.native_to("nifti"):
        header = _header(head)
        shape, dtype = header.get_data_shape()[::-1], header.get_data_dtype()
        if dtype.names:
            colours = stacks.join(rasters, (*shape, len(dtype.names)), _axes(len(shape)) + "S")
            voxels = colours.astype(np.uint8, casting="safe").view(dtype)[..., 0]
        else:
            voxels = stacks.join(rasters, shape, _axes(len(shape)))
        image = _kind(head)(voxels.T, None, header, dtype=voxels.dtype)
        slope, intercept = header.get_slope_inter()
        image.header.set_slope_inter(slope or 1, intercept or 0)  # or nibabel would choose its own
    else:
        voxels = stacks.plain(rasters)
        image = nibabel.Nifti1Image(voxels.T, np.eye(4), dtype=voxels.dtype)
    with gzipped.writing(path) as file:
        image.to_stream(file)
    return []


def _kind(head: bytes) -> Any:
    return nibabel.Nifti2Image if head[4:7] == b"n+2" else nibabel.Nifti1Image


def _header(head: bytes) -> Any:
    return _kind(head).header_class.from_fileobj(io.BytesIO(head))


def _axes(count: int) -> str:
    return "QQQTZYX"[-count:]
