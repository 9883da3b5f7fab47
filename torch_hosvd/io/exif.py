"""EXIF between its two homes: a block of bytes in most formats, and the tags of a TIFF."""

import struct
import warnings
from collections.abc import Mapping
from typing import Any, BinaryIO

from PIL import Image
from PIL.ExifTags import IFD, Base
from PIL.TiffImagePlugin import ImageFileDirectory_v2

from torch_hosvd.io.image import Raster

PREFIX = b"Exif\0\0"
TEXT_TAGS = (
    Base.ImageDescription, Base.Make, Base.Model, Base.Software, Base.DateTime, Base.Artist,
    Base.Copyright,
)  # fmt: skip
DIRECTORIES = (IFD.Exif, IFD.GPSInfo)


def parse(block: bytes | None) -> Image.Exif:
    """The tags of a block; none, if it is missing or is no EXIF."""
    tags = Image.Exif()
    try:
        tags.load(block or b"")
    except (SyntaxError, struct.error):
        return Image.Exif()
    return tags


def upright(raster: Raster, block: bytes | None) -> Raster:
    """Turn a page as a viewer would, by the orientation in ``block``."""
    orientation, samples = parse(block).get(Base.Orientation), raster.samples
    if orientation in (5, 6, 7, 8):
        samples = samples.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        samples = samples[:, ::-1]
    if orientation in (3, 4, 7, 8):
        samples = samples[::-1]
    return Raster(samples, raster.alphas)


def from_tiff(file: BinaryIO, offset: int, byteorder: str, big: bool) -> bytes | None:
    """Gather a block from the TIFF page at ``offset``, if it has a camera's tags."""

    def load(offset: int, group: int | None = None) -> ImageFileDirectory_v2:
        directory = _directory(byteorder, big, group)
        file.seek(offset)
        directory.load(file)
        return directory

    source, tags = load(offset), Image.Exif()
    if not {Base.Orientation, Base.Make, Base.Artist, Base.Copyright, *DIRECTORIES} & {*source}:
        return None
    for code in (*TEXT_TAGS, Base.Orientation):
        if code in source and len(str(source[code])) < 4096:  # JPEG has 64 kB for all of them
            tags[code] = source[code]
    for group in DIRECTORIES:
        if group in source:
            tags[group] = _movable(load(source[group], group))
    try:
        return tags.tobytes().removeprefix(PREFIX)
    except (TypeError, ValueError, struct.error):
        warnings.warn(f"{file.name}: its EXIF is malformed, and is left out.", stacklevel=4)
        return None


def directory_bytes(tags: Image.Exif, code: int, offset: int, byteorder: str, big: bool) -> bytes:
    """One of the ``DIRECTORIES``, as it must lie at ``offset`` in a TIFF."""
    directory = _directory(byteorder, big, code)
    directory.update(_movable(tags.get_ifd(code)))
    return directory.tobytes(offset)


def _movable(directory: Mapping[int, Any]) -> dict[int, Any]:
    """A directory's tags, less the pointer that would dangle once it is moved."""
    return {tag: value for tag, value in directory.items() if tag != IFD.Interop}


def _directory(byteorder: str, big: bool, group: int | None = None) -> ImageFileDirectory_v2:
    header = b"II+\0\x08\0\0\0" + bytes(8) if big else b"II*\0" + bytes(4)
    return ImageFileDirectory_v2(header, b"II" if byteorder == "<" else b"MM", group)
