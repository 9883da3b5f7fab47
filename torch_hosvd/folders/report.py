"""What became of each file, and the JSON Lines that record it."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from torch_hosvd.folders.jobs import Job, check_spares
from torch_hosvd.io import atomic, sidecars

if TYPE_CHECKING:
    from torch_hosvd.pipeline.frames import Report

FORMAT_VERSION = 2


@dataclass(frozen=True, slots=True)
class Result:
    """One file's outcome. ``noise`` is that of its median page."""

    job: Job
    outcome: Literal["denoised", "copied", "skipped", "failed"]
    noise: "Report | None" = None
    seconds: float = 0.0
    error: str | None = None
    warnings: tuple[str, ...] = ()


def explain(error: BaseException, source: Path) -> str:
    """An error as one line that does not repeat the name of the file it is about."""
    text = str(error) or type(error).__name__
    if isinstance(error, OSError) and error.strerror:
        elsewhere = error.filename not in (None, str(source))
        text = f"Cannot write {error.filename}: " * elsewhere + f"{error.strerror}."
    return " ".join(text.removeprefix(f"{source}: ").split())


def check_report(path: Path, jobs: Sequence[Job]) -> None:
    """Refuse a report that would replace an image, or a sidecar such as a NIfTI's ``.json``."""
    check_spares(path, [file for job in jobs for file in (job.source, job.target)], "--report")
    if path.is_file() and path.suffix.lower() == ".json":
        sources = [job.source.parent.resolve() / job.source.name for job in jobs]
        is_report = not path.stat().st_size or b'"outcome": ' in path.read_bytes()
        if not is_report and sidecars.among({path.resolve()}, sources):
            raise ValueError(
                f"--report {path} would replace an image's sidecar. Choose another name."
            )


def write_report(path: Path, results: Iterable[Result]) -> None:
    """Write one line for each result."""
    with atomic.replacing(path) as file:
        for result in results:
            line = {
                "version": FORMAT_VERSION,
                "file": str(result.job.source),
                "output": str(result.job.target),
                "outcome": result.outcome,
                "noise": result.noise and result.noise.kind,
                "sigma": result.noise and result.noise.sigma,
                "seconds": round(result.seconds, 3),
                "error": result.error,
                "warnings": result.warnings,
            }
            file.write(json.dumps(line).encode() + b"\n")
