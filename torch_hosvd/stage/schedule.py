"""Running a job on every tile: on CPU threads, or one after another within a memory budget."""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import torch

from torch_hosvd.tiling import Tile

T = TypeVar("T")

CPU_BUDGET = 384 << 20  # bytes of working memory for one tile on the torch path
GPU_BUDGET = 2 << 30
MOST_GROUPS = 4096  # CUDA's batched solvers gain nothing beyond this


def budget(x: torch.Tensor) -> int:
    """The bytes of working memory that one tile may take on the device of ``x``."""
    return CPU_BUDGET if x.is_cpu else GPU_BUDGET


def groups_per_tile(floats_per_group: int, x: torch.Tensor) -> int:
    """How many groups the torch path takes at once on the device of ``x``."""
    return max(1, min(MOST_GROUPS, budget(x) // (floats_per_group * x.element_size())))


def in_turn(job: Callable[[Tile], T], whole: Tile, most: int) -> Iterator[tuple[Tile, T]]:
    """Run ``job`` on tiles of ``most`` groups, and of half as many after each out-of-memory error."""
    waiting = deque(whole.split(most))
    while waiting:
        tile = waiting.popleft()
        if tile.groups > most:
            waiting.extendleft(reversed(tile.split(most)))
            continue
        try:
            result = job(tile)
        except torch.OutOfMemoryError:
            if tile.groups == 1:
                raise
            most = tile.groups // 2
            waiting.appendleft(tile)
        else:
            yield tile, result


def on_threads(job: Callable[[Tile], T], tiles: Sequence[Tile]) -> Iterator[tuple[Tile, T]]:
    """Run ``job`` on ``torch.get_num_threads()`` threads, and yield in the order of the tiles.

    The fixed order makes sums bit-identical for any thread count. The pool lives for one call only:
    a lasting one, such as numba's, does not survive the fork into a DataLoader worker.
    """
    threads = min(torch.get_num_threads(), len(tiles))
    if threads == 1:
        yield from ((tile, job(tile)) for tile in tiles)
        return
    running: deque[tuple[Tile, Future[T]]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for tile in tiles:
            running.append((tile, pool.submit(job, tile)))
            if len(running) > 3 * threads:
                done, future = running.popleft()
                yield done, future.result()
        for done, future in running:
            yield done, future.result()
