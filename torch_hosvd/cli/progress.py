"""Progress on standard error: a bar with the time left on a terminal, plain lines in a log."""

import sys
import time
from contextlib import ExitStack
from datetime import timedelta
from typing import TYPE_CHECKING, Self

from torch_hosvd.cli.terminal import notices, plain, say

if TYPE_CHECKING:
    from rich.progress import Progress as Bar

DETAIL_INTERVAL = 2  # seconds


class Progress:
    """A context that counts ``total`` steps. Lines printed meanwhile appear above the bar.

    Args:
        title: What is being done.
        total: The number of steps, if it is known yet.
        quiet: Show nothing.
        bar: Allow a bar. Processes that share a terminal cannot each have one.
    """

    def __init__(
        self, title: str, total: int | None = None, *, quiet: bool = False, bar: bool = True
    ) -> None:
        self._total, self._done, self._quiet = total, 0, quiet
        self._start: tuple[float, int] | None = None  # the time and count at the first step
        self._bar = _bar(title, total) if bar and not quiet and sys.stderr.isatty() else None
        self._open, self._last_detail = ExitStack(), time.monotonic()

    def __enter__(self) -> Self:
        if not self._quiet:
            self._open.enter_context(notices())
        if self._bar:
            self._open.enter_context(self._bar)
        return self

    def __exit__(self, *_: object) -> None:
        self._open.close()

    def advance(self, note: str = "") -> None:
        """Count one step."""
        self.update(self._done + 1, note=note)

    def show_detail(self, note: str) -> None:
        """Show the progress within a step. A log gets a line at most every few seconds."""
        if self._bar:
            self._bar.update(self._bar.task_ids[0], note=plain(note))
        elif not self._quiet and time.monotonic() - self._last_detail > DETAIL_INTERVAL:
            self._last_detail = time.monotonic()
            say(note, error=True)

    def skip(self) -> None:
        """Drop one step that needs no work, so that it does not shorten the time left."""
        self._total = self._total and self._total - 1
        if self._bar:
            self._bar.update(self._bar.task_ids[0], total=self._total)

    def update(self, done: int, total: int | None = None, note: str = "") -> None:
        """Set the number of steps done, and perhaps of all steps. In a log, this is one line."""
        self._done, self._total = done, total or self._total
        if self._bar:
            task = self._bar.task_ids[0]
            self._bar.update(task, completed=done, total=self._total, note=plain(note))
        if self._quiet or self._bar:
            return
        began, before = self._start = self._start or (time.monotonic(), done)
        left = ""
        if self._total and before < done < self._total:
            seconds = (time.monotonic() - began) * (self._total - done) / (done - before)
            left = f", {timedelta(seconds=round(seconds))} left"
        say(f"[{done}/{self._total or '?'}{left}] {note}", error=True)


def _bar(title: str, total: int | None) -> "Bar":
    from rich import progress as bars  # only a terminal needs it
    from rich.console import Console

    bar = bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(),
        bars.TextColumn("left  {task.fields[note]}", markup=False),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=sys.stdout.isatty(),
        speed_estimate_period=3600,
        refresh_per_second=2,
    )
    bar.add_task(title, total=total, note="")
    return bar
