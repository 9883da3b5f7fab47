"""Converting EXIF between a block of bytes, as most formats store it, and a TIFF's tags."""

import struct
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
CAMERA_TAGS = {Base.Orientation, Base.Make, Base.Artist, Base.Copyright, *DIRECTORIES}
_MALFORMED = (
    SyntaxError,
    struct.error,
    AttributeError,
    OSError,
    OverflowError,
    TypeError,
    ValueError,
)


def parse(block: bytes | None) -> Image.Exif:
    """The tags of a block; none, if it is missing or malformed."""
    tags = Image.Exif()
    try:
        tags.load(block or b"")
        dict(tags), [tags.get_ifd(code) for code in DIRECTORIES]  # Pillow would fail later
    except _MALFORMED:
        return Image.Exif()
    return tags


def serialise(tags: Image.Exif) -> bytes | None:
    """The block of ``tags``, unless a value is not of its tag's type."""
    try:
        return tags.tobytes().removeprefix(PREFIX)
    except _MALFORMED:
        return None


def without_orientation(block: bytes | None) -> bytes | None:
    """The block for a picture that has been turned upright. Nothing else in it moves."""
    orientation = parse(block).get(Base.Orientation, 1)
    if not block or orientation not in range(2, 9):
        return block
    entry = struct.Struct("<HHIH" if block.startswith(b"II") else ">HHIH")
    old, new = (entry.pack(Base.Orientation, 3, 1, value) for value in (int(orientation), 1))
    return block.replace(old, new) if old in block else None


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
    """Gather a block from the TIFF page at ``offset``, if it has valid camera tags."""

    def load(offset: int, group: int | None = None) -> ImageFileDirectory_v2:
        directory = _directory(byteorder, big, group)
        file.seek(offset)
        directory.load(file)
        return directory

    try:
        source, tags = load(offset), Image.Exif()
        if not CAMERA_TAGS & {*source}:
            return None
        for code in (*TEXT_TAGS, Base.Orientation):
            if code in source and len(str(source[code])) < 4096:  # JPEG has 64 kB for all of them
                tags[code] = source[code]
        for group in DIRECTORIES:
            if group in source:
                tags[group] = _movable(load(source[group], group))
    except _MALFORMED:
        return None
    return serialise(tags)


def directory_bytes(
    tags: Image.Exif, code: int, offset: int, byteorder: str, big: bool
) -> bytes | None:
    """One of the ``DIRECTORIES``, as it must lie at ``offset`` in a TIFF, unless it is malformed."""
    directory = _directory(byteorder, big, code)
    try:
        directory.update(_movable(tags.get_ifd(code)))
        return directory.tobytes(offset)
    except _MALFORMED:
        return None


def _movable(directory: Mapping[int, Any]) -> dict[int, Any]:
    """A directory's tags, less the pointer that would dangle once it is moved."""
    return {tag: value for tag, value in directory.items() if tag != IFD.Interop}


def _directory(byteorder: str, big: bool, group: int | None = None) -> ImageFileDirectory_v2:
    header = b"II+\0\x08\0\0\0" + bytes(8) if big else b"II*\0" + bytes(4)
    return ImageFileDirectory_v2(header, b"II" if byteorder == "<" else b"MM", group)
