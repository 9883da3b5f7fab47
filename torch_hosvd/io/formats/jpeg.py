"""JPEG: 8 bits through Pillow, and deeper or lossless ones through libjpeg-turbo."""

import io
import struct
from pathlib import Path

import imagecodecs
from PIL.JpegImagePlugin import JpegImageFile

from torch_hosvd.io import exif
from torch_hosvd.io.formats import jpeg_segments, pillow
from torch_hosvd.io.formats.jpeg_segments import APP0, COMMENT, Segment, pack
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import check_size, unsupported

_LOSSLESS = 0xC3
_FRAMES = {0xC0, 0xC1, 0xC2, _LOSSLESS, 0xC9, 0xCA}
_UNSUPPORTED = {0xDE: "hierarchical JPEG", 0xCB: "arithmetic lossless JPEG", 0xF7: "JPEG-LS"}
_XMP, _ICC = b"http://ns.adobe.com/xap/1.0/\0", b"ICC_PROFILE\0"
#: Segments that are written anew, from the metadata or by the encoder.
_REWRITTEN = (b"JFIF\0", exif.PREFIX, _XMP, _ICC)
_ADOBE, _JUMBF = APP0 + 14, APP0 + 11
_SEGMENT_SIZE = 65533  # the largest body of a segment


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a JPEG. Its native metadata is the segments to copy."""
    data = path.read_bytes()
    segments, end = jpeg_segments.parse(data)
    frame = next((s for s in segments if s.marker in {*_FRAMES, *_UNSUPPORTED}), None)
    if frame is None:
        raise EOFError("it ends before its picture")
    if frame.marker in _UNSUPPORTED:
        raise unsupported(_UNSUPPORTED[frame.marker])
    bits, height, width, count = struct.unpack_from(">BHHB", frame.body)
    if height == 0:
        raise unsupported("a height that follows the pixels")
    check_size(width * height, max_megapixels)
    plain = bits == 8 and frame.marker != _LOSSLESS
    if count not in ((1, 3, 4) if plain else (1, 3)):
        raise unsupported(f"{count} components of {bits}-bit JPEG")
    # Pillow parses the metadata of any JPEG that claims to have 8 bits.
    image = JpegImageFile(io.BytesIO(data[: frame.start] + b"\x08" + data[frame.start + 1 :]))
    if plain:
        raster = pillow.to_raster(image, max_megapixels)
    elif end is None:
        raise EOFError("it ends within its picture")
    else:
        raster = Raster.of(imagecodecs.jpeg8_decode(data))
    trailer = data[end:] if end else b""
    kept, left_out = _copied(segments, len(data) - len(trailer), len(trailer))
    return [raster], pillow.to_metadata(
        image.info,
        "jpeg",
        cmyk=count == 4,
        bits=bits if bits > 8 else None,
        comment=b"\n".join(s.body for s in segments if s.marker == COMMENT) or None,
        trailer=trailer,
        native=b"".join(pack(s.marker, s.body) for s in kept),
        native_names=tuple(dict.fromkeys(s.name for s in kept if s.marker != COMMENT)),
        left_out=left_out,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write a JPEG with its chroma at full resolution, and what followed the old one after it."""
    picture = _encode(rasters[0], metadata, quality or pillow.QUALITY)
    jfif = picture[6:11] == b"JFIF\0"
    head = picture[: 20 if jfif else 2]
    if jfif and metadata.dpi and max(metadata.dpi) < 65535:
        head = head[:13] + struct.pack(">BHH", 1, *map(round, metadata.dpi)) + head[18:]
    segments, left_out = _shared(metadata)
    if metadata.format == "jpeg":
        segments += metadata.native
    else:
        segments += b"".join(
            pack(COMMENT, part) for part in _parts(metadata.comment, _SEGMENT_SIZE)
        )
    data = jpeg_segments.with_absolute_offsets(head + segments + picture[len(head) :])
    path.write_bytes(data + (metadata.trailer if metadata.format == "jpeg" else b""))
    return left_out


def _copied(
    segments: list[Segment], end: int, trailer: int
) -> tuple[list[Segment], tuple[str, ...]]:
    """The segments that stay valid for new pixels, and names for those that do not."""
    kept, left_out = [], set()
    for segment in segments:
        if segment.marker == _JUMBF and segment.body.startswith(b"JP"):
            left_out.add("APP11 segments (content credentials or JPEG XT), true of the old pixels")
        elif segment.is_index:
            if index := jpeg_segments.with_relative_offsets(segment, end, trailer):
                kept.append(index)
                if jpeg_segments.has_other_views(index):
                    left_out.add("denoising of its other views (MPF), which stay as they are")
        elif segment.marker == COMMENT or (
            segment.marker in range(APP0, APP0 + 16)
            and not segment.body.startswith(b"Adobe" if segment.marker == _ADOBE else _REWRITTEN)
        ):
            kept.append(segment)
    return kept, tuple(sorted(left_out))


def _encode(raster: Raster, metadata: Metadata, quality: int) -> bytes:
    if raster.samples.itemsize == 1:
        buffer = io.BytesIO()
        pillow.from_raster(raster, metadata.cmyk).save(
            buffer, "JPEG", quality=quality, subsampling=0
        )
        return buffer.getvalue()
    samples = raster.within(metadata.bits).ravel().reshape(raster.samples.shape)
    if metadata.bits == 12:
        return bytes(
            imagecodecs.jpeg8_encode(samples, quality, bitspersample=12, subsampling="444")
        )
    return bytes(imagecodecs.jpeg8_encode(samples, lossless=True, bitspersample=metadata.bits))


def _shared(metadata: Metadata) -> tuple[bytes, list[str]]:
    """The segments of the metadata that formats share, and names for what does not fit."""
    segments = [
        pack(APP0 + 1, exif.PREFIX + part) for part in _parts(metadata.exif, _SEGMENT_SIZE - 6)
    ]
    xmp, icc = (
        _parts(metadata.xmp, _SEGMENT_SIZE - len(_XMP)),
        _parts(metadata.icc_profile, _SEGMENT_SIZE - 14),
    )
    if len(xmp) == 1:
        segments.append(pack(APP0 + 1, _XMP + xmp[0]))
    if len(icc) < 256:
        segments += [pack(APP0 + 2, _ICC + bytes([n, len(icc)]) + p) for n, p in enumerate(icc, 1)]
    too_long = {"XMP": len(xmp) > 1, "ICC profile": len(icc) > 255}
    return b"".join(segments), [
        f"{n}, which is too long for JPEG" for n, v in too_long.items() if v
    ]


def _parts(data: bytes | None, size: int) -> list[bytes]:
    return [data[start : start + size] for start in range(0, len(data), size)] if data else []
