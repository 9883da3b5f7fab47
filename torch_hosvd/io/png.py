"""PNG, through libpng, which keeps the 16 bits of colour that Pillow cuts to 8."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import BinaryIO

import imagecodecs
from PIL.PngImagePlugin import PngImageFile

from torch_hosvd.io.image import ANIMATED, ONE_BIT, Metadata, Raster, check_size
from torch_hosvd.io.pillow import metadata_of

#: The chunks that stay true when the pixels are replaced.
_KEPT = b"cHRM cICP cLLI eXIf gAMA iCCP iTXt mDCV oFFs pCAL pHYs sCAL sRGB tEXt tIME zTXt".split()
_HEADER_END = 33


def read(file: BinaryIO, max_megapixels: float) -> tuple[list[Raster], Metadata]:
    """Read a PNG. Its native metadata is the chunks to copy."""
    width, height, bits = struct.unpack(">16xIIB", file.read(25))
    check_size(width * height, max_megapixels)
    if bits == 1:
        raise ValueError(ONE_BIT)
    file.seek(0)
    data = file.read()
    chunks = list(_chunks(data))
    if any(name == b"acTL" for name, _ in chunks):
        raise ValueError(ANIMATED)
    kept = b"".join(chunk for name, chunk in chunks if name in _KEPT)
    # Pillow parses only what precedes the pixels, so it is shown the chunks in that order.
    header = PngImageFile(io.BytesIO(data[:_HEADER_END] + kept + _chunk(b"IDAT", b"")))
    return [Raster.of(imagecodecs.png_decode(data))], metadata_of(header.info, "png", kept)


def write(file: BinaryIO, rasters: list[Raster], metadata: Metadata, quality: int) -> None:
    """Write a PNG."""
    samples = rasters[0].samples
    samples = samples.ravel().reshape(samples.shape)  # the encoder checks even unit axes' strides
    data = memoryview(imagecodecs.png_encode(samples, level=3))
    file.write(data[:_HEADER_END])
    file.write(metadata.native_to("png") or b"".join(_translate(metadata)))
    file.write(data[_HEADER_END:])


def _chunks(data: bytes) -> Iterator[tuple[bytes, memoryview]]:
    start, name = 8, b""
    while name != b"IEND":
        if start + 12 > len(data):
            raise EOFError("it ends before its last chunk")
        size, name = struct.unpack_from(">I4s", data, start)
        yield name, memoryview(data)[start : start + size + 12]
        start += size + 12


def _chunk(name: bytes, body: bytes) -> bytes:
    return len(body).to_bytes(4) + name + body + zlib.crc32(name + body).to_bytes(4)


def _translate(metadata: Metadata) -> Iterator[bytes]:
    if metadata.icc_profile:
        yield _chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile))
    if metadata.dpi:
        yield _chunk(b"pHYs", struct.pack(">IIB", *(round(n / 0.0254) for n in metadata.dpi), 1))
    if metadata.exif:
        yield _chunk(b"eXIf", metadata.exif)
    if metadata.xmp:
        yield _chunk(b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + metadata.xmp)
