"""One run of ``denoise``: its progress, its summary and its report, however it ends."""

from collections import Counter
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from torch_hosvd.cli.progress import Progress
from torch_hosvd.cli.signals import stoppable
from torch_hosvd.cli.streams import Streams
from torch_hosvd.cli.terminal import complain, say
from torch_hosvd.folders import series
from torch_hosvd.folders.jobs import Job
from torch_hosvd.folders.report import Result, write_report
from torch_hosvd.io.atomic import sweep

if TYPE_CHECKING:
    from torch_hosvd.folders.batch import BatchRun
    from torch_hosvd.folders.ranks import Ranks


@dataclass
class Run:
    """A batch run with its reporting. ``others`` counts the files that are not images."""

    pipeline: "BatchRun"
    streams: Streams
    report: Path | None
    others: int
    quiet: bool

    def do(self, jobs: list[Job]) -> bool:
        """Do this rank's share of the jobs, and return whether the process succeeds."""
        from torch_hosvd.folders.ranks import joined

        with joined() as ranks:
            results = self.pipeline.finished
            if ranks.rank > 0:
                rank_jobs = self._share(ranks, [])
                with stoppable():
                    self._denoise(rank_jobs, bar=False)
                ranks.gather(results)
                return True  # torchrun ends every rank once one fails, so only the first may
            sweep(filter(None, [self.report]))
            self._record([])  # a report that cannot be written fails before the work
            try:
                with stoppable():
                    try:
                        self._denoise(self._share(ranks, jobs), bar=ranks.count == 1)
                        self._record(results)
                    except BaseException:  # even a signal that falls in the report's own writing
                        self._record(results)
                        raise
                if ranks.count > 1:  # Python handles no signal in this wait, so one must kill it
                    self._record(results := ranks.gather(results))
            finally:
                self._summarise(results)
        return not any(result.error for result in results)

    def _share(self, ranks: "Ranks", jobs: list[Job]) -> list[Job]:
        """This rank's part of the first rank's jobs. A series goes to one rank."""
        jobs = series.marked(jobs, self.pipeline.is_done, self.pipeline.max_megapixels)
        return [job for group in ranks.share(series.grouped(jobs)) for job in group]

    def _denoise(self, jobs: list[Job], bar: bool) -> None:
        progress = Progress("Denoising", len(jobs), quiet=self.quiet, bar=bar)

        def on_frame(job: Job, done: int, frames: int, planes: str) -> None:
            name = ", ".join(filter(None, [str(self.streams.shown(job.source)), planes]))
            progress.show_detail(f"{name}: frame {done} of {frames}")

        self.pipeline.on_frame = on_frame
        with progress, closing(self.pipeline.run(jobs)) as results:
            for result in results:
                shown = self._as_typed(result)
                for warning in result.warnings:
                    complain(f"{shown.job.source}: {warning}", "warning")
                if result.outcome == "skipped":
                    progress.skip()
                elif result.outcome == "failed":
                    progress.advance(f"{shown.job.source}: failed")
                else:
                    note = f"{result.noise}, {result.seconds:.2f} s" if result.noise else "copied"
                    progress.advance(f"{shown.job.source}: {note}")
                    self.streams.send(result.job.target)

    def _as_typed(self, result: Result) -> Result:
        source, target = map(self.streams.shown, (result.job.source, result.job.target))
        return replace(result, job=Job(source, target))

    def _sorted(self, results: list[Result]) -> list[Result]:
        return sorted(map(self._as_typed, results), key=lambda result: result.job.source)

    def _record(self, results: list[Result]) -> None:
        if self.report:
            write_report(self.report, self._sorted(results))

    def _summarise(self, results: list[Result]) -> None:
        for result in self._sorted([result for result in results if result.error]):
            complain(f"{result.job.source}: {result.error}")
        counts = Counter[str](result.outcome for result in results)
        summary = "{denoised} denoised, {skipped} skipped, {failed} failed.".format_map(counts)
        if counts["copied"]:
            summary += f" Copied unchanged, as no images: {counts['copied']}."
        if counts["skipped"]:
            summary += " Skipped outputs exist already; --overwrite replaces them."
        if self.others:
            summary += f" Other files, left alone: {self.others}."
        if not self.quiet:
            say(summary, error=self.streams.takes_stdout)
