"""Atomic writes: a file appears complete or not at all."""

import hashlib
import os
import secrets
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

_SUFFIX = ".torch-hosvd-partial"


@contextmanager
def staging(path: Path, *, replace_folder: bool = False) -> Iterator[Path]:
    """Yield a temporary path with the same name, in a hidden folder beside ``path``.

    It replaces ``path`` once it is complete and synced. Other files in the hidden folder, such as
    sidecars, are moved out first.
    """
    if path.exists() and not path.is_file() and not replace_folder:
        raise ValueError(f"{path} is a folder or a device. Name a file to write.")
    hidden = path.with_name(f".{_key(path)}.{secrets.token_hex(4)}{_SUFFIX}")
    draft = hidden / path.name
    try:
        hidden.mkdir(parents=True)
        yield draft
        for written in filter(Path.is_file, hidden.rglob("*")):
            with written.open("r+b") as file:
                os.fsync(file.fileno())
        for other in set(hidden.iterdir()) - {draft}:
            other.replace(path.with_name(other.name))
        if draft.is_dir() and os.path.lexists(path):  # no system swaps folders in one step
            path.replace(hidden / hidden.name)
        draft.replace(path)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error  # not the hidden name
    finally:
        shutil.rmtree(hidden, ignore_errors=True)


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open a hidden file that takes the name ``path`` once it is complete and on the disk."""
    with staging(path) as draft, draft.open("x+b") as file:
        yield file


def sweep(paths: Iterable[Path]) -> None:
    """Remove what a killed process left of its attempts to write ``paths``."""
    keys = defaultdict(set)
    for path in paths:
        keys[path.parent].add(_key(path))
    for folder, wanted in keys.items():
        with suppress(OSError):  # the write that follows reports a folder that cannot be used
            for partial in folder.glob(f".*{_SUFFIX}"):
                if partial.name.split(".")[1] in wanted:
                    (shutil.rmtree if partial.is_dir() else os.unlink)(partial)


def _key(path: Path) -> str:
    """A hash of the final name, which may itself be too long to extend."""
    return hashlib.sha256(os.fsencode(path.name)).hexdigest()[:16]
