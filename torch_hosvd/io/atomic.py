"""Files that appear whole or not at all."""

import hashlib
import os
import secrets
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_SUFFIX = ".torch-hosvd-partial"


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the name ``path`` once it is complete and on the disk."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device. Name a file to write.")
    partial = path.with_name(f".{_key(path)}.{secrets.token_hex(4)}{_SUFFIX}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error  # not the hidden name
    finally:
        with suppress(OSError):
            partial.unlink()


def sweep(paths: Iterable[Path]) -> None:
    """Remove what a killed process left of its attempts to write ``paths``."""
    keys = defaultdict(set)
    for path in paths:
        keys[path.parent].add(_key(path))
    for folder, wanted in keys.items():
        with suppress(OSError):  # the write that follows reports a folder that cannot be used
            for partial in folder.glob(f".*{_SUFFIX}"):
                if partial.name.split(".")[1] in wanted:
                    partial.unlink()


def _key(path: Path) -> str:
    """Stands for the final name, which may already be as long as a name can be."""
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
