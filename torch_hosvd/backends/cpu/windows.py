"""Nearest patches within given windows, one reference in each lane."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.backends.cpu.compiler import device_function, kernel
from torch_hosvd.backends.cpu.matching import (
    add_distances,
    keep_nearest,
    label_field,
    no_distances,
    store_eight,
)
from torch_hosvd.backends.cpu.patches import flat_with_slack, gather
from torch_hosvd.backends.cpu.simd import LANES, buffer, load, minimum, splat, store, tag
from torch_hosvd.ops.matching import MAX_DISTANCE, WindowSearch

# The distances of a candidate that overflows or is NaN, and of an empty place, which it still fills.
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


def match_windows(request: WindowSearch) -> tuple[Tensor, Tensor]:
    """The twin of :func:`torch_hosvd.ops.match_windows`."""
    guide, references, corners, patch_size, penalty, count = request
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
    field = label_field(len(search.penalty))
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
    patch, window, sums = scratch.patch, scratch.window, no_distances()
    for c in range(channels):
        for i in range(p):
            other = start + (c * reach + i) * reach
            sums = add_distances(sums, patch, (c * p + i) * p, window, other, p)
    store_eight(scratch.sums, 0, sums)
