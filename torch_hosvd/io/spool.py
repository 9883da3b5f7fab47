"""Spooling the pages of large files to memory-mapped, anonymous temporary files.

Codecs :func:`keep` each page as they read it, and :func:`release` memory as they write. Outside of
:func:`beside`, and for small files, the pages simply stay in memory.
"""

import io
import math
import mmap
import os
import shutil
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from torch_hosvd.io.refusals import Refusal

IN_MEMORY = 32 << 20  # bytes of a file's pages
_LARGEST_STEP = 1 << 30  # bytes by which the spool grows; each step holds a file descriptor


@dataclass
class _Spool:
    folder: Path
    is_first_page: bool = True
    allocated: int = 0
    free_block: np.ndarray | None = None  # what is left of the newest file


_current: ContextVar[_Spool | None] = ContextVar("spool", default=None)
_mappings: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_lock = threading.Lock()


@contextmanager
def beside(output: Path) -> Iterator[None]:
    """Spool to the disk that ``output`` is to be on. The system's temporary folder may be memory."""
    folder = next(parent for parent in output.absolute().parents if parent.is_dir())
    token = _current.set(_Spool(folder))
    try:
        yield
    finally:
        _current.reset(token)


def is_active() -> bool:
    """Whether large stacks go to disk, as they do within :func:`beside`."""
    return _current.get() is not None


def check_disk(size: float) -> None:
    """Refuse a large file for which the spool's disk lacks ``size`` more bytes."""
    if (spool := _current.get()) is None or size <= IN_MEMORY:
        return
    if size > (free := shutil.disk_usage(spool.folder).free):
        raise Refusal(
            f"It needs {size / 1e9:.3g} GB more on the disk of {spool.folder}, which has "
            f"{free / 1e9:.3g} GB free. Free some space, or write to another disk."
        )


def empty(shape: Sequence[int], dtype: Any) -> np.ndarray:
    """As ``np.empty``."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if (spool := _current.get()) is None:
        return np.empty(shape, dtype)
    before, spool.allocated = spool.allocated, spool.allocated + size
    if spool.allocated <= IN_MEMORY:
        return np.empty(shape, dtype)
    if spool.free_block is None or len(spool.free_block) < size:
        spool.free_block = _mapped(spool.folder, max(size, min(before // 4, _LARGEST_STEP)))
    block, spool.free_block = spool.free_block[:size], spool.free_block[size + -size % 64 :]
    return block.view(dtype).reshape(shape)


def keep(page: np.ndarray) -> np.ndarray:
    """Store a decoded page. The first is not copied, since it may be the only one."""
    if page.flags.writeable and ((spool := _current.get()) is None or spool.is_first_page):
        if spool is not None:
            spool.is_first_page = False
        return page
    return copy(page)


def copy(page: np.ndarray) -> np.ndarray:
    """A copy in native byte order, which is on disk if the file is large."""
    result = empty(page.shape, page.dtype.newbyteorder("="))
    result[...] = page
    release()
    return result


def loaded(page: np.ndarray) -> np.ndarray:
    """A contiguous page for a writer, once the memory of the pages before it is released."""
    release()
    return np.ascontiguousarray(page)


def contents(path: Path) -> bytes | Path:
    """What a writer keeps of its input: the bytes, or within :func:`beside` only where they are."""
    return path.absolute() if is_active() else path.read_bytes()


def opened(contents: bytes | Path) -> IO[bytes]:
    """A file for reading :func:`contents`. It has no name, so its suffix cannot sway a decoder."""
    if isinstance(contents, bytes):
        return io.BytesIO(contents)
    return open(os.open(contents, os.O_RDONLY | getattr(os, "O_BINARY", 0)), "rb")


def scratch_file() -> IO[bytes]:
    """A temporary file, which within :func:`beside` moves to the disk once it is large."""
    if (spool := _current.get()) is None:
        return io.BytesIO()
    return tempfile.SpooledTemporaryFile(IN_MEMORY, dir=str(spool.folder))


def watch(mapping: mmap.mmap) -> None:
    """Let :func:`release` cover a file that is mapped for reading."""
    with _lock:
        _mappings.add(mapping)


def release() -> None:
    """Release the resident memory of all mappings. Their contents stay in the files."""
    if sys.platform != "win32":
        with _lock:
            for mapping in _mappings:
                mapping.madvise(mmap.MADV_DONTNEED)


def _mapped(folder: Path, size: int) -> np.ndarray:
    with tempfile.TemporaryFile(dir=folder) as file:
        if hasattr(os, "posix_fallocate"):  # a full disk is then an error now, and no crash later
            os.posix_fallocate(file.fileno(), 0, size)
        else:
            for start in range(0, size, 1 << 20):
                file.write(bytes(min(1 << 20, size - start)))
            file.flush()
        mapping = mmap.mmap(file.fileno(), size)
    watch(mapping)
    return np.frombuffer(mapping, np.uint8)
