"""Nearest patches within given windows, one reference in each lane."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.backends.cpu.compiler import device_function, kernel
from torch_hosvd.backends.cpu.matching import keep_nearest
from torch_hosvd.backends.cpu.patches import flat_with_slack, gather
from torch_hosvd.backends.cpu.simd import LANES, buffer, load, minimum, splat, store, tag
from torch_hosvd.ops.matching import MAX_DISTANCE

# A distance that overflows or is NaN becomes the first, so it still displaces the second.
_TOO_FAR, _EMPTY = 2 * MAX_DISTANCE, 4 * MAX_DISTANCE


class Search(NamedTuple):
    """What to search, and where."""

    image: np.ndarray
    shape: tuple  # (C, H, W)
    references: np.ndarray  # (G,)
    corners: np.ndarray  # (G, F)
    patch_size: int
    side: int
    penalty: np.ndarray  # for each candidate


class Scratch(NamedTuple):
    """The memory that one vector of references works in."""

    patch: np.ndarray
    window: np.ndarray
    sums: np.ndarray
    nearest: np.ndarray
    nearest_bits: np.ndarray  # the same memory, as integers
    corners: np.ndarray


def match_windows(
    guide: Tensor, references: Tensor, corners: Tensor, patch_size: int, penalty: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The twin of :func:`torch_hosvd.ops.match_windows`."""
    channels, side = len(guide), penalty.shape[-1]
    reach, nearest = side + patch_size - 1, buffer(count)
    search = Search(
        image=flat_with_slack(guide[None])[0],
        shape=tuple(guide.shape),
        references=np.ascontiguousarray(references.numpy()),
        corners=np.ascontiguousarray(corners.numpy()),
        patch_size=int(patch_size),
        side=side,
        penalty=np.array(penalty.numpy().ravel(), np.float32),
    )
    scratch = Scratch(
        patch=buffer(channels * patch_size**2 + 8),
        window=buffer(channels * reach**2 + 16),
        sums=buffer(8),
        nearest=nearest,
        nearest_bits=nearest.view(np.int32),
        corners=np.empty(LANES, np.int64),
    )
    positions = np.empty((len(references), count), np.int64)
    distances = np.empty(positions.shape, np.float32)
    _match(search, scratch, positions, distances)
    return torch.from_numpy(positions), torch.from_numpy(distances)


@kernel
def _match(search: Search, scratch: Scratch, positions: np.ndarray, distances: np.ndarray) -> None:
    (channels, height, width), p, side = search.shape, search.patch_size, search.side
    (groups, size), corners = positions.shape, scratch.corners
    strides, reach, one = (height * width, width), side + p - 1, np.int64(1)
    field = 1
    while field < len(search.penalty):
        field = 2 * field + 1
    for first in range(0, groups, LANES):
        for lane in range(LANES):
            corners[lane] = search.references[min(first + lane, groups - 1)]
        gather(search.image, corners, (channels, p, p), strides, scratch.patch, one)
        for k in range(size):
            store(scratch.nearest, k, tag(splat(_EMPTY), field, 0))
        for window in range(search.corners.shape[1]):
            for lane in range(LANES):
                corners[lane] = search.corners[min(first + lane, groups - 1), window]
            gather(search.image, corners, (channels, reach, reach), strides, scratch.window, one)
            for y in range(side):
                for x in range(0, side, 8):
                    _distances(scratch, channels, p, reach, y * reach + x)
                    for t in range(min(8, side - x)):
                        label = (window * side + y) * side + x + t
                        key = (load(scratch.sums, t) + 1e-3) * search.penalty[label]
                        key = tag(minimum(key, _TOO_FAR), field, label)
                        keep_nearest(scratch.nearest, 0, size, key)
        for lane in range(min(LANES, groups - first)):
            for k in range(size):
                window, place = divmod(scratch.nearest_bits[k * LANES + lane] & field, side * side)
                corner = search.corners[first + lane, window]
                positions[first + lane, k] = corner + place // side * width + place % side
                distances[first + lane, k] = scratch.nearest[k * LANES + lane]


@device_function
def _distances(scratch: Scratch, channels: int, p: int, reach: int, start: int) -> None:
    """Squared distances from the reference to eight candidates in a row."""
    patch, window = scratch.patch, scratch.window
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
    for c in range(channels):
        for i in range(p):
            for j in range(p):
                value, at = load(patch, (c * p + i) * p + j), start + (c * reach + i) * reach + j
                d0, d1 = value - load(window, at), value - load(window, at + 1)
                d2, d3 = value - load(window, at + 2), value - load(window, at + 3)
                s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
                d0, d1 = value - load(window, at + 4), value - load(window, at + 5)
                d2, d3 = value - load(window, at + 6), value - load(window, at + 7)
                s4, s5, s6, s7 = s4 + d0 * d0, s5 + d1 * d1, s6 + d2 * d2, s7 + d3 * d3
    sums = (s0, s1, s2, s3, s4, s5, s6, s7)
    for t in range(8):
        store(scratch.sums, t, sums[t])
