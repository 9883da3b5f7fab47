"""Text for the terminal. File names pass through here, so nothing is taken as markup."""

import logging
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


def plain(text: object) -> str:
    """One line, with control characters and undecodable bytes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def say(text: object, *, error: bool = False) -> None:
    """Print one line on standard output, or on standard error."""
    stream = sys.stderr if error else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    stream.write(plain(text).encode(encoding, "backslashreplace").decode(encoding) + "\n")
    stream.flush()


def complain(message: object, kind: str = "error") -> None:
    """Print an error or a warning as one line on standard error."""
    say(f"{kind}: {' '.join(line.strip() for line in str(message).splitlines())}", error=True)


@contextmanager
def notices() -> Iterator[None]:
    """On a terminal, print each of the package's log messages once. They explain long waits."""
    if not sys.stderr.isatty():
        yield
        return
    printed, logger = set[str](), logging.getLogger("torch_hosvd")

    class Notices(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if record.getMessage() not in printed:
                printed.add(record.getMessage())
                say(record.getMessage(), error=True)

    handler, level = Notices(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows in columns: the first flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        say("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]))
