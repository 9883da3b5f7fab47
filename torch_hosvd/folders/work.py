"""The state of one file between reading and writing."""

from dataclasses import dataclass, field

import numpy as np
import torch

from torch_hosvd.folders.jobs import Job
from torch_hosvd.folders.screening import Screening
from torch_hosvd.folders.stacks.stack import Stack
from torch_hosvd.io import ImageFile, spool
from torch_hosvd.pipeline.diagnostics import first_warnings
from torch_hosvd.pipeline.frames import Report
from torch_hosvd.pipeline.sensor import Sensor

OVERRIDE = "--denoise-all denoises such data too."


@dataclass
class Work:
    """A file that has been read, and what its line in the report is to say.

    Attributes:
        is_pending: False for a finished file that is only read for the sake of its series.
    """

    job: Job
    image: ImageFile
    sensor: Sensor
    screening: Screening
    is_pending: bool = True
    seconds: float = 0.0
    warnings: list[str] = field(default_factory=list)
    _reports: list[Report] = field(default_factory=list, init=False)
    _diagnosed: set[str] = field(default_factory=set, init=False)
    _originals: dict[int, np.ndarray] = field(init=False)  # of the pages that may be labels

    def __post_init__(self) -> None:
        pages, screening = self.image.pages, self.screening
        numbers = range(len(pages)) if screening.is_uncertain else screening.label_pages
        self._originals = {number: spool.copy(pages[number].numpy()) for number in numbers}

    @property
    def samples(self) -> int:
        """Those of all its pages."""
        return sum(page.numel() for page in self.image.pages)

    @property
    def noise(self) -> Report:
        """That of its median page."""
        return _median(self._reports)

    def add_reports(self, reports: list[Report]) -> None:
        """Take the reports on pages that were denoised one by one."""
        self._reports += reports
        self.warnings += first_warnings(reports, "Page", 1)

    def add_stack_reports(
        self, reports: list[Report], stack: Stack, index: int, sigma: float | None, warn: bool
    ) -> None:
        """Take those on a stack, to which this is file ``index``, and which was given ``sigma``.

        The noise is recorded in the units of ``--sigma``, and of a YUV video only that of its luma.
        """
        if stack.planes != "chroma":
            noise = _median(reports)
            sigma = noise.sigma / stack.files[index] if sigma is None else sigma
            self._reports.append(noise._replace(sigma=sigma))
        name = "In its series, slice" if len(stack.files) > 1 else f"{stack.planes} page"
        warnings = first_warnings(reports, name.strip().capitalize(), 1)
        if warn and warnings and stack.planes not in self._diagnosed:  # once for both fields
            self._diagnosed.add(stack.planes)
            self.warnings += warnings

    def protect_labels(self) -> list[str]:
        """Restore the pages that are labels, and warn if what may be labels has changed."""
        pages = self.image.pages
        if numbers := self.screening.label_pages:
            for number in numbers:
                pages[number] = torch.from_numpy(self._originals[number])
            listed = ", ".join(str(n + 1) for n in numbers[:5]) + ", ..." * (len(numbers) > 5)
            return [f"Copied unchanged, as labels or masks: page {listed}. {OVERRIDE}"]
        if any(
            not np.array_equal(pages[number].numpy(), spool.loaded(original), equal_nan=True)
            for number, original in self._originals.items()
        ):
            return [
                "It was denoised, but its flat regions may be labels or a mask. If they are, use the "
                'original, or put "mask" or "labels" in its name to have it copied.'
            ]
        return []


def _median(reports: list[Report]) -> Report:
    return sorted(reports)[len(reports) // 2]
