"""Running the CPU kernels on torch's OpenMP threads.

After each torch operation these threads spin for milliseconds, and would take the cores from a separate
pool. Giving them the work avoids that, and also starts it sooner.
"""

import ctypes
import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import torch

_PROCESS = os.getpid()  # OpenMP does not survive a fork
_Task = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


def share(work: Callable[[Iterator[int]], None], jobs: Sequence[int]) -> None:
    """Call ``work`` on up to ``torch.get_num_threads()`` threads, with one iterator over ``jobs``."""
    waiting, count = iter(jobs), min(torch.get_num_threads(), len(jobs))
    if count <= 1:
        return work(waiting)
    errors: list[BaseException] = []

    def task(_: object) -> None:
        try:
            work(waiting)
        except BaseException as error:  # an interrupt too, which C could not pass on
            errors.append(error)
            for _ in waiting:
                pass

    if os.getpid() == _PROCESS and (parallel := _openmp()):
        parallel(_Task(task), None, count, 0)
    else:
        with ThreadPoolExecutor(count) as pool:
            pool.map(task, range(count))
    if errors:
        raise errors.pop(0)
    return None


@functools.cache
def _openmp() -> Any:
    """The function that runs a task on each thread, if torch's OpenMP library has it."""
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (AttributeError, OSError):
        return None
    parallel.argtypes = _Task, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint
    parallel.restype = None
    return parallel
