"""Finding the files that are slices of one DICOM series, and so are denoised together."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path

from torch_hosvd.folders.jobs import Job
from torch_hosvd.io import formats


def name_of(path: Path, max_megapixels: float) -> str | None:
    """A name that only the files of one series in one folder share, if the file is part of one."""
    if formats.guess(path) != (dicom := formats.NAMED["dicom"]) or not path.is_file():
        return None
    try:
        with warnings.catch_warnings(action="ignore"):  # they come again when the file is read
            series = dicom.codec().series_of(path, max_megapixels)
    except Exception:  # so does this
        return None
    return series and f"{path.parent.absolute()}: {series}"


def marked(jobs: Sequence[Job], is_done: Callable[[Job], bool], max_megapixels: float) -> list[Job]:
    """The jobs with their ``series``. No header is read in a folder that has no work left."""
    folders = {job.source.parent for job in jobs if not is_done(job)}
    return [
        replace(job, series=name_of(job.source, max_megapixels))
        if job.source.parent in folders
        else job
        for job in jobs
    ]


def grouped(jobs: Iterable[Job]) -> list[list[Job]]:
    """The jobs of each series, and each other job alone, in the order of their first files."""
    groups: dict[object, list[Job]] = {}
    for job in jobs:
        groups.setdefault(job.series or job, []).append(job)
    return list(groups.values())
