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
from typing import NamedTuple, TypeVar

import torch

from torch_hosvd.folders import copying, series, units
from torch_hosvd.folders.jobs import Job
from torch_hosvd.folders.method import Method
from torch_hosvd.folders.report import Result, explain
from torch_hosvd.folders.screening import Screening, screen
from torch_hosvd.folders.stacks import finding, video
from torch_hosvd.folders.stacks.pages import sensor_of
from torch_hosvd.folders.stacks.stack import Stack
from torch_hosvd.folders.work import OVERRIDE, Work
from torch_hosvd.io import ImageFile, atomic, formats, spool
from torch_hosvd.io.files import check_writable, default_format, in_rgb, load, save
from torch_hosvd.io.image import in_float32
from torch_hosvd.io.refusals import NoImage
from torch_hosvd.pipeline.frames import Input, Report
from torch_hosvd.pipeline.layout import Layout
from torch_hosvd.pipeline.sensor import PLAIN, Sensor
from torch_hosvd.pipeline.streaming import stream

T = TypeVar("T")
#: The most samples in a batch, or waiting for one. Larger images fill a GPU by themselves.
BATCH_SAMPLES = 1 << 25


class _Stacked(NamedTuple):
    """Stacks, and the files by whose indices they name those that hold their pages."""

    stacks: list[Stack]
    files: dict[int, Work]


class _ScreenedOut(NoImage):
    """A file that was read, and then judged to hold no image."""

    def __init__(self, content: str, image: ImageFile) -> None:
        super().__init__(content, has_ancillary=True)
        self.image = image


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
        on_frame: Called with a stack's job, the number of frames done, their total, and its planes.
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
    on_frame: Callable[[Job, int, int, str], None] = lambda *_: None
    finished: list[Result] = field(default_factory=list, init=False)
    _warned_of_scale: bool = field(default=False, init=False)
    _disk_full: bool = field(default=False, init=False)

    def is_done(self, job: Job) -> bool:
        """Whether a job is skipped. Outputs are written atomically, so one that exists is complete."""
        return not self.overwrite and (os.path.isfile(job.target) or formats.is_zarr(job.target))

    def run(self, jobs: Sequence[Job]) -> Generator[Result, None, None]:
        """Yield one result for each job as it ends, starting with those already done."""
        atomic.sweep(job.target for job in jobs)
        pending = set()
        for job in jobs:
            if self.is_done(job):
                yield self._finish(Result(job, "skipped"))
            else:
                pending.add(job)
        groups = [group for group in series.grouped(jobs) if pending.intersection(group)]
        workers = min(self.batch_size, 4)
        readers, writers = ThreadPoolExecutor(workers), ThreadPoolExecutor(workers)
        writing: deque[Future[Result]] = deque()
        try:
            items = _prefetch(readers, partial(self._read, pending), groups, workers)
            for item in self._denoised(self._batches(items)):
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

    def _read(self, pending: Container[Job], jobs: list[Job]) -> list[Work | _Stacked | Result]:
        """Read one file, or a series. Its finished files are read too, so that the rest match them."""
        files, results = list[Work](), dict[Job, Result]()
        try:
            if self._disk_full:
                raise OSError("Not tried, because the disk is full.")
            with spool.beside(jobs[0].target):
                for job in jobs:
                    try:
                        files.append(self._load(job, job in pending))
                    except Exception as error:
                        if isinstance(error, MemoryError) or _is_disk_full(error):
                            raise  # no fault of this file, and the others' results depend on it
                        if job in pending:
                            results[job] = self._pass_over(job, error)
            return [*results.values(), *self._arrange(files)]
        except Exception as error:
            remaining = [job for job in jobs if job in pending and job not in results]
            return [*results.values(), *(self._failure(job, error) for job in remaining)]

    def _load(self, job: Job, is_pending: bool) -> Work:
        start = time.perf_counter()
        image = load(
            job.source, self.max_megapixels, self.all_data, not video.needs_rgb(self.sensor)
        )
        if (yuv := image._metadata.yuv) and not self.method.takes_yuv(yuv.title):
            image = in_rgb(image)
        screening = Screening() if self.all_data else screen(image, job.source)
        if screening.content:
            raise _ScreenedOut(screening.content, image)
        image = in_float32(image) if self.floats else image
        check_writable(
            job.target,
            image,
            job.format,
            self.quality,
            max_megapixels=self.max_megapixels,
            source_size=job.source.stat().st_size,
        )
        work = Work(job, image, sensor_of(image, self.sensor), screening, is_pending)
        if self.sigma and is_pending and not self._warned_of_scale:  # once is enough for a folder
            pages = in_rgb(image, frame=len(image.pages) // 4).pages
            if warning := units.scale_warning(self.sigma, pages[len(pages) // 2], work.sensor):
                self._warned_of_scale, work.warnings = True, [warning]
        work.seconds = time.perf_counter() - start
        return work

    def _arrange(self, files: list[Work]) -> list[Work | _Stacked]:
        """The stacks that pending files are part of, and then the pending files that are in none."""
        if not files:
            return []
        stacks = finding.stacks_of([work.image for work in files], self.axes, self.sensor)
        stacked = {index: files[index] for stack in stacks for index in stack.files}
        needed = [stack for stack in stacks if any(files[i].is_pending for i in stack.files)]
        alone = [work for i, work in enumerate(files) if work.is_pending and i not in stacked]
        return [*[_Stacked(needed, stacked)] * bool(needed), *alone]

    def _pass_over(self, job: Job, error: Exception) -> Result:
        """The outcome of a file that is not denoised."""
        if not isinstance(error, NoImage):
            return self._failure(job, error)
        image = error.image if isinstance(error, _ScreenedOut) else None
        return self._copy(job, error.content, image, error.has_ancillary)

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
        note = f"It holds {content}, and was copied unchanged." + f" {OVERRIDE}" * can_denoise
        return self._finish(Result(job, "copied", warnings=(note, *warnings)))

    def _batches(
        self, items: Iterable[Work | _Stacked | Result]
    ) -> Iterator[list[Work] | _Stacked | Result]:
        """Batch files of equal size. If too many are waiting, the oldest batch goes unfilled."""
        waiting: dict[object, list[Work]] = {}
        for item in items:
            if not isinstance(item, Work):
                yield item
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

    def _denoised(
        self, batches: Iterable[list[Work] | _Stacked | Result]
    ) -> Iterator[Work | Result]:
        """Each file once it is ready to be written, or else its outcome."""
        for batch in batches:
            if isinstance(batch, Result):
                yield batch
            elif isinstance(batch, _Stacked):
                yield from self._denoise_stacks(*batch)
            else:
                yield from self._denoise_batch(batch)

    def _denoise_batch(self, batch: list[Work]) -> Sequence[Work | Result]:
        start, first = time.perf_counter(), batch[0]
        pages = [page for work in batch for page in work.image.pages]
        try:
            done = iter(self._pages(pages, first.sensor))
        except Exception as error:
            if len(batch) == 1:
                return [self._failure(first.job, error)]
        else:
            for work in batch:
                pairs = itertools.islice(done, len(work.image.pages))
                work.image.pages, reports = map(list, zip(*pairs, strict=True))
                work.add_reports(reports)
                work.seconds += (time.perf_counter() - start) * len(reports) / len(pages)
            return batch
        return [item for work in batch for item in self._denoise_batch([work])]  # find the culprit

    def _denoise_stacks(self, stacks: list[Stack], files: dict[int, Work]) -> list[Work | Result]:
        """Denoise the files' pages in place. A stack that fails takes its files with it."""
        errors: dict[int, Exception] = {}
        for stack in stacks:
            indices = [i for i in sorted(stack.files) if files[i].is_pending and i not in errors]
            if not indices:
                continue
            start = time.perf_counter()
            try:
                reports = self._stream(stack, files[indices[0]].job)
            except Exception as error:
                errors |= dict.fromkeys(indices, error)
                continue
            for index in indices:
                files[index].seconds += (time.perf_counter() - start) / len(indices)
                files[index].add_stack_reports(
                    reports, stack, index, self.sigma, index == indices[0]
                )
        return [
            self._failure(work.job, errors[index]) if index in errors else work
            for index, work in sorted(files.items())
            if work.is_pending
        ]

    def _stream(self, stack: Stack, job: Job) -> list[Report]:
        """Denoise a stack a window at a time."""
        method = self.method.for_planes(stack.planes) if stack.planes else self.method
        array, sigma = stack.array, None if self.sigma is None else self.sigma * stack.sigma_scale
        layout, reports = Layout.of(array, array.axes), []
        for window_reports in stream(
            partial(method, sensor=stack.sensor),
            Input(array, sigma),
            layout,
            array,
            batch_size=self.batch_size,
            subsampling=stack.step[0] * stack.step[1],
        ):
            reports += window_reports
            self.on_frame(job, len(reports), layout.size("TZB"), stack.planes)
        for copy, original in stack.copies:
            copy.copy_(original)
            spool.release()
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

    def _write(self, work: Work) -> Result:
        start, job = time.perf_counter(), work.job
        try:
            image, format = work.image, job.format or default_format(work.image)
            work.warnings += work.protect_labels()
            if (names := image._metadata.ancillary) and format == image.format:
                work.warnings.append(
                    f"Copied unchanged, as no images: {', '.join(names)}. {OVERRIDE}"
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
        return self._finish(
            Result(job, "denoised", work.noise, seconds, warnings=(*work.warnings,))
        )

    def _write_failure(self, job: Job, error: Exception) -> Result:
        self._disk_full |= _is_disk_full(error)
        return self._failure(job, error)

    def _failure(self, job: Job, error: Exception) -> Result:
        return self._finish(Result(job, "failed", error=explain(error, job.source)))

    def _finish(self, result: Result) -> Result:
        self.finished.append(result)
        return result


def _is_disk_full(error: Exception) -> bool:
    return getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)


def _prefetch(
    pool: ThreadPoolExecutor,
    read: Callable[[list[Job]], list[T]],
    groups: Iterable[list[Job]],
    depth: int,
) -> Iterator[T]:
    """Chain the lists of ``pool.map``, but no more than ``depth`` groups ahead of the consumer."""
    pending: deque[Future[list[T]]] = deque()
    for jobs in groups:
        pending.append(pool.submit(read, jobs))
        if len(pending) > depth:
            yield from pending.popleft().result()
    while pending:
        yield from pending.popleft().result()
