"""Work on a background thread, of which only the newest request counts."""

import contextlib
from collections.abc import Callable, Iterable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import Any

from qtpy.QtCore import QCoreApplication, QObject, Signal

#: It is given a function to call with the share that is done, which raises when the job is to stop.
Job = Callable[[Callable[[float], None]], Iterable[Any]]


class Worker(QObject):
    """Runs one job at a time. Its public signals arrive on the main thread.

    napari's own workers change the global state of ``warnings``, and so cannot run side by side.
    """

    yielded = Signal(object)
    progressed = Signal(float)
    failed = Signal(str)
    finished = Signal()
    _reported = Signal(int, str, tuple)

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        self.is_busy = False
        self._executor = ThreadPoolExecutor(1, "torch-hosvd")
        self._newest = self._oldest_heard = 0
        self._reported.connect(self._deliver)
        QCoreApplication.instance().aboutToQuit.connect(self.cancel)

    def start(self, job: Job) -> None:
        """Run a job next. The present one stops when it reports progress; until then it may yield."""
        self._newest += 1
        self.is_busy = True
        self._executor.submit(self._run, self._newest, job)

    def cancel(self) -> None:
        """Stop all jobs, and pass on nothing more of them."""
        self._oldest_heard = self._newest = self._newest + 1
        self.is_busy = False

    def _run(self, number: int, job: Job) -> None:
        def report(signal: str, *arguments: object) -> None:
            try:
                self._reported.emit(number, signal, arguments)
            except RuntimeError as error:  # Qt has deleted this object with its window
                raise CancelledError from error

        def progress(share: float) -> None:
            if number != self._newest:
                raise CancelledError
            report("progressed", share)

        with contextlib.suppress(CancelledError):
            try:
                progress(0.0)
                for result in job(progress):
                    report("yielded", result)
            except CancelledError:
                raise
            except Exception as error:
                is_explained = isinstance(error, ValueError | TypeError)
                report("failed", str(error) if is_explained else f"{type(error).__name__}: {error}")
            report("finished")

    def _deliver(self, number: int, signal: str, arguments: tuple[Any, ...]) -> None:
        if number == self._newest or (signal == "yielded" and number >= self._oldest_heard):
            self.is_busy = self.is_busy and signal != "finished"
            getattr(self, signal).emit(*arguments)
