"""Sharing short jobs among threads, where starting them anew would take too long."""

import functools
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import torch


def share(work: Callable[[Iterator[int]], None], jobs: Sequence[int]) -> None:
    """Call ``work`` on up to ``torch.get_num_threads()`` threads, with one iterator over ``jobs``.

    The caller works too, and waits for no thread that has not begun. So a busy machine costs little.
    """
    waiting, count = iter(jobs), min(torch.get_num_threads(), len(jobs))
    helpers = [_pool(os.getpid()).submit(work, waiting) for _ in range(count - 1)]
    work(waiting)
    for helper in helpers:
        if not helper.cancel():
            helper.result()


@functools.cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process, since threads do not survive the fork into a DataLoader worker."""
    return ThreadPoolExecutor(os.cpu_count(), "torch-hosvd")
