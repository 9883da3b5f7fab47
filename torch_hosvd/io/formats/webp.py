"""WebP. It is decoded without Pillow, whose own size limit applies to this format."""

import struct
from pathlib import Path
from typing import Any

import imagecodecs

from torch_hosvd.io.formats import pillow
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import ANIMATED, Refusal, check_size

_METADATA = {b"EXIF": "exif", b"ICCP": "icc_profile", b"XMP ": "xmp"}
_PIXELS = {b"VP8 ", b"VP8L", b"VP8X", b"ALPH"}


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a WebP. Its native metadata is whether it is lossy."""
    data, chunks, start = path.read_bytes(), dict[bytes, bytes](), 12
    end = 8 + int.from_bytes(data[4:8], "little")
    while start + 8 <= min(len(data), end):
        name, size = struct.unpack_from("<4sI", data, start)
        chunks.setdefault(name, data[start + 8 : start + 8 + size])
        start += 8 + size + size % 2
    if b"ANIM" in chunks:
        raise Refusal(ANIMATED)
    if lossy := b"VP8 " in chunks:
        width, height = (side & 0x3FFF for side in struct.unpack_from("<6xHH", chunks[b"VP8 "]))
    else:
        (sides,) = struct.unpack_from("<xI", chunks.get(b"VP8L", b""))
        width, height = (sides & 0x3FFF) + 1, (sides >> 14 & 0x3FFF) + 1
    check_size(width * height, max_megapixels)
    info = {_METADATA[name]: body for name, body in chunks.items() if name in _METADATA}
    unknown = (name.decode("latin-1") for name in chunks if name not in {*_METADATA, *_PIXELS})
    metadata = pillow.to_metadata(
        info,
        "webp",
        native=lossy,
        trailer=data[end:],
        left_out=tuple(f"{n} chunk" for n in unknown),
    )
    return [Raster.of(imagecodecs.webp_decode(data))], metadata


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write a WebP, which is lossless unless it has a quality or comes from a lossy one."""
    quality = quality or (pillow.QUALITY if metadata.native_to("webp") else None)
    coding: dict[str, Any] = {"quality": quality} if quality else {"lossless": True, "quality": 25}
    with path.open("wb") as file:
        image = pillow.from_raster(rasters[0])
        image.save(file, "WEBP", exact=True, **coding, **pillow.to_options(metadata))
        file.write(metadata.trailer if metadata.format == "webp" else b"")
    return []
