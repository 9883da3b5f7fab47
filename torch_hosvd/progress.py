"""How far a call has got, for ``denoise(progress=...)``.

A loop shares the part of the work that it runs in equally among its items, and loops nest.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

import torch

T = TypeVar("T")


@dataclass
class _Progress:
    """The share of the work that is done, and where the part that is under way starts and ends."""

    callback: Callable[[float], object]
    done: float = 0.0
    start: float = 0.0
    end: float = 1.0

    def reach(self, share: float) -> None:
        self.done = max(self.done, share)  # a second loop in one part goes over it again
        self.callback(self.done)


_current: ContextVar[_Progress | None] = ContextVar("progress", default=None)


@contextmanager
def reported_to(callback: Callable[[float], object] | None) -> Iterator[None]:
    """Call back with shares that rise from 0 to 1, on this thread, while the block runs."""
    if not (callback is None or callable(callback)):
        raise TypeError(f"progress={callback!r} must be a function of the share that is done.")
    progress = None if callback is None else _Progress(callback)
    token = _current.set(progress)
    try:
        if progress:
            progress.reach(0.0)
        yield
        if progress:
            progress.reach(1.0)
    finally:
        _current.reset(token)


def each(items: Sequence[T]) -> Iterator[T]:
    """Go through the items, and report before each of them."""
    if torch.compiler.is_compiling() or (progress := _current.get()) is None:
        yield from items
        return
    start, end = progress.start, progress.end
    try:
        for index, item in enumerate(items):
            progress.start, progress.end = (
                start + (end - start) * i / len(items) for i in (index, index + 1)
            )
            progress.reach(progress.start)
            yield item
    finally:
        progress.start, progress.end = start, end
