"""Stopping in good order when Slurm, Kubernetes or Docker asks, or the terminal closes."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stopped(BaseException):
    """What ``KeyboardInterrupt`` is to Ctrl-C."""

    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


@contextmanager
def stoppable() -> Iterator[None]:
    """Raise :class:`Stopped` on the first signal, and ignore those that would break the tidying up."""
    is_main = threading.current_thread() is threading.main_thread()
    # A signal that is ignored already, as SIGHUP is under nohup, stays so.
    ours = [n for n in _STOPS if is_main and signal.getsignal(n) == signal.SIG_DFL]

    def stop(number: int, _: object) -> None:
        for each in ours:
            signal.signal(each, signal.SIG_IGN)
        raise Stopped(number)

    for number in ours:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in ours:
            signal.signal(number, signal.SIG_DFL)
