"""Which files are read, and where each is written. All refusals come before any work."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch_hosvd.io import formats


@dataclass(frozen=True, slots=True)
class Job:
    """One file to denoise. Without a ``format``, it is written in that of its content."""

    source: Path
    target: Path
    format: str | None = None


@dataclass(frozen=True)
class Found:
    """Each image with its path below the input that held it, and how many files were no images."""

    images: list[tuple[Path, Path]]
    others: int


def find_images(inputs: Sequence[Path], exclude: Path | None = None) -> Found:
    """List the files named, and the images under the folders named, but not under ``exclude``."""
    images, others = [], 0
    for given in inputs:
        if not given.exists():
            raise ValueError(f"{given} does not exist.")
        if not given.is_dir():
            images.append((given, Path(given.name)))
            continue
        for path in _walk(given, {_real(exclude)} if exclude else set()):
            if path.is_dir() or formats.is_image(path):
                images.append((path, path.relative_to(given)))
            else:
                others += 1
    if not images:
        raise ValueError(
            f"{', '.join(map(str, inputs))} holds no PNG, JPEG, TIFF, WebP, BMP, PGM, PPM or .npy."
        )
    return Found(list(dict.fromkeys(images)), others)


def plan(inputs: Sequence[Path], output: str, format: str | None = None) -> tuple[list[Job], int]:
    """The jobs of a run, and the number of files in its folders that are no images.

    ``output`` is a file if it has a suffix and one file is given, and else a folder.
    """
    target, chosen = Path(output), formats.by_name(format) if format else None
    is_folder = target.is_dir() or output.endswith(("/", os.sep))
    if len(inputs) > 1:  # a second `denoise photos/* -o photos/clean` names its own output
        inputs = [path for path in inputs if not (path.is_dir() and _real(path) == _real(target))]
    folders = [_real(path) for path in inputs if path.is_dir()]
    if _real(target) in folders:
        raise ValueError(f"The output {target} is also the input. Name another folder.")
    found = find_images(inputs, exclude=target)
    named = formats.by_suffix(target.suffix)
    if not is_folder and len(inputs) == 1 and not folders and target.suffix:
        if not (named or chosen or target.suffix == inputs[0].suffix):
            named = formats.by_name(target.suffix[1:])
        if named and chosen and named != chosen:
            raise ValueError(f"--format {format} contradicts the name {target}. Leave it out.")
        chosen = chosen or named
        jobs = [Job(inputs[0], target, chosen.name if chosen else None)]
    elif target.is_file() or (named and not is_folder):
        raise ValueError(f"The output {target} is a file's name, but must be a folder's.")
    else:
        jobs = [
            Job(source, target / _renamed(below, format), chosen.name if chosen else None)
            for source, below in found.images
        ]
    _check_clashes(jobs, [f for f in folders if not _real(target).is_relative_to(f)])
    return jobs, found.others


def check_spares(path: Path, files: Sequence[Path], option: str) -> None:
    """Refuse a report or picture that would take the place of a folder or of one of ``files``."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{option} {path} is a folder or a device. Name a file.")
    if _real(path) in map(_real, files):
        raise ValueError(f"{option} {path} would replace an image. Choose another name.")


def _renamed(path: Path, format: str | None) -> Path:
    if format is None or formats.by_suffix(path.suffix) == formats.by_name(format):
        return path
    stem = path.stem if formats.by_suffix(path.suffix) else path.name
    return path.with_name(f"{stem}.{format.lower().replace('jpeg', 'jpg')}")


def _check_clashes(jobs: Sequence[Job], searched: Sequence[Path]) -> None:
    sources = {_real(job.source) for job in jobs}
    writers: dict[Path, Path] = {}
    for job in jobs:
        target = _real(job.target)
        if target in sources:
            raise ValueError(f"The output {job.target} is also an input. Write somewhere else.")
        if any(map(target.is_relative_to, searched)):
            raise ValueError(f"{job.target} would be an input next time. Write somewhere else.")
        if target in writers:
            raise ValueError(
                f"{writers[target]} and {job.source} would both be written to {job.target}. "
                "Rename one, or denoise them separately."
            )
        writers[target] = job.source


def _walk(folder: Path, barred: set[Path]) -> Iterator[Path]:
    """The files that are not hidden, by name; and any folder that cannot be listed, to report."""
    if _real(folder) in barred:
        return
    try:
        paths = sorted(path for path in folder.iterdir() if not path.name.startswith("."))
    except OSError:
        yield folder
        return
    for path in paths:
        if path.is_dir():
            yield from _walk(path, barred | {_real(folder)})  # a link may lead back up
        else:
            yield path


def _real(path: Path) -> Path:
    return Path(os.path.realpath(path))
