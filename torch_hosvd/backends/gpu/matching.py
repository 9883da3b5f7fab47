"""The launches of the two searches."""

import math

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.backends.gpu.program import Device, Kernel, launch
from torch_hosvd.ops.matching import MAX_DISTANCE
from torch_hosvd.tiling import Tile

THREADS = 128  # also the largest group that a search can return
LONGEST_RUN = 8  # candidates whose distances one thread sums at a time
LARGEST_PATCH = 32  # a column of it is held in registers


def grid_kernel(patch_size: int, radius: int, count: int) -> Kernel:
    """The kernel for :func:`match`."""
    return _kernel("match", patch_size, 1, 2 * radius + 1, count)


def windows_kernel(patch_size: int, penalty: Tensor, count: int) -> Kernel:
    """The kernel for :func:`match_windows`."""
    return _kernel("match_windows", patch_size, len(penalty), penalty.shape[-1], count)


def fits(device: Device, kernel: Kernel) -> bool:
    """Whether a device can run that search."""
    sizes = dict(kernel.constants)
    small = sizes["K"] <= THREADS and sizes["P"] <= LARGEST_PATCH
    return small and kernel.shared_bytes <= device.shared_bytes


def match(
    device: Device, guide: Tensor, tile: Tile, size: int, radius: int, limit: Tensor | None
) -> ops.Groups:
    """The twin of ``ops.match``."""
    rows, columns = tile.rows, tile.columns
    batch, channels, height, width = guide.shape
    shape = batch, len(rows) * len(columns), size
    groups = ops.Groups(*(guide.new_empty(shape, dtype=t) for t in (torch.int64, torch.bool)))
    launch(
        device,
        grid_kernel(tile.patch_size, radius, size),
        shape[0] * shape[1],
        guide=guide,
        starts=ops.indices(rows + columns, guide),
        limit=limit if limit is None else limit.expand(shape[:2]),
        positions=groups.positions,
        mask=groups.mask,
        rows=len(rows),
        columns=len(columns),
        channels=channels,
        height=height,
        width=width,
    )
    return groups


def match_windows(device: Device, search: ops.WindowSearch) -> tuple[Tensor, Tensor]:
    """The twin of ``ops.match_windows``."""
    guide, references, corners, patch_size, penalty, count = search
    channels, height, width = guide.shape
    positions = guide.new_empty((len(references), count), dtype=torch.int64)
    distances = guide.new_empty((len(references), count), dtype=torch.float32)
    launch(
        device,
        windows_kernel(patch_size, penalty, count),
        len(references),
        guide=guide,
        references=references,
        corners=corners,
        penalty=penalty,
        positions=positions,
        distances=distances,
        channels=channels,
        height=height,
        width=width,
    )
    return positions, distances


def _kernel(name: str, p: int, windows: int, side: int, count: int) -> Kernel:
    runs = math.ceil(side / LONGEST_RUN)
    run = math.ceil(side / runs)
    tall, wide = runs * run + p - 1, side + p - 1  # the pixels of a window
    slots = max(windows * side**2, THREADS)  # so that each thread has a candidate
    sizes = {"P": p, "K": count, "WINDOWS": windows, "SIDE": side, "SLOTS": slots}
    floats = {"pixels": windows * tall * wide, "patch": p * p, "distances": slots, "least": THREADS}
    integers = {"tops": windows, "lefts": windows, "best": THREADS, "bound": 1, "chosen": count}
    integers |= {"listed": 1, "list": count * math.ceil(slots / THREADS)}
    runs_of = {"RUN": run, "RUNS": runs, "TALL": tall, "WIDE": wide}
    return Kernel.of(
        name, THREADS, {**sizes, **runs_of, "MAX_DISTANCE": MAX_DISTANCE}, floats, integers
    )
