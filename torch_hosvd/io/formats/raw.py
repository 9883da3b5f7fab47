"""Cameras' raw files, through rawpy. The mosaic is read, and is developed when it is written."""

import io
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import rawpy
from PIL import ImageCms
from PIL.JpegImagePlugin import JpegImageFile

from torch_hosvd.io import exif, stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import check_size, unsupported

_SRGB_CURVE = 2.4, 12.92


def read(path: Path, max_megapixels: float) -> Contents:
    """Read the sensor's values, with their black level. The native metadata is the whole file."""
    data = path.read_bytes()
    with rawpy.RawPy() as raw:
        try:
            raw.open_buffer(io.BytesIO(data))
            check_size(raw.sizes.raw_width * raw.sizes.raw_height, max_megapixels)
            raw.unpack()
        except (rawpy.LibRawFileUnsupportedError, rawpy.LibRawIOError) as error:
            # Bare samples without a header are called .raw too, and LibRaw reads past their end.
            if isinstance(error, rawpy.LibRawIOError) and path.suffix.lower() != ".raw":
                raise
            kind = "a kind of raw file that this LibRaw does not know"
            raise unsupported(kind, "Convert it to DNG, or develop it to a TIFF.") from error
        return [Raster(_values(raw).copy())], Metadata(
            "raw", exif=_exif(data, raw), cfa=_cfa(raw), native=data
        )


def develop(rasters: list[Raster], metadata: Metadata) -> Contents:
    """Make an upright 16-bit sRGB picture.

    Neither the scale nor the white balance depends on the pixels, so a series does not flicker.
    """
    with rawpy.imread(io.BytesIO(metadata.native)) as raw:
        values = _values(raw)
        new = stacks.join(rasters, values.shape, "YXS")
        values[...] = new.round().clip(0, 65535) if new.dtype.kind == "f" else new
        try:
            picture = raw.postprocess(
                use_camera_wb=raw.camera_whitebalance[0] > 0,  # else daylight, not grey world
                no_auto_bright=True,
                adjust_maximum_thr=0,
                gamma=_SRGB_CURVE,
                output_bps=16,
            )
        except rawpy.LibRawError as error:
            raise ValueError(
                f"LibRaw cannot develop it ({type(error).__name__}). "
                "Develop it to a TIFF with another program, and denoise that."
            ) from error
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    undated = profile[:24] + b"\x07\xd0\0\1\0\1" + bytes(6) + profile[36:]  # for reproducibility
    return [Raster(picture)], replace(
        metadata,
        exif=exif.without_orientation(metadata.exif),
        icc_profile=undated if picture.shape[2] == 3 else None,
        cfa=None,
    )


def _values(raw: rawpy.RawPy) -> np.ndarray:
    """A view of the sensor's values as ``(H, W, S)``."""
    return np.atleast_3d(raw.raw_image_visible)[..., : raw.num_colors]


def _cfa(raw: rawpy.RawPy) -> str | None:
    if raw.raw_pattern is None or len(raw.raw_pattern) == 1:
        return None
    tile = raw.raw_colors_visible[: len(raw.raw_pattern), : len(raw.raw_pattern)]
    return "".join(chr(raw.color_desc[colour]) for colour in tile.flat)


def _exif(data: bytes, raw: rawpy.RawPy) -> bytes | None:
    """The camera's tags: the file's own if it is a kind of TIFF, or else those of its preview."""
    if data[:2] in (b"II", b"MM"):
        order = "<" if data[:2] == b"II" else ">"
        offset = int(np.frombuffer(data, f"{order}u4", 1, 4)[0])
        if block := exif.from_tiff(io.BytesIO(data), offset, order, big=False):
            return block
    with suppress(rawpy.LibRawError, SyntaxError, OSError):
        preview = JpegImageFile(io.BytesIO(bytes(raw.extract_thumb().data)))
        return preview.info.get("exif", b"").removeprefix(exif.PREFIX) or None
    return None
