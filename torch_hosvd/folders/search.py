"""Finding the images that files, folders and patterns stand for."""

import glob
import os
import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch_hosvd.folders.places import Places
from torch_hosvd.io import formats, sidecars


@dataclass(frozen=True)
class Listing:
    """Each image with its path relative to its input, and the number of other files."""

    images: list[tuple[Path, Path]]
    others: int


def expand(inputs: Sequence[Path]) -> list[Path]:
    """Expand the glob patterns that the shell did not. An existing file's name is no pattern."""
    paths = []
    for source in inputs:
        pattern = os.path.expanduser(source)
        if source.exists():
            paths.append(source)
        elif matches := (
            glob.glob(pattern, recursive=True)
            or glob.glob(pattern.replace("[", "[[]"), recursive=True)  # as in "trip [1]/*.jpg"
        ):
            paths += map(Path, sorted(matches))
        else:
            is_pattern = re.search(r"[*?]", pattern)
            raise ValueError(f"{source} {'matches no file' if is_pattern else 'does not exist'}.")
    return paths


def is_folder(path: Path) -> bool:
    """Whether a path is a folder to search, and not one image that is stored as a folder."""
    return path.is_dir() and not formats.is_zarr(path)


def find_images(inputs: Sequence[Path], exclude: Path | None = None) -> Listing:
    """List the files named, and the images under the folders named, but not under ``exclude``."""
    images, others, places = [], set(), Places()
    for source in expand(inputs):
        if not is_folder(source):
            images.append((source, Path(Path(os.path.abspath(source)).name)))
            continue
        for path in _walk(source, {places.of(exclude)} if exclude else set(), places):
            if path.is_dir() or formats.is_input(path):
                images.append((path, path.relative_to(source)))
            else:
                others.add(path)
    if not images:
        raise ValueError(f"{', '.join(map(str, inputs))} holds no image, stack or video.")
    others -= sidecars.among(others, (path for path, _ in images))
    return Listing(list(dict.fromkeys(images)), len(others))


def _walk(folder: Path, excluded: set[Hashable], places: Places) -> Iterator[Path]:
    """The files that are not hidden, by name; and any folder that cannot be listed, to report."""
    if (place := places.of(folder)) in excluded:
        return
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError:
        yield folder
        return
    for path in paths:
        if is_folder(path):
            yield from _walk(path, excluded | {place}, places)  # a link may lead back up
        else:
            yield path
