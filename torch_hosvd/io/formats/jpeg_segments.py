"""A JPEG's segments, and the index (MPF) of further pictures, such as a gain map, that follow it."""

import io
import re
import struct
from typing import NamedTuple

from PIL.TiffImagePlugin import ImageFileDirectory_v2

APP0, COMMENT, _END = 0xE0, 0xFE, 0xD9
#: Any marker with a length, or the last. Stuffed bytes and restarts are passed over as pixels.
_MARKER = re.compile(rb"\xff[\xc0-\xcf\xd9-\xfe]")
_ENTRIES, _VIEW = 0xB002, 2


class Segment(NamedTuple):
    """A marker, its body, and where that starts in the file."""

    marker: int
    body: bytes
    start: int

    @property
    def is_index(self) -> bool:
        """Whether it lists the file's pictures."""
        return self.marker == APP0 + 2 and self.body.startswith(b"MPF\0")

    @property
    def name(self) -> str:
        """What a user would call an application segment."""
        if self.is_index:
            return "further pictures (MPF), such as a gain map"
        return "IPTC captions" if self.marker == APP0 + 13 else f"APP{self.marker - APP0} segment"


def parse(data: bytes) -> tuple[list[Segment], int | None]:
    """The segments of the first picture, and the offset after it unless it is cut short."""
    segments, position = list[Segment](), 2
    while match := _MARKER.search(data, position):
        marker, start = match[0][1], match.end() + 2
        if marker == _END:
            return segments, match.end()
        position = start + max(0, int.from_bytes(data[start - 2 : start]) - 2)
        segments.append(Segment(marker, data[start:position], start))
    return segments, None


def pack(marker: int, body: bytes) -> bytes:
    """A segment as it is stored."""
    return bytes([0xFF, marker]) + (len(body) + 2).to_bytes(2) + body


def with_relative_offsets(index: Segment, end: int, trailer: int) -> Segment | None:
    """An index with its offsets counted from the first picture's ``end``.

    There is none if it lists what the ``trailer`` bytes cannot hold, as editors leave behind.
    """
    try:
        body, last = _shifted(index.body, index.start + 4 - end, end)
    except (KeyError, SyntaxError, TypeError, ValueError, OverflowError, struct.error):
        return None
    return index._replace(body=body) if 0 <= last < trailer else None


def with_absolute_offsets(picture: bytes) -> bytes:
    """Undo :func:`with_relative_offsets` in a new first picture."""
    for index in parse(picture)[0]:
        if index.is_index:
            body, _ = _shifted(index.body, len(picture) - index.start - 4, len(picture))
            picture = picture[: index.start] + body + picture[index.start + len(body) :]
    return picture


def has_other_views(index: Segment) -> bool:
    """Whether a valid index lists further photographs, as a stereo camera's does."""
    return any(kind >> 16 & 0xFF == _VIEW for kind, *_ in _entries(index.body)[1][1:])


def _entries(body: bytes) -> tuple[struct.Struct, list[tuple[int, ...]]]:
    """The form of an index's entries, and each picture's kind, size, offset and links."""
    file = io.BytesIO(body[4:])
    directory = ImageFileDirectory_v2(file.read(8))
    file.seek(directory.next)
    directory.load(file)
    form = struct.Struct("<4I" if directory.prefix == b"II" else ">4I")
    return form, list(form.iter_unpack(directory[_ENTRIES]))


def _shifted(body: bytes, shift: int, first_size: int) -> tuple[bytes, int]:
    """An index with the later pictures moved, and the greatest of their new offsets."""
    form, old = _entries(body)
    new = [(old[0][0], first_size, 0, old[0][3])]
    new += [(kind, size, offset + shift, links) for kind, size, offset, links in old[1:]]
    before, after = (b"".join(form.pack(*entry) for entry in entries) for entries in (old, new))
    return body.replace(before, after), max(entry[2] for entry in new[1:])
