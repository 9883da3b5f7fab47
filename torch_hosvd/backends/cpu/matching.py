"""Nearest patches, one column of references in each lane.

For each offset, squared differences are summed along the rows of a patch once, and shared by all the
references of a column. A candidate's *key* is its distance with the index of its offset, its *label*,
in the low bits, so that keeping the nearest takes only minima and maxima.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.backends.cpu.compiler import device_function, inlined, kernel
from torch_hosvd.backends.cpu.patches import gather
from torch_hosvd.backends.cpu.simd import (
    LANES,
    Vector,
    any_bits_less,
    buffer,
    greater_bits,
    lesser_bits,
    load,
    splat,
    store,
    tag,
)
from torch_hosvd.ops import Groups
from torch_hosvd.ops.matching import MAX_DISTANCE

MAX_RADIUS = 44  # its offsets take 13 bits, and leave distances a precision of 0.1%
# Distances are compared by their bits, where a NaN with its sign bit set would be the nearest. So
# larger pixels and NaN are replaced by this value, whose square is above MAX_DISTANCE. The padding
# around the image is infinite, and a candidate that touches it is infinitely far from any reference.
_MAX_PIXEL = 1e15
_MIN_LIMIT = 1e-30  # still above the reference's own distance of zero, with any label in its bits


class Search(NamedTuple):
    """What to search, and where."""

    images: np.ndarray  # one flat row for each, with its rows padded to padded_width
    width: int
    padded_width: int
    strip_shape: tuple  # (C, H, w): the pixels that one column of references can reach
    rows: np.ndarray
    columns: np.ndarray
    patch_size: int
    steps: np.ndarray  # the displacements along one axis, nearest first
    offsets: np.ndarray  # what each pair of them adds to a position
    limits: np.ndarray  # (B, rows, columns)


class Scratch(NamedTuple):
    """The memory that one vector of columns works in."""

    strip: np.ndarray
    sums: np.ndarray
    keys: np.ndarray
    nearest: np.ndarray
    nearest_bits: np.ndarray  # the same memory, as integers
    corners: np.ndarray


def match(
    guide: Tensor,
    rows: Sequence[int],
    columns: Sequence[int],
    patch_size: int,
    group_size: int,
    radius: int,
    limit: Tensor | None = None,
) -> Groups:
    """The twin of :func:`torch_hosvd.ops.match`."""
    batch, channels, height, width = guide.shape
    strip_width = (2 * radius + 8) // 8 * 8 + patch_size - 1
    padded = np.full((batch, channels, height, width + strip_width + 8), np.inf, np.float32)
    pixels = guide.detach().numpy()
    padded[..., radius : radius + width] = np.where(abs(pixels) < _MAX_PIXEL, pixels, _MAX_PIXEL)
    shape = (batch, len(rows), len(columns))
    limits = np.full(shape, MAX_DISTANCE, np.float32)
    if limit is not None:
        limits.flat[:] = np.nan_to_num(limit.detach().numpy()).clip(_MIN_LIMIT, MAX_DISTANCE)
    ranks = np.arange(2 * radius + 1)
    steps = np.where(ranks % 2, -(ranks + 1) // 2, ranks // 2)  # 0, -1, 1, -2, 2, ...
    positions, mask = np.empty((*shape, group_size), np.int64), np.empty((*shape, group_size), bool)
    nearest = buffer(len(rows) * group_size)
    search = Search(
        images=padded.reshape(batch, -1),
        width=width,
        padded_width=padded.shape[-1],
        strip_shape=(channels, height, strip_width),
        rows=np.array(rows, np.int64),
        columns=np.array(columns, np.int64),
        patch_size=int(patch_size),
        steps=steps,
        offsets=(steps[:, None] * width + steps).ravel(),
        limits=limits,
    )
    scratch = Scratch(
        strip=buffer(channels * height * strip_width + 8),
        sums=buffer(8 * height),
        keys=buffer(8),
        nearest=nearest,
        nearest_bits=nearest.view(np.int32),
        corners=np.empty(LANES, np.int64),
    )
    _match(search, scratch, positions, mask)
    return Groups(*(torch.from_numpy(a.reshape(batch, -1, group_size)) for a in (positions, mask)))


@kernel
def _match(search: Search, scratch: Scratch, positions: np.ndarray, mask: np.ndarray) -> None:
    images, rows, columns, offsets = search.images, search.rows, search.columns, search.offsets
    keys, nearest, corners = scratch.keys, scratch.nearest, scratch.corners
    strides = (search.strip_shape[1] * search.padded_width, search.padded_width)
    size = positions.shape[3]
    field = label_field(len(offsets))
    for image in range(len(images)):
        for first in range(0, len(columns), LANES):
            for lane in range(LANES):
                corners[lane] = columns[min(first + lane, len(columns) - 1)]
            gather(images[image], corners, search.strip_shape, strides, scratch.strip, np.int64(1))
            for r in range(len(rows)):
                for lane in range(LANES):
                    keys[lane] = search.limits[image, r, min(first + lane, len(columns) - 1)]
                for k in range(size):
                    store(nearest, r * size + k, tag(load(keys, 0), field, field))  # empty
            for rank in range(len(search.steps)):
                _search_row(search, scratch, rank, field, size)
            for r in range(len(rows)):
                for lane in range(min(LANES, len(columns) - first)):
                    reference = rows[r] * search.width + columns[first + lane]
                    for k in range(size):
                        label = scratch.nearest_bits[(r * size + k) * LANES + lane] & field
                        real = label != field
                        mask[image, r, first + lane, k] = real
                        positions[image, r, first + lane, k] = reference + offsets[label * real]


@device_function
def _search_row(search: Search, scratch: Scratch, rank: int, field: int, size: int) -> None:
    """Compare every reference with its candidates that lie ``steps[rank]`` rows away."""
    strip, sums, keys, nearest = scratch.strip, scratch.sums, scratch.keys, scratch.nearest
    rows, p, steps = search.rows, search.patch_size, search.steps
    channels, height, width = search.strip_shape
    dy, side, radius = steps[rank], len(steps), len(steps) // 2
    begin, end = 0, len(rows)
    while begin < end and rows[begin] + dy < 0:
        begin += 1
    while begin < end and rows[end - 1] + dy + p > height:
        end -= 1
    if begin == end:
        return
    for x in range(0, side, 8):
        for y in range(rows[begin], rows[end - 1] + p):
            distances = no_distances()
            for c in range(channels):
                reference, other = (
                    (c * height + y) * width + radius,
                    (c * height + y + dy) * width + x,
                )
                distances = add_distances(distances, strip, reference, strip, other, p)
            store_eight(sums, 8 * y, distances)
        for r in range(begin, end):
            worst = r * size + size - 1
            if not any_bits_less(
                tag(_patch_distances(sums, rows[r], p, keys), field, 0), load(nearest, worst)
            ):
                continue
            for t in range(min(8, side - x)):
                dx = x + t - radius
                key = tag(load(keys, t), field, rank * side + 2 * abs(dx) - (dx < 0))
                keep_nearest(nearest, r * size, size, key)


@inlined
def label_field(count: int) -> int:
    """The mask of the low bits that hold ``count`` labels. The mask itself is none of those labels."""
    field = 1
    while field < count:
        field = 2 * field + 1
    return field


@inlined
def keep_nearest(nearest: np.ndarray, first: int, size: int, key: Vector) -> None:
    """Insert a key into the ``size`` sorted ones that start at ``first``, and drop the largest."""
    if any_bits_less(key, load(nearest, first + size - 1)):
        for k in range(first, first + size):
            held = load(nearest, k)
            store(nearest, k, lesser_bits(held, key))
            key = greater_bits(held, key)


@inlined
def no_distances() -> tuple:
    """The start of eight sums, one for each of eight adjacent candidates."""
    zero = splat(0)
    return zero, zero, zero, zero, zero, zero, zero, zero


@inlined
def add_distances(
    sums: tuple, a: np.ndarray, start: int, b: np.ndarray, other: int, p: int
) -> tuple:
    """Add the squared distances between ``p`` pixels of ``a`` and eight shifts of them in ``b``."""
    s0, s1, s2, s3, s4, s5, s6, s7 = sums
    for j in range(p):
        value, at = load(a, start + j), other + j
        d0, d1 = value - load(b, at), value - load(b, at + 1)
        d2, d3 = value - load(b, at + 2), value - load(b, at + 3)
        s0, s1, s2, s3 = s0 + d0 * d0, s1 + d1 * d1, s2 + d2 * d2, s3 + d3 * d3
        d0, d1 = value - load(b, at + 4), value - load(b, at + 5)
        d2, d3 = value - load(b, at + 6), value - load(b, at + 7)
        s4, s5, s6, s7 = s4 + d0 * d0, s5 + d1 * d1, s6 + d2 * d2, s7 + d3 * d3
    return s0, s1, s2, s3, s4, s5, s6, s7


@inlined
def _patch_distances(sums: np.ndarray, top: int, p: int, out: np.ndarray) -> Vector:
    """Add ``p`` rows of eight distances into ``out``, and return the smallest."""
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
    for y in range(top, top + p):
        s0, s1 = s0 + load(sums, 8 * y), s1 + load(sums, 8 * y + 1)
        s2, s3 = s2 + load(sums, 8 * y + 2), s3 + load(sums, 8 * y + 3)
        s4, s5 = s4 + load(sums, 8 * y + 4), s5 + load(sums, 8 * y + 5)
        s6, s7 = s6 + load(sums, 8 * y + 6), s7 + load(sums, 8 * y + 7)
    store_eight(out, 0, (s0, s1, s2, s3, s4, s5, s6, s7))
    left = lesser_bits(lesser_bits(s0, s1), lesser_bits(s2, s3))
    return lesser_bits(left, lesser_bits(lesser_bits(s4, s5), lesser_bits(s6, s7)))


@inlined
def store_eight(out: np.ndarray, start: int, values: tuple) -> None:
    for t in range(8):
        store(out, start + t, values[t])
