"""Files that may be compressed with gzip."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

SIGNATURE = b"\x1f\x8b"
_LARGEST_RATIO = 1032  # deflate takes at least two bits for a run of 258 bytes


def is_gzipped(path: Path) -> bool:
    """Whether a file's content is gzipped, whatever its name."""
    with path.open("rb") as file:
        return file.read(2) == SIGNATURE


def largest_size(path: Path) -> int:
    """The most bytes that reading a file can give."""
    return path.stat().st_size * (_LARGEST_RATIO if is_gzipped(path) else 1)


def reading(path: Path) -> Any:
    """Open a file, and decompress it as it is read."""
    return gzip.open(path) if is_gzipped(path) else path.open("rb")


@contextmanager
def writing(path: Path) -> Iterator[Any]:
    """Open a file, gzipped if it is named .gz. There is no timestamp, so output is reproducible."""
    is_compressed = path.suffix.lower() == ".gz"
    with gzip.GzipFile(path, "wb", 6, mtime=0) if is_compressed else path.open("wb") as file:
        yield file
