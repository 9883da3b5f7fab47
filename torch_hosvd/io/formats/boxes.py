"""The boxes of which AVIF and JPEG XL files are made."""

import struct
from collections.abc import Iterator


def parse(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The name and body of each box at the top of ``data``."""
    start = 0
    while start + 8 <= len(data):
        (size, name), head = struct.unpack_from(">I4s", data, start), 8
        if size == 1:
            size, head = int.from_bytes(data[start + 8 : start + 16]), 16
        size = size or len(data) - start
        if size < head:
            raise ValueError("a box is shorter than its own header")
        yield name, data[start + head : start + size]
        start += size


def pack(name: bytes, body: bytes) -> bytes:
    """A box as it is stored."""
    return (len(body) + 8).to_bytes(4) + name + body
