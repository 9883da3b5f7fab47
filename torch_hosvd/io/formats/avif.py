"""AVIF: 8 bits and the metadata through Pillow, and 10 or 12 bits through imagecodecs."""

import io
import re
from dataclasses import replace
from pathlib import Path

import imagecodecs
from PIL.AvifImagePlugin import AvifImageFile

from torch_hosvd.io import exif
from torch_hosvd.io.formats import boxes, pillow
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import ANIMATED, Refusal, check_size, unsupported

_COLOUR = re.compile(rb"(?<=colrnclx)....", re.DOTALL)  # the codes of the primaries and the curve
_SRGB = re.compile(rb"\0[\1\2]\0[\2\x0d]")  # or unspecified
_MATRIX = re.compile(rb"colrnclx....(..)", re.DOTALL)
_YCGCO_RE = 16
#: The matrix coefficients of ITU-T H.273 that libavif converts to RGB only in part, or not at all.
_MATRICES = {8: "YCgCo", 10: "BT.2020 with constant luminance", 14: "ICtCp", 16: "YCgCo-Re",
             17: "YCgCo-Ro"}  # fmt: skip
_LEFT_OUT = {b"tmap": "gain map", b"auxiliary:depth": "depth map", b"clap": "crop",
             b"clli": "HDR light levels", b"pasp": "pixel aspect ratio"}  # fmt: skip


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a still AVIF. Its native metadata is the codes of its colour space."""
    data = path.read_bytes()
    header = dict(boxes.parse(data)).get(b"meta", b"")
    for size in re.findall(rb"\0\0\0\x14ispe\0{4}(.{8})", header, re.DOTALL):
        check_size(int.from_bytes(size[:4]) * int.from_bytes(size[4:]), max_megapixels)
    image = AvifImageFile(io.BytesIO(data))
    if image.is_animated:
        raise Refusal(ANIMATED)
    flags = re.search(rb"av1C..(.)", header, re.DOTALL)
    bits = {0x40: 10, 0x60: 12}.get(flags[1][0] & 0x60) if flags else None
    colour = next((c for c in _COLOUR.findall(header)[:1] if not _SRGB.match(c)), None)
    matrix = int.from_bytes(b"".join(_MATRIX.findall(header)[:1]))
    if (matrix, bits) == (_YCGCO_RE, 10):  # it takes two more bits than the RGB that it encodes
        bits = None
    try:
        raster = (
            Raster.of(imagecodecs.avif_decode(data))
            if bits
            else pillow.to_raster(image, max_megapixels)
        )
    except RuntimeError as error:
        if "Reformat failed" not in str(error):
            raise
        encoding = f"{bits or 8}-bit {_MATRICES.get(matrix, f'colour matrix {matrix}')}"
        raise unsupported(encoding, "Convert it to PNG.") from error
    return [raster], pillow.to_metadata(
        image.info,
        "avif",
        bits=bits,
        native=colour,
        native_names=("colour space",) if colour else (),
        left_out=tuple(name for mark, name in _LEFT_OUT.items() if mark in header),
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write an AVIF with its chroma at full resolution, and its alpha without loss."""
    encode = _encode if rasters[0].samples.itemsize == 1 else _encode_deep
    data, left_out = encode(rasters[0], metadata, quality or pillow.QUALITY)
    if colour := metadata.native_to("avif"):
        data = _COLOUR.sub(lambda _: colour, data, count=1)
    path.write_bytes(data)
    return left_out


def _encode(raster: Raster, metadata: Metadata, quality: int) -> tuple[bytes, list[str]]:
    tags = exif.parse(metadata.exif)  # Pillow rewrites them, and fails on what it cannot
    malformed = bool(metadata.exif) and not (tags and exif.serialise(tags))
    options = pillow.to_options(replace(metadata, exif=None) if malformed else metadata)
    options["subsampling"] = "4:0:0" if raster.channels == 1 else "4:4:4"
    if raster.alphas:
        options["advanced"] = {"alpha:lossless": "1"}
    buffer = io.BytesIO()
    pillow.from_raster(raster).save(buffer, "AVIF", quality=quality, max_threads=2, **options)
    return buffer.getvalue(), ["malformed EXIF"] * malformed


def _encode_deep(raster: Raster, metadata: Metadata, quality: int) -> tuple[bytes, list[str]]:
    samples = exif.upright(raster, metadata.exif).within(metadata.bits).copy()
    data = imagecodecs.avif_encode(
        samples, 100 if raster.alphas else quality, bitspersample=metadata.bits, speed=6
    )
    kinds = {"EXIF": metadata.exif, "ICC profile": metadata.icc_profile, "XMP": metadata.xmp}
    return bytes(data), [f"{kind} of a {metadata.bits}-bit AVIF" for kind in kinds if kinds[kind]]
