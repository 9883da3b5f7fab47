"""PNG, through libpng, which keeps the 16 bits of colour that Pillow cuts to 8."""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import imagecodecs
from PIL.PngImagePlugin import PngImageFile

from torch_hosvd.io.formats import pillow
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import ANIMATED, ONE_BIT, Refusal, check_size, unsupported

#: Chunks that stay valid for new pixels, although they lack the safe-to-copy bit.
_KEPT = b"cHRM cICP cLLI gAMA iCCP mDCV pCAL sCAL sRGB sTER tIME".split()
#: Chunks that the decoder applies, or that only help to show or store the old samples.
_HANDLED = b"IHDR PLTE IDAT IEND tRNS bKGD hIST iDOT sBIT sPLT".split()
#: Chunks that other formats either hold too or do well without.
_SHARED = b"iCCP pHYs eXIf sRGB cHRM tIME".split()
_TEXTS = b"tEXt zTXt iTXt".split()
_XMP, _COMMENT = b"XML:com.adobe.xmp\0", b"Comment\0"
_USUAL_GAMMA = (45455).to_bytes(4)
_HEADER_END, _PALETTE = 33, 3


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a PNG. Its native metadata is the chunks to copy."""
    data = path.read_bytes()
    first, width, height, bits, colour = struct.unpack_from(">12x4sIIBB", data)
    if first == b"CgBI":
        raise unsupported("Apple's CgBI form of PNG", "Save it as a standard PNG.")
    check_size(width * height, max_megapixels)
    if bits == 1:
        raise Refusal(ONE_BIT)
    chunks = list(_chunks(data))
    names = dict.fromkeys(name for name, _ in chunks)
    if b"acTL" in names:
        raise Refusal(ANIMATED)
    raster = Raster.of(imagecodecs.png_decode(data))
    if colour == _PALETTE and b"iCCP" not in names:  # a colour profile does not fit grey
        raster = raster.grey_if_equal()
    kept = [(name, bytes(chunk)) for name, chunk in chunks if _is_kept(name)]
    native_names = (_native_name(name, chunk[8:-4]) for name, chunk in kept)
    lost = (name.decode("latin-1") for name in names if not _is_kept(name) and name not in _HANDLED)
    info = _info(data[:_HEADER_END], kept)
    return [raster], pillow.to_metadata(
        info,
        "png",
        comment=str(info.get("Comment", "")).encode() or None,
        trailer=data[8 + sum(len(chunk) for _, chunk in chunks) :],
        native=b"".join(chunk for _, chunk in kept),
        native_names=tuple(dict.fromkeys(filter(None, native_names))),
        left_out=tuple(f"{name} chunk, which may be true of the old pixels alone" for name in lost),
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write a PNG."""
    samples = rasters[0].samples
    samples = samples.ravel().reshape(samples.shape)  # the encoder checks even unit axes' strides
    data = memoryview(imagecodecs.png_encode(samples, level=3))
    with path.open("wb") as file:
        file.write(data[:_HEADER_END])
        file.write(metadata.native_to("png") or b"".join(_translate(metadata)))
        file.write(data[_HEADER_END:])
        file.write(metadata.trailer if metadata.format == "png" else b"")
    return []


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


def _is_kept(name: bytes) -> bool:
    """Lower-case first and last letters mark a chunk as ancillary and safe to copy."""
    return name in _KEPT or (name[:1] + name[3:]).islower()


def _native_name(name: bytes, body: bytes) -> str | None:
    if name in _TEXTS:
        return None if body.startswith((_XMP, _COMMENT)) else "PNG text"
    usual = name in _SHARED or (name, body) == (b"gAMA", _USUAL_GAMMA)
    return None if usual else f"{name.decode('latin-1')} chunk"


def _info(header: bytes, chunks: list[tuple[bytes, bytes]]) -> dict[Any, Any]:
    """Pillow's reading of the shared metadata. A chunk that it declines is still copied."""
    info: dict[Any, Any] = {}
    for name, chunk in chunks:
        if name in _SHARED or chunk[8:].startswith((_XMP, _COMMENT)):
            try:
                info |= PngImageFile(io.BytesIO(header + chunk + _chunk(b"IDAT", b""))).info
            except (SyntaxError, ValueError, OSError):
                continue
    return info


def _translate(metadata: Metadata) -> Iterator[bytes]:
    if metadata.icc_profile:
        yield _chunk(b"iCCP", b"ICC profile\0\0" + zlib.compress(metadata.icc_profile))
    if metadata.dpi and max(metadata.dpi) < 5e7:
        yield _chunk(b"pHYs", struct.pack(">IIB", *(round(n / 0.0254) for n in metadata.dpi), 1))
    if metadata.exif:
        yield _chunk(b"eXIf", metadata.exif)
    if metadata.xmp:
        yield _chunk(b"iTXt", _XMP + bytes(4) + metadata.xmp)
    if comment := (metadata.comment or b"").replace(b"\0", b""):
        is_utf8 = comment.decode(errors="replace").encode() == comment
        yield _chunk(b"iTXt" if is_utf8 else b"tEXt", _COMMENT + bytes(4 * is_utf8) + comment)
