"""Denoising a list of files, with reading and writing on threads beside the computing."""

import errno
import itertools
import os
import time
from collections import defaultdict, deque
from collections.abc import Callable, Container, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch

from torch_hosvd.folders import copying, units
from torch_hosvd.folders.jobs import Job
from torch_hosvd.folders.method import Method
from torch_hosvd.folders.pages import Pages, sensor_of
from torch_hosvd.folders.report import Result, explain
from torch_hosvd.folders.screening import Screening, screen
from torch_hosvd.io import ImageFile, atomic, formats, spool
from torch_hosvd.io.files import check_writable, default_format, load, save
from torch_hosvd.io.image import in_float32
from torch_hosvd.io.refusals import NoImage
from torch_hosvd.pipeline.diagnostics import first_warnings
from torch_hosvd.pipeline.frames import Input, Report
from torch_hosvd.pipeline.layout import Layout
from torch_hosvd.pipeline.sensor import PLAIN, Sensor
from torch_hosvd.pipeline.streaming import stream

#: The most samples in a batch, or waiting for one. Larger images fill a GPU by themselves.
BATCH_SAMPLES = 1 << 25
_OVERRIDE = "--denoise-all denoises such data too."


@dataclass
class _Work:
    """The state of one file between reading and writing."""

    job: Job
    image: ImageFile
    sensor: Sensor
    array: Pages | None  # unless it is a single picture, or its pages differ in size
    seconds: float
    screening: Screening
    originals: dict[int, np.ndarray]  # copies of the pages that the screening is about
    warnings: list[str] = field(default_factory=list)
    reports: list[Report] = field(default_factory=list)

    @property
    def samples(self) -> int:
        return sum(page.numel() for page in self.image.pages)


@dataclass
class BatchRun:
    """Read, denoise and write, holding only a few files at a time. A failure affects one file.

    Attributes:
        history: The processing history, for the formats that record one.
        planned: The outputs of all ranks, so that a multi-file set is not reported as incomplete.
        floats: Convert each file to float32 as it is read.
        all_data: Denoise labels, masks and the like too, instead of copying them.
        axes: The user's names for each file's axes.
        sensor: The user's mosaic, no-data and despeckle options, which override the files'.
        on_frame: Called with a stack's job, the number of frames done, and their total.
        finished: Every result so far, with those that an interruption kept from being yielded.
    """

    method: Method
    sigma: float | None = None
    batch_size: int = 1
    overwrite: bool = False
    quality: int | None = None
    max_megapixels: float = 500
    history: str | None = None
    planned: Container[Path] = ()
    floats: bool = False
    all_data: bool = False
    axes: str | None = None
    sensor: Sensor = PLAIN
    on_frame: Callable[[Job, int, int], None] = lambda *_: None
    finished: list[Result] = field(default_factory=list, init=False)
    _warned_of_scale: bool = field(default=False, init=False)
    _disk_full: bool = field(default=False, init=False)

    def run(self, jobs: Sequence[Job]) -> Generator[Result, None, None]:
        """Yield one result for each job as it ends, starting with those already done."""
        atomic.sweep(job.target for job in jobs)
        pending = []
        for job in jobs:
            # Outputs are written atomically, so one that exists is complete.
            if not self.overwrite and (os.path.isfile(job.target) or formats.is_zarr(job.target)):
                yield self._finish(Result(job, "skipped"))
            else:
                pending.append(job)
        workers = min(self.batch_size, 4)
        readers, writers = ThreadPoolExecutor(workers), ThreadPoolExecutor(workers)
        writing: deque[Future[Result]] = deque()
        try:
            for batch in self._batches(_prefetch(readers, self._read, pending, workers)):
                for item in [batch] if isinstance(batch, Result) else self._denoise(batch):
                    if isinstance(item, Result):
                        yield item
                    else:
                        writing.append(writers.submit(self._write, item))
                while writing and (writing[0].done() or len(writing) > self.batch_size):
                    yield writing.popleft().result()
            while writing:
                yield writing.popleft().result()
        finally:
            readers.shutdown(cancel_futures=True)
            writers.shutdown()

    def _read(self, job: Job) -> _Work | Result:
        if self._disk_full:
            return self._finish(Result(job, "failed", error="Not tried, because the disk is full."))
        start = time.perf_counter()
        try:
            with spool.beside(job.target):
                image = load(job.source, self.max_megapixels, self.all_data)
                screening = Screening() if self.all_data else screen(image, job.source)
                if screening.content:
                    return self._copy(job, screening.content, image)
                image = in_float32(image) if self.floats else image
                check_writable(
                    job.target,
                    image,
                    job.format,
                    self.quality,
                    max_megapixels=self.max_megapixels,
                    source_size=job.source.stat().st_size,
                )
                numbers = (
                    range(len(image.pages)) if screening.is_uncertain else screening.label_pages
                )
                originals = {n: spool.copy(image.pages[n].numpy()) for n in numbers}
            sensor, array = sensor_of(image, self.sensor), Pages.of(image, self.axes)
            page = image.pages[len(image.pages) // 2]
        except NoImage as refusal:
            return self._copy(job, refusal.content, None, refusal.has_ancillary)
        except Exception as error:
            return self._failure(job, error)
        work = _Work(
            job=job,
            image=image,
            sensor=sensor,
            array=array,
            seconds=time.perf_counter() - start,
            screening=screening,
            originals=originals,
        )
        if (
            self.sigma
            and not self._warned_of_scale
            and (warning := units.scale_warning(self.sigma, page, sensor))
        ):
            self._warned_of_scale, work.warnings = True, [warning]  # once is enough for a folder
        return work

    def _copy(
        self, job: Job, content: str, image: ImageFile | None, can_denoise: bool = True
    ) -> Result:
        """Pass on a file that is no image: its bytes, or else its values in the format asked for."""
        try:
            if copying.keeps_format(job):
                warnings = copying.copy(job)
            elif image and job.format not in ("jpeg", "avif", "gif"):  # these would change values
                warnings = save(job.target, image, job.format, None, self.planned)
            else:
                raise ValueError(
                    f"It holds {content}, which cannot be converted to that format unchanged. "
                    "Keep its own format."
                )
        except Exception as error:
            return self._write_failure(job, error)
        note = f"It holds {content}, and was copied unchanged." + f" {_OVERRIDE}" * can_denoise
        return self._finish(Result(job, "copied", warnings=(note, *warnings)))

    def _batches(self, items: Iterable[_Work | Result]) -> Iterator[list[_Work] | Result]:
        """Batch files of equal size. If too many are waiting, the oldest batch goes unfilled."""
        waiting: dict[object, list[_Work]] = {}
        for item in items:
            if isinstance(item, Result):
                yield item
                continue
            if item.array:
                yield [item]
                continue
            size = item.image.pages[0].shape, item.image.pages[0].dtype, repr(item.sensor)
            waiting.setdefault(size, []).append(item)
            if sum(len(work.image.pages) for work in waiting[size]) >= self.batch_size:
                yield waiting.pop(size)
            while (
                len(waiting) > 4
                or sum(w.samples for b in waiting.values() for w in b) > BATCH_SAMPLES
            ):
                yield waiting.pop(next(iter(waiting)))
        yield from waiting.values()

    def _denoise(self, batch: list[_Work]) -> Sequence[_Work | Result]:
        start, first = time.perf_counter(), batch[0]
        pages = [page for work in batch for page in work.image.pages]
        try:
            if first.array:
                first.reports = self._stack(first.array, first)
            else:
                done = iter(self._pages(pages, first.sensor))
                for work in batch:
                    pairs = itertools.islice(done, len(work.image.pages))
                    work.image.pages, work.reports = map(list, zip(*pairs, strict=True))
        except Exception as error:
            if len(batch) == 1:
                return [self._failure(first.job, error)]
        else:
            for work in batch:
                work.seconds += (time.perf_counter() - start) * len(work.image.pages) / len(pages)
            return batch
        return [item for work in batch for item in self._denoise([work])]  # find the culprit

    def _stack(self, array: Pages, work: _Work) -> list[Report]:
        """Denoise a file's pages in place, a window at a time."""
        method = partial(self.method, sensor=work.sensor)
        layout, reports = Layout.of(array, array.axes), []
        for window_reports in stream(
            method, Input(array, self.sigma), layout, array, batch_size=self.batch_size
        ):
            reports += window_reports
            self.on_frame(work.job, len(reports), layout.size("TZB"))
        return reports

    def _pages(
        self, pages: list[torch.Tensor], sensor: Sensor
    ) -> list[tuple[torch.Tensor, Report]]:
        by_size = defaultdict(list)
        for index, page in enumerate(pages):
            by_size[page.shape, page.dtype].append(index)
        done: dict[int, tuple[torch.Tensor, Report]] = {}
        for (shape, _), indices in by_size.items():
            step = max(1, min(self.batch_size, BATCH_SAMPLES // shape.numel()))
            for chosen in (indices[i : i + step] for i in range(0, len(indices), step)):
                stack = (
                    torch.stack([pages[i] for i in chosen]) if step > 1 else pages[chosen[0]][None]
                )
                results, reports = self.method(Input(stack, self.sigma), sensor)
                done.update(zip(chosen, zip(results, reports, strict=True), strict=True))
        return [done[index] for index in range(len(pages))]

    def _write(self, work: _Work) -> Result:
        start, job = time.perf_counter(), work.job
        try:
            image, format = work.image, job.format or default_format(work.image)
            work.warnings += _protect_labels(work)
            if (names := image._metadata.ancillary) and format == image.format:
                work.warnings.append(
                    f"Copied unchanged, as no images: {', '.join(names)}. {_OVERRIDE}"
                )
            with spool.beside(job.target):
                work.warnings += save(
                    job.target, image, format, self.quality, self.planned, self.history
                )
        except Exception as error:
            return self._write_failure(job, error)
        finally:
            work.image.pages.clear()  # now, and not once the next file is done
        seconds = work.seconds + time.perf_counter() - start
        noise = sorted(work.reports)[len(work.reports) // 2]
        warnings = (*first_warnings(work.reports, "Page", 1), *work.warnings)
        return self._finish(Result(job, "denoised", noise, seconds, warnings=warnings))

    def _write_failure(self, job: Job, error: Exception) -> Result:
        self._disk_full |= getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
        return self._failure(job, error)

    def _failure(self, job: Job, error: Exception) -> Result:
        return self._finish(Result(job, "failed", error=explain(error, job.source)))

    def _finish(self, result: Result) -> Result:
        self.finished.append(result)
        return result


def _protect_labels(work: _Work) -> list[str]:
    """Restore the pages that are labels, and warn if what may be labels has changed."""
    pages = work.image.pages
    if numbers := work.screening.label_pages:
        for number in numbers:
            pages[number] = torch.from_numpy(work.originals[number])
        listed = ", ".join(str(number + 1) for number in numbers[:5]) + ", ..." * (len(numbers) > 5)
        return [f"Copied unchanged, as labels or masks: page {listed}. {_OVERRIDE}"]
    if any(
        not np.array_equal(pages[number].numpy(), spool.loaded(original), equal_nan=True)
        for number, original in work.originals.items()
    ):
        return [
            "It was denoised, but its flat regions may be labels or a mask. If they are, use the "
            'original, or put "mask" or "labels" in its name to have it copied.'
        ]
    return []


def _prefetch(
    pool: ThreadPoolExecutor, read: Callable[[Job], _Work | Result], jobs: Iterable[Job], depth: int
) -> Iterator[_Work | Result]:
    """As ``pool.map``, but no more than ``depth`` jobs ahead of the consumer."""
    pending: deque[Future[_Work | Result]] = deque()
    for job in jobs:
        pending.append(pool.submit(read, job))
        if len(pending) > depth:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()
