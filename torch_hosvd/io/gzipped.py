"""Files that may be packed by gzip, as scientists' often are."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SIGNATURE = b"\x1f\x8b"
_LARGEST_RATIO = 1032  # deflate takes at least two bits for a run of 258 bytes


def is_gzipped(path: Path) -> bool:
    """Whether a file's content is packed, whatever its name."""
    with path.open("rb") as file:
        return file.read(2) == SIGNATURE


def largest_size(path: Path) -> int:
    """The most bytes that reading a file can give."""
    return path.stat().st_size * (_LARGEST_RATIO if is_gzipped(path) else 1)


def reading(path: Path) -> Any:
    """Open a file, and unpack it as it is read."""
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


@contextmanager
def writing(path: Path) -> Iterator[Any]:
    """Open a file, and pack it if its name asks for that. The time is left out, so runs repeat."""
    packed = path.suffix.lower() == ".gz"
    with gzip.GzipFile(path, "wb", 6, mtime=0) if packed else path.open("wb") as file:
        yield file
