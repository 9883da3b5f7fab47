"""Denoising a list of files, with reading and writing on threads beside the computing."""

import errno
import os
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field

import torch

from torch_hosvd.api import NoiseSummary
from torch_hosvd.folders.jobs import Job
from torch_hosvd.folders.method import Method
from torch_hosvd.folders.report import Result, explain
from torch_hosvd.io import ImageFile, atomic, read_image, write_image
from torch_hosvd.io.files import check_writable

#: The most samples in a batch, or waiting for one. Larger images fill a GPU by themselves.
BATCH_SAMPLES = 1 << 25


@dataclass
class _Work:
    """A file on its way through."""

    job: Job
    image: ImageFile
    seconds: float
    found: list[NoiseSummary] = field(default_factory=list)

    @property
    def samples(self) -> int:
        return sum(page.numel() for page in self.image.pages)


@dataclass
class Pipeline:
    """Read, denoise and write, holding only a few files at a time. A failure is a file's own."""

    method: Method
    sigma: float | None = None
    batch_size: int = 1
    overwrite: bool = False
    quality: int = 95
    max_megapixels: float = 500
    _disk_full: bool = field(default=False, init=False)

    def run(self, jobs: Sequence[Job]) -> Iterator[Result]:
        """Yield one result for each job as it ends, starting with those already done."""
        atomic.sweep(job.target for job in jobs)
        left = []
        for job in jobs:
            if not self.overwrite and os.path.isfile(job.target):  # only a whole file gets its name
                yield Result(job, "skipped")
            else:
                left.append(job)
        workers = min(self.batch_size, 4)
        readers, writers = ThreadPoolExecutor(workers), ThreadPoolExecutor(workers)
        writing: deque[Future[Result]] = deque()
        try:
            for batch in self._batches(_ahead(readers, self._read, left, workers)):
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
            return Result(job, "failed", error="Not tried, because the disk is full.")
        start = time.perf_counter()
        try:
            image = read_image(job.source, max_megapixels=self.max_megapixels)
            check_writable(image, job.format)
        except Exception as error:
            return _failure(job, error)
        return _Work(job, image, time.perf_counter() - start)

    def _batches(self, items: Iterable[_Work | Result]) -> Iterator[list[_Work] | Result]:
        """Gather files of one size. When too many wait, the size that waited longest goes."""
        waiting: dict[object, list[_Work]] = {}
        for item in items:
            if isinstance(item, Result):
                yield item
                continue
            size = item.image.pages[0].shape, item.image.pages[0].dtype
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
        start = time.perf_counter()
        try:
            done = self._pages([page for work in batch for page in work.image.pages])
        except Exception as error:
            if len(batch) == 1:
                return [_failure(batch[0].job, error)]
        else:
            share = (time.perf_counter() - start) / len(done)
            for work in batch:
                count = len(work.image.pages)
                work.image.pages = [page for page, _ in done[:count]]
                work.found = [noise for _, noise in done[:count]]
                work.seconds += share * count
                del done[:count]
            return batch
        return [item for work in batch for item in self._denoise([work])]  # find the culprit

    def _pages(self, pages: list[torch.Tensor]) -> list[tuple[torch.Tensor, NoiseSummary]]:
        by_size = defaultdict(list)
        for index, page in enumerate(pages):
            by_size[page.shape, page.dtype].append(index)
        done: dict[int, tuple[torch.Tensor, NoiseSummary]] = {}
        for (shape, _), indices in by_size.items():
            step = max(1, min(self.batch_size, BATCH_SAMPLES // shape.numel()))
            for chosen in (indices[i : i + step] for i in range(0, len(indices), step)):
                stack = (
                    torch.stack([pages[i] for i in chosen]) if step > 1 else pages[chosen[0]][None]
                )
                results, found = self.method(stack, self.sigma)
                done.update(zip(chosen, zip(results, found, strict=True), strict=True))
        return [done[index] for index in range(len(pages))]

    def _write(self, work: _Work) -> Result:
        start, job = time.perf_counter(), work.job
        try:
            format = job.format or work.image.format
            write_image(job.target, work.image, format=format, quality=self.quality)
        except Exception as error:
            self._disk_full |= getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            return _failure(job, error)
        finally:
            work.image.pages.clear()  # now, and not once the next file is done
        seconds = work.seconds + time.perf_counter() - start
        return Result(job, "denoised", sorted(work.found)[len(work.found) // 2], seconds)


def _failure(job: Job, error: Exception) -> Result:
    return Result(job, "failed", error=explain(error, job.source))


def _ahead(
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
