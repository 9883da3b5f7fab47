"""Graceful shutdown on SIGTERM, as job schedulers send it, and on SIGHUP."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


class Stopped(BaseException):
    """Raised on a stop signal, as ``KeyboardInterrupt`` is on Ctrl-C."""

    def __init__(self, number: int) -> None:
        self.exit_code = 128 + number


@contextmanager
def stoppable() -> Iterator[None]:
    """Raise :class:`Stopped` on the first signal, and ignore later ones during the clean-up."""
    is_main = threading.current_thread() is threading.main_thread()
    # A signal that is ignored already, as SIGHUP is under nohup, stays so.
    handled = [n for n in _STOP_SIGNALS if is_main and signal.getsignal(n) == signal.SIG_DFL]

    def stop(number: int, _: object) -> None:
        for each in handled:
            signal.signal(each, signal.SIG_IGN)
        raise Stopped(number)

    for number in handled:
        signal.signal(number, stop)
    try:
        yield
    finally:
        for number in handled:
            signal.signal(number, signal.SIG_DFL)
