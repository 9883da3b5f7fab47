"""Running the CPU kernels on torch's OpenMP threads.

After each torch operation these threads spin for milliseconds, and would take the cores from a separate
pool. Giving them the work avoids that, and also starts it sooner.
"""

import ctypes
import functools
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_PROCESS = os.getpid()  # OpenMP's threads do not survive a fork
_SOFT_PAUSE = 1  # omp_pause_soft, which keeps the settings
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def share(work: Callable[[Iterator[int]], None], jobs: Sequence[int]) -> None:
    """Call ``work`` on up to ``torch.get_num_threads()`` threads, whose iterators share the ``jobs``."""
    count = min(torch.get_num_threads(), len(jobs))
    if count <= 1:
        return work(iter(jobs))
    waiting = deque(jobs)  # unlike an iterator, it is safe to share without the GIL
    errors: list[BaseException] = []

    def taken() -> Iterator[int]:
        while True:
            try:
                job = waiting.popleft()
            except IndexError:
                return
            yield job

    def task(_: object) -> None:
        try:
            work(taken())
        except BaseException as error:  # an interrupt too, which C could not pass on
            errors.append(error)
            waiting.clear()

    if os.getpid() == _PROCESS and (parallel := _openmp()):
        parallel(_Task(task), None, count, 0)
    else:
        with ThreadPoolExecutor(count) as pool:
            pool.map(task, range(count))
    if errors:
        raise errors.pop(0)
    return None


def _openmp() -> Any:
    """The function that runs a task on each thread, if torch's OpenMP library has it."""
    return _function("GOMP_parallel", _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)


@functools.cache
def _function(name: str, *argument_types: Any) -> Any:
    try:
        function = getattr(ctypes.CDLL(torch._C.__file__), name)
    except (AttributeError, OSError):
        return None
    function.argtypes, function.restype = argument_types, None
    return function


def _pause() -> Any:
    """The function that ends the idle threads, if torch's OpenMP library has it."""
    return _function("omp_pause_resource_all", ctypes.c_int)


def _before_fork() -> None:
    """A child would wait for ever for its parent's threads. Without any, both start new ones."""
    if pause := _pause():
        pause(_SOFT_PAUSE)


def _after_fork() -> None:
    if _openmp() and not _pause():
        torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork, after_in_child=_after_fork)
