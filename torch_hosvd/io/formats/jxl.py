"""JPEG XL, through libjxl."""

from pathlib import Path
from typing import NamedTuple

import imagecodecs

from torch_hosvd.io import exif
from torch_hosvd.io.formats import boxes, jxl_header, pillow
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import check_size, unsupported

_START = boxes.pack(b"JXL ", b"\r\n\x87\n") + boxes.pack(b"ftyp", b"jxl \0\0\0\0jxl ")
_HANDLED = b"JXL ,ftyp,jxll,jxli,jxlc,jxlp,jbrd,Exif,xml ".split(b",")
_LEFT_OUT = {b"jhgm": "gain map", b"jumb": "content credentials"}


class Encoding(NamedTuple):
    """The native metadata."""

    lossy: bool = False
    colour: str | None = None  # as in ``jxl_header.Header``


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a still JPEG XL, upright."""
    data = path.read_bytes()
    stream, box_bodies = _unpack(data)
    header = jxl_header.parse(stream)
    check_size(header.pixels, max_megapixels)
    if header.has_profile and header.lossy:  # its pixels would come out in another colour space
        raise unsupported("lossy JPEG XL with an ICC profile", "Convert it to PNG with djxl.")
    raster = Raster.of(imagecodecs.jpegxl_decode(data))
    block = box_bodies.get(b"Exif", b"")
    unknown = (name for name in box_bodies if name not in _HANDLED)
    left_out = [_LEFT_OUT.get(name, f"{name.decode('latin-1')} box") for name in unknown]
    left_out += ["ICC profile, so colours may shift"] * header.has_profile
    left_out += ["HDR light levels"] * header.has_tone_mapping
    return [raster], Metadata(
        "jxl",
        exif=exif.without_orientation(block[4 + int.from_bytes(block[:4]) :]) or None,
        xmp=box_bodies.get(b"xml "),
        bits=header.bits if raster.samples.dtype.kind == "u" else None,
        native=Encoding(header.lossy or b"jbrd" in box_bodies, header.colour),
        native_names=("colour space",) if header.colour else (),
        left_out=tuple(left_out),
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write a JPEG XL.

    The encoder takes 8 bits to be sRGB and all else to be linear, and cannot be told otherwise. So
    only 8-bit sRGB can be lossy; the rest is stored exactly, and then labelled rightly.
    """
    (raster,), native = rasters, metadata.native_to("jxl")
    was_lossy, colour = Encoding(*native or ())
    quality = quality or (pillow.QUALITY if was_lossy else None)
    bits = metadata.bits if native and raster.samples.dtype.kind == "u" else None
    bits = bits if bits and (bits + 7) // 8 == raster.samples.itemsize else None
    samples = raster.within(bits).copy()
    lossy = bool(quality) and samples.itemsize == 1 and not (colour or raster.alphas)
    coded = imagecodecs.jpegxl_encode(
        samples, quality if lossy else None, lossless=not lossy, bitspersample=bits, planar=False
    )
    stream, box_bodies = _unpack(bytes(coded))
    if not lossy and (native or samples.dtype.kind == "u"):
        stream = jxl_header.with_colour(stream, colour or jxl_header.srgb(raster.channels))
    extra = {
        b"jxll": box_bodies.get(b"jxll"),
        b"Exif": metadata.exif and bytes(4) + metadata.exif,
        b"xml ": metadata.xmp,
    }
    if packed := b"".join(boxes.pack(name, body) for name, body in extra.items() if body):
        stream = _START + packed + boxes.pack(b"jxlc", stream)
    path.write_bytes(stream)
    return []


def _unpack(data: bytes) -> tuple[bytes, dict[bytes, bytes]]:
    """The code stream, and the boxes around it if there are any."""
    if data.startswith(b"\xff\x0a"):
        return data, {}
    parts, box_bodies = [], {}
    for name, body in boxes.parse(data):
        if name == b"brob":  # a packed box
            name, body = body[:4], body[4:]
            if name in _HANDLED:
                body = bytes(imagecodecs.brotli_decode(body, out=1 << 24))
        if name in (b"jxlc", b"jxlp"):
            parts.append(body[4 * (name == b"jxlp") :])
        box_bodies[name] = body
    return b"".join(parts), box_bodies
