"""JPEG, WebP and BMP, through Pillow.

Its plug-ins are called directly, since ``Image.open`` has a size limit of its own, which could be
lifted only for the whole process.
"""

import struct
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image
from PIL.BmpImagePlugin import BmpImageFile
from PIL.JpegImagePlugin import JpegImageFile

from torch_hosvd.io.exif import PREFIX
from torch_hosvd.io.image import ANIMATED, ONE_BIT, Metadata, Raster, check_size

_CAPTION_SEGMENTS = {"APP13": b"\xff\xed", "COM": b"\xff\xfe"}  # IPTC, and comments


def read_jpeg(file: BinaryIO, max_megapixels: float) -> tuple[list[Raster], Metadata]:
    """Read a JPEG. Its native metadata is the segments that hold captions."""
    image = JpegImageFile(file)
    segments = b"".join(
        _CAPTION_SEGMENTS[name] + (len(data) + 2).to_bytes(2) + data
        for name, data in image.applist
        if name in _CAPTION_SEGMENTS
    )
    return _read(image, max_megapixels, "jpeg", segments)


def write_jpeg(file: BinaryIO, rasters: list[Raster], metadata: Metadata, quality: int) -> None:
    """Write a JPEG with its chroma at full resolution."""
    segments = metadata.native_to("jpeg") or b""
    _image(rasters[0], metadata).save(
        file, "JPEG", quality=quality, subsampling=0, extra=segments, **_options(metadata)
    )


def read_webp(file: BinaryIO, max_megapixels: float) -> tuple[list[Raster], Metadata]:
    """Read a WebP, without Pillow, whose limit applies here. Its native metadata: is it lossy?"""
    data, chunks, start = file.read(), {}, 12
    while start + 8 <= min(len(data), 8 + int.from_bytes(data[4:8], "little")):
        name, size = struct.unpack_from("<4sI", data, start)
        chunks[name] = data[start + 8 : start + 8 + size]
        start += 8 + size + size % 2
    if b"ANIM" in chunks:
        raise ValueError(ANIMATED)
    if lossy := b"VP8 " in chunks:
        width, height = (side & 0x3FFF for side in struct.unpack_from("<6xHH", chunks[b"VP8 "]))
    else:
        (sides,) = struct.unpack_from("<xI", chunks.get(b"VP8L", b""))
        width, height = (sides & 0x3FFF) + 1, (sides >> 14 & 0x3FFF) + 1
    check_size(width * height, max_megapixels)
    names = {b"EXIF": "exif", b"ICCP": "icc_profile", b"XMP ": "xmp"}
    info = {names[name]: body for name, body in chunks.items() if name in names}
    return [Raster.of(imagecodecs.webp_decode(data))], metadata_of(info, "webp", lossy)


def write_webp(file: BinaryIO, rasters: list[Raster], metadata: Metadata, quality: int) -> None:
    """Write a WebP, which is lossless unless it comes from a lossy one."""
    lossy = metadata.native_to("webp")
    coding: dict[str, Any] = {"quality": quality} if lossy else {"lossless": True, "quality": 25}
    _image(rasters[0], metadata).save(file, "WEBP", exact=True, **coding, **_options(metadata))


def read_bmp(file: BinaryIO, max_megapixels: float) -> tuple[list[Raster], Metadata]:
    """Read a BMP."""
    return _read(BmpImageFile(file), max_megapixels, "bmp")


def write_bmp(file: BinaryIO, rasters: list[Raster], metadata: Metadata, quality: int) -> None:
    """Write a BMP. Alpha needs the longer header, which Pillow reads but does not write."""
    (raster,), dpi = rasters, metadata.dpi or (0, 0)
    if not raster.alphas:
        _image(raster, metadata).save(file, "BMP", dpi=dpi)
        return
    image = _image(raster, metadata).convert("RGBA")
    data = image.tobytes("raw", "BGRA", 0, -1)
    per_metre = (round(value / 0.0254) for value in dpi)
    file.write(struct.pack("<2sI4xI", b"BM", 122 + len(data), 122))
    file.write(struct.pack("<IiiHHIIii8x", 108, *image.size, 1, 32, 3, len(data), *per_metre))
    file.write(struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs"))
    file.write(data)


def metadata_of(info: dict[Any, Any], format: str, native: Any, cmyk: bool = False) -> Metadata:
    """Gather the metadata in a Pillow image's ``info``."""
    x, y = map(float, info.get("dpi", (0, 0)))
    return Metadata(
        format,
        exif=info.get("exif", b"").removeprefix(PREFIX) or None,
        icc_profile=info.get("icc_profile"),
        xmp=info.get("xmp"),
        dpi=(x, y) if x > 0 and y > 0 else None,
        cmyk=cmyk,
        native=native,
    )


def _read(
    image: Image.Image, max_megapixels: float, format: str, native: Any = None
) -> tuple[list[Raster], Metadata]:
    check_size(image.width * image.height, max_megapixels)
    if image.mode == "1":
        raise ValueError(ONE_BIT)
    samples = np.array(image.convert("RGB") if image.mode == "P" else image)
    cmyk = image.mode == "CMYK"
    raster = Raster(samples) if cmyk else Raster.of(samples)
    return [raster], metadata_of(image.info, format, native, cmyk)


def _image(raster: Raster, metadata: Metadata) -> Image.Image:
    height, width, count = raster.samples.shape
    mode = "CMYK" if metadata.cmyk else ("L", "LA", "RGB", "RGBA")[count - 1]
    return Image.frombytes(mode, (width, height), raster.samples.tobytes())


def _options(metadata: Metadata) -> dict[str, Any]:
    options = {
        "exif": metadata.exif and PREFIX + metadata.exif,
        "icc_profile": metadata.icc_profile,
        "xmp": metadata.xmp,
        "dpi": metadata.dpi,
    }
    return {name: value for name, value in options.items() if value}
