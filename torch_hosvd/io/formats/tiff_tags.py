"""A TIFF's tags: which are copied, what they say, and what a user would call them."""

import html
import re
import struct
from collections.abc import Collection, Iterator, Sequence
from pathlib import PureWindowsPath
from typing import Any

from PIL.ExifTags import Base
from tifffile import TIFF, TiffFile, TiffPage, TiffTag

from torch_hosvd.io import exif
from torch_hosvd.io.image import Metadata

Tag = tuple[int, int, int, Any, bool]  # as tifffile takes it: code, type, count, value, write once

NO_DATA, DNG_VERSION = 42113, 50706
_XMP, _ICC, _COLORMAP, _LSM, _CFA_SIZE, _CFA = 700, 34675, 320, 34412, 33421, 33422
_TEXT, _RATIONALS, _POINTERS = 2, {5: "I", 10: "i"}, (13, 18)
#: Tags that tifffile writes from its arguments, or that describe how the old pixels were stored.
_STRUCTURAL = TIFF.TAG_FILTERED | {
    254, 282, 283, 288, 289, 292, 293, 296, 347, *range(512, 522), *range(529, 533), 50674,
}  # fmt: skip
#: Tags that point into the old file, or would show the old pixels.
_LEFT_OUT = {
    330: "reduced copies (SubIFDs)",
    37724: "Photoshop layers",
    _LSM: "Zeiss LSM block, with its calibration in depth and time",
    **dict.fromkeys(range(33628, 33632), "MetaMorph STK blocks, with their calibration"),
    **dict.fromkeys((33471, 33560), "Olympus SIS block, with its calibration"),
    37706: "TVIPS block, with its calibration",
    **dict.fromkeys((65420, 65426, 65432), "Hamamatsu NDPI index"),
}
#: What programs put before the first page, by its offset and its first four bytes.
_HEADERS = {(8, 54773648): "Micro-Manager", (8, 483729): "NDTiff", (16, 117637889): "ScanImage"}
_GROUPS = {
    **dict.fromkeys((33550, 33922, 34264, 34735, 34736, 34737, 50844), "georeferencing"),
    NO_DATA: "no-data value",
    _COLORMAP: "look-up table",
}
_FILE_NAME = re.compile(rb'(?:FileName|MetadataFile)="(?P<name>[^"]*)"(?:>(?P<uuid>[^<]*)<)?')


def copied(page: TiffPage, without_palette: bool) -> list[Tag]:
    """The tags that stay valid for new pixels, with their values as raw bytes."""
    skipped = {*_STRUCTURAL, *_LEFT_OUT, *((_COLORMAP, NO_DATA) if without_palette else ())}
    return [
        (tag.code, int(tag.dtype), tag.count, _value(tag), True)
        for tag in page.tags
        if tag.code not in skipped and tag.dtype not in _POINTERS
    ]


def translated(metadata: Metadata) -> list[Tag]:
    """The tags for the metadata of another format."""
    source = exif.parse(metadata.exif)
    tags: list[Tag] = [
        (code, _TEXT, 0, source[code].encode("latin-1", "replace"), True)
        for code in exif.TEXT_TAGS
        if isinstance(source.get(code), str)
    ]
    if source.get(Base.Orientation) in range(1, 9):
        tags.append((Base.Orientation, 3, 1, int(source[Base.Orientation]), True))
    for code, dtype, value in ((_ICC, 7, metadata.icc_profile), (_XMP, 1, metadata.xmp)):
        if value:
            tags.append((code, dtype, len(value), value, True))
    return tags


def for_writer(tag: Tag, byteorder: str, name: str, companions: Collection[str]) -> Tag:
    """A tag as it must be handed over for a file called ``name``."""
    code, dtype, count, value, once = tag
    if dtype in _RATIONALS:  # as bytes, tifffile would count each twice
        value = struct.unpack(f"{byteorder}{2 * count}{_RATIONALS[dtype]}", value)
    elif code == Base.ImageDescription:
        value = value.replace(b'"truncated": true', b'"truncated":false')  # all pages have tags now
        for old in {match["name"] for match in _file_names(value)}:
            if _base_name(old) not in companions:
                new = html.escape(name).encode("ascii", "xmlcharrefreplace")
                value = value.replace(b'FileName="%b"' % old, b'FileName="%b"' % new)
    return code, dtype, count, value, once


def companions(page: TiffPage, name: str) -> tuple[str, ...]:
    """The other files that the OME-XML of a file called ``name`` refers to."""
    text = b"".join(_value(tag) for tag in page.tags if tag.code == Base.ImageDescription)
    file_uuids = re.findall(rb'<(?:\w+:)?OME\b[^>]*\bUUID="([^"]*)"', text)
    names = (
        _base_name(match["name"]) for match in _file_names(text) if match["uuid"] not in file_uuids
    )
    return tuple(other for other in dict.fromkeys(names) if other not in (name, "", ".."))


def left_out(tif: TiffFile, pages: Sequence[TiffPage], has_exif: bool) -> Iterator[str]:
    """Names for all that :func:`copied` and the EXIF do not bring along."""
    names = []
    for page in pages:
        for tag in page.tags:
            if tag.code in exif.DIRECTORIES:
                if page is not pages[0] or not has_exif:
                    names.append("malformed EXIF" if page is pages[0] else "EXIF of later pages")
            elif tag.code in _LEFT_OUT or tag.dtype in _POINTERS:
                names.append(_LEFT_OUT.get(tag.code, f"directory of tag {tag.code}"))
            elif tag.code == NO_DATA and page.colormap is not None and not tif.is_imagej:
                names.append("no-data value, which was a place in the palette")
    for (place, mark), program in _HEADERS.items():
        tif.filehandle.seek(place)
        if tif.filehandle.read(4) == struct.pack(tif.byteorder + "I", mark):
            names.append(f"{program} header, with the settings of the acquisition")
    yield from dict.fromkeys(names)


def native_names(pages: Sequence[TiffPage], has_exif: bool) -> list[str]:
    """Names for the copied tags that no other format holds."""
    shared = {_XMP, _ICC, _CFA_SIZE, _CFA, Base.Software, Base.PageNumber, Base.SubfileType}
    shared |= {*exif.TEXT_TAGS, Base.Orientation} if has_exif else set()
    names, others = set(), set()
    for page in pages:
        for tag in page.tags:
            if tag.code in {*_STRUCTURAL, *_LEFT_OUT, *shared}:
                continue
            if tag.code == Base.ImageDescription:
                if not re.fullmatch(rb'(\{"shape": \[[\d, ]*\]\})?[\s\0]*', _value(tag)):
                    names.add("OME metadata" if page.is_ome else "description")
            elif tag.code not in _GROUPS:
                others.add(tag.name)
            elif tag.code != _COLORMAP or page.parent.is_imagej:
                names.add(_GROUPS[tag.code])
    return sorted(names) + [f"tags {', '.join(sorted(others))}"] * bool(others)


def resolution(page: TiffPage) -> dict[str, Any]:
    """The arguments that write a page's resolution, which an LSM file keeps in its own block."""
    if _LSM in page.tags and len(block := _value(page.tags[_LSM])) >= 56:
        metres = struct.unpack_from("<40x2d", block)
        if all(1e-11 < size < 1 for size in metres):
            return {"resolution": tuple(0.01 / size for size in metres), "resolutionunit": 3}
    ratios = [page.tags.valueof(code) for code in (282, 283)]
    if all(isinstance(value, tuple) and len(value) == 2 and value[1] > 0 for value in ratios):
        unit = page.resolutionunit if page.resolutionunit in range(1, 6) else 1
        return {"resolution": tuple(ratios), "resolutionunit": unit}
    return {}


def dpi(page: TiffPage) -> tuple[float, float] | None:
    """A page's resolution, if it has a unit."""
    if 282 not in page.tags or not (options := resolution(page)) or _LSM in page.tags:
        return None
    per_inch = {2: 1.0, 3: 2.54, 4: 25.4, 5: 25400.0}.get(options["resolutionunit"], 0)
    x, y = (per_inch * value for value in page.resolution)
    return (x, y) if x > 0 and y > 0 else None


def xmp(page: TiffPage) -> bytes | None:
    """A page's XMP."""
    return _value(page.tags[_XMP]) if _XMP in page.tags else None


def cfa(page: TiffPage) -> str | None:
    """The colours of a mosaic's tile, if it is square."""
    if _CFA not in page.tags or page.samplesperpixel > 1:
        return None
    colours, (rows, columns) = _value(page.tags[_CFA]), page.tags.valueof(_CFA_SIZE, (2, 2))
    square = rows == columns and len(colours) == rows * columns and max(colours) < 7
    return "".join("RGBCMYW"[colour] for colour in colours) if square else None


def _value(tag: TiffTag) -> bytes:
    """The bytes of a value, of which tifffile would trim or re-encode text."""
    tag.parent.filehandle.seek(tag.valueoffset)
    return tag.parent.filehandle.read(tag.valuebytecount)


def _file_names(description: bytes) -> list[re.Match[bytes]]:
    return list(_FILE_NAME.finditer(description)) if b"OME>" in description else []


def _base_name(written: bytes) -> str:
    return PureWindowsPath(html.unescape(written.decode(errors="replace"))).name
