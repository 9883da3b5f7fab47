"""Copying a file unchanged, with its sidecars."""

import shutil

from torch_hosvd.folders.jobs import Job
from torch_hosvd.io import atomic, formats, gzipped, sidecars


def keeps_format(job: Job) -> bool:
    """Whether the source's bytes are what the target's name and format ask for."""
    if job.format not in (None, formats.identify(job.source).name):
        return False
    if job.source.suffix == job.target.suffix or job.source.is_dir():
        return True
    return gzipped.is_gzipped(job.source) == (job.target.suffix.lower() == ".gz")


def copy(job: Job) -> list[str]:
    """Copy the source whole or not at all, and return the warnings."""
    contents, left_out = sidecars.read(job.source, formats.identify(job.source).name)
    with atomic.staging(job.target, replace_folder=formats.is_zarr(job.target)) as draft:
        if job.source.is_dir():
            shutil.copytree(job.source, draft, copy_function=shutil.copyfile)
        else:
            shutil.copyfile(job.source, draft)
        left_out += tuple(sidecars.write(draft, job.target, contents))
    return [f"Left out: the {name}." for name in left_out]
