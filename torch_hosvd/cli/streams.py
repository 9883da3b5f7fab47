"""``-`` for standard input and output, by way of temporary files, since decoders seek."""

import shutil
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

from torch_hosvd.cli.terminal import complain
from torch_hosvd.folders.search import expand, is_folder

DASH = "-"


@dataclass
class Streams:
    """A context that backs standard input and output with temporary files."""

    _stdin: Path | None = None
    _stdout: Path | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        if self._stdin or self._stdout:
            shutil.rmtree(self._folder, ignore_errors=True)

    @property
    def takes_stdout(self) -> bool:
        """Whether standard output is kept for the image."""
        return self._stdout is not None

    def inputs(self, names: Sequence[str]) -> list[Path]:
        """The paths to read."""
        if DASH not in names:
            return [Path(name) for name in names]
        if len(names) > 1:
            raise ValueError("Standard input (-) must be the only input.")
        if sys.stdin.isatty():
            raise ValueError("Standard input (-) is the terminal. Pipe an image into it.")
        self._stdin = self._folder / "stdin"
        with self._stdin.open("wb") as file:
            shutil.copyfileobj(sys.stdin.buffer, file)
        return [self._stdin]

    def output(self, name: str, inputs: Sequence[Path]) -> str:
        """The file or folder to write."""
        if name != DASH:
            if self._stdin and (not Path(name).suffix or is_folder(Path(name))):
                raise ValueError(
                    "Standard input has no name. Give -o a file's name with a suffix, or -."
                )
            return name
        first, *more = expand(inputs)
        if more or first.is_dir():
            raise ValueError("Standard output (-o -) takes one file. Name a folder for more.")
        if sys.stdout.isatty():
            raise ValueError("Standard output (-o -) is the terminal. Redirect it, or name a file.")
        self._stdout = self._folder / "stdout"
        return f"{self._stdout}/"

    def shown(self, path: Path) -> Path:
        """A path as the user gave it."""
        return Path(DASH) if path == self._stdin or path.parent == self._stdout else path

    def send(self, target: Path) -> None:
        """Copy a finished file to standard output, if that is where it belongs."""
        if target.parent != self._stdout:
            return
        with target.open("rb") as file:
            shutil.copyfileobj(file, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        for sidecar in sorted(set(target.parent.iterdir()) - {target}):
            complain(f"Standard output has no room for the sidecar {sidecar.name}.", "warning")

    @cached_property
    def _folder(self) -> Path:
        return Path(tempfile.mkdtemp(prefix="torch-hosvd-"))
