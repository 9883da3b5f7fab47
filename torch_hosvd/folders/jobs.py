"""Where each file is written. All refusals come before any work, and before torch is imported."""

import os
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from pathlib import Path

from torch_hosvd.folders.places import Places, ignores_case
from torch_hosvd.folders.search import expand, find_images, is_folder
from torch_hosvd.io import formats


@dataclass(frozen=True, slots=True)
class Job:
    """One file to denoise. Without a ``format``, it is written in that of its content.

    Jobs with the same ``series`` are denoised together.
    """

    source: Path
    target: Path
    format: str | None = None
    series: str | None = None


def plan(inputs: Sequence[Path], output: str, format: str | None = None) -> tuple[list[Job], int]:
    """The jobs of a run, and the number of files in its folders that are no images.

    ``output`` is a file if it has a suffix and one file is given, and else a folder.
    """
    inputs, target, places = expand(inputs), Path(os.path.expanduser(output)), Places()
    format = format and format.removeprefix(".")
    chosen, named = formats.by_name(format) if format else None, formats.by_path(target)
    is_store = named == formats.NAMED["zarr"]
    wants_folder = is_folder(target) or (output.endswith(("/", os.sep)) and not is_store)
    if len(inputs) > 1:  # a second `denoise photos/* -o photos/clean` names its own output
        inputs = [p for p in inputs if not (is_folder(p) and places.of(p) == places.of(target))]
    folders = {places.of(path) for path in inputs if is_folder(path)}
    if places.of(target) in folders:
        raise ValueError(f"The output {target} is also the input. Name another folder.")
    listing = find_images(inputs, exclude=target)
    if not wants_folder and len(inputs) == 1 and not folders and target.suffix:
        if named or not (chosen or target.suffix == inputs[0].suffix):
            named = formats.by_name(formats.split_name(target.name)[1][1:])
        if named and chosen and named != chosen:
            raise ValueError(f"--format {format} contradicts the name {target}. Leave it out.")
        chosen = chosen or named
        jobs = [Job(inputs[0], target, chosen.name if chosen else None)]
    elif target.is_file() or (named and not wants_folder):
        raise ValueError(f"The output {target} is a file's name, but must be a folder's.")
    else:
        names = zip(
            listing.images,
            _names([relative for _, relative in listing.images], format),
            strict=True,
        )
        jobs = [Job(s, target / name, chosen.name if chosen else None) for (s, _), name in names]
    _check_inputs_are_safe(jobs, folders - places.around(target), places)
    _check_targets_differ(jobs, places)
    return jobs, listing.others


def check_spares(path: Path, files: Sequence[Path], option: str) -> None:
    """Refuse a report or picture that would take the place of a folder or of one of ``files``."""
    if str(path) == "-":
        raise ValueError(f"{option} cannot write to standard output. Name a file.")
    if path.exists() and not path.is_file():
        raise ValueError(f"{option} {path} is a folder or a device. Name a file.")
    places = Places()
    if not {places.of(path), *places.around(path)}.isdisjoint(map(places.of, files)):
        raise ValueError(
            f"{option} {path} would replace an image or an input. Choose another name."
        )


def _names(paths: Sequence[Path], format: str | None) -> list[Path]:
    """The outputs' names. A raw file keeps its suffix too if its name would otherwise collide."""
    raws = [formats.by_path(path) == formats.NAMED["raw"] for path in paths]
    names = [_renamed(p, format or "tif" * raw) for p, raw in zip(paths, raws, strict=True)]
    counts = Counter(str(name).casefold() for name in names)
    return [
        name.with_stem(path.name) if raw and counts[str(name).casefold()] > 1 else name
        for path, name, raw in zip(paths, names, raws, strict=True)
    ]


def _renamed(path: Path, format: str | None) -> Path:
    if not format:
        return path
    old, new = formats.by_path(path), formats.by_name(format)
    suffix = f".{format.lower().replace('jpeg', 'jpg')}"
    # Only the formats of the extras have suffixes that differ in meaning: a container, or gzip.
    if old == new and not (new.library and suffix in new.suffixes):
        return path
    stem = formats.split_name(path.name)[0] if old else path.name
    return path.with_name(stem + (suffix if suffix in new.suffixes else new.suffixes[0]))


def _check_inputs_are_safe(jobs: Sequence[Job], searched: set[Hashable], places: Places) -> None:
    sources = {places.of(job.source) for job in jobs}
    holders = set().union(*(places.around(job.source) for job in jobs))
    for job in jobs:
        place, around = places.of(job.target), places.around(job.target)
        if place in sources or around & sources:
            raise ValueError(f"The output {job.target} is also an input. Write somewhere else.")
        if place in holders:
            raise ValueError(f"The output {job.target} holds an input. Write somewhere else.")
        if around & searched:
            raise ValueError(f"{job.target} would be an input next time. Write somewhere else.")


def _check_targets_differ(jobs: Sequence[Job], places: Places) -> None:
    by_place: dict[Hashable, Job] = {}
    by_spelling: dict[str, Job] = {}
    for job in jobs:
        real = Path(os.path.realpath(job.target))  # two hard links part once either is replaced
        first = by_place.setdefault((places.of(real.parent), real.name), job)
        alike = by_spelling.setdefault(unicodedata.normalize("NFC", str(real)).casefold(), job)
        if first is job and alike is not job and ignores_case(job.target):
            first = alike
        if first is not job:
            raise ValueError(
                f"{first.source} and {job.source} would both be written to {job.target}. "
                "Rename one, or denoise them separately."
            )
