"""Path identity that sees through links, mounts and case-insensitive file systems."""

import os
import tempfile
from collections.abc import Hashable
from pathlib import Path


class Places:
    """Identities for paths, which are equal if the paths are one file or folder, or will be."""

    def __init__(self) -> None:
        self._ancestors: dict[Path, frozenset[Hashable]] = {}

    def of(self, path: Path) -> Hashable:
        """The device and inode of an existing path, or else its folder's identity and its name."""
        try:
            status = path.stat()
        except OSError:
            real = Path(os.path.realpath(path))
            return real if real == real.parent else (self.of(real.parent), real.name)
        # Some network and FAT file systems have no inode numbers.
        return (status.st_dev, status.st_ino) if status.st_ino else os.path.realpath(path)

    def around(self, path: Path) -> frozenset[Hashable]:
        """The identities of all the folders that hold a path."""
        folder = Path(os.path.realpath(path)).parent
        if folder not in self._ancestors:
            self._ancestors[folder] = frozenset(map(self.of, (folder, *folder.parents)))
        return self._ancestors[folder]


def ignores_case(path: Path) -> bool:
    """Whether the file system that will hold ``path`` is case-insensitive."""
    folder = next(parent for parent in path.absolute().parents if parent.is_dir())
    try:
        with tempfile.NamedTemporaryFile(prefix=".case", dir=folder) as probe:
            return (folder / Path(probe.name).name.upper()).exists()
    except OSError:  # nothing can be written there, which each file will report
        return False
