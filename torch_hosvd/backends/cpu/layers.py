"""The kernels of a convolution on images with their features last.

A *tile* is 4×4 results of a 3×3 filter, in Winograd's 36 planes, or one result of a 1×1 or 2×2 filter,
in one plane. A few tiles at a time are read into the planes, multiplied by each plane's matrix of
weights, and written out with their epilogue. So the planes never leave the cache.
"""

from typing import NamedTuple

import numpy as np

from torch_hosvd.backends.cpu import winograd
from torch_hosvd.backends.cpu.compiler import device_function, inlined, kernel
from torch_hosvd.backends.cpu.simd import LANES, load_at, maximum, splat, store_at
from torch_hosvd.backends.cpu.winograd import PATCH, PLANES, TILE

ROWS, PAIR = 6, 2 * LANES  # a block of sums; with its operands it fills AVX2's sixteen registers

Tiles = tuple[int, int]  # the first, and the one after the last


class Sizes(NamedTuple):
    """The sizes of one convolution.

    Attributes:
        height, width, inputs: Of the images.
        outputs: The features of a result in memory.
        side: Of the filter. That of 2 has a stride of 2.
        down, across: The tiles of an image.
        depth: The floats of a tile in a plane, before the product; ``breadth``, after it.
        block: The tiles that are taken at a time, a multiple of ``ROWS``.
    """

    height: int
    width: int
    inputs: int
    outputs: int
    side: int
    down: int
    across: int
    depth: int
    breadth: int
    block: int


class PackedEpilogue(NamedTuple):
    """The bias, repeated for a row of a tile, and an ``Epilogue``. An absent array is empty."""

    bias: np.ndarray
    pixel_shuffle: bool
    skip: np.ndarray
    slope: np.float32
    gate: np.ndarray


class Scratch(NamedTuple):
    """The memory that one thread works in."""

    before: np.ndarray  # a block's planes before the product
    after: np.ndarray
    pixels: np.ndarray  # of one tile
    work: np.ndarray  # for Winograd's transforms


@inlined
def plane_size(tiles: int, floats: int) -> int:
    """The floats from plane to plane: an odd number of cache lines, to avoid cache set conflicts."""
    return (tiles * floats + 15) // 32 * 32 + 16


@inlined
def _place(tile: int, s: Sizes) -> tuple[int, int, int]:
    return tile // (s.down * s.across), tile // s.across % s.down, tile % s.across


@inlined
def _copy(x: np.ndarray, start: int, count: int, out: np.ndarray, at: int) -> None:
    """Copy ``count`` floats, rounded up to whole vectors where ``x`` is long enough."""
    if start + count + LANES <= len(x):
        for i in range(0, count, LANES):
            store_at(out, at + i, load_at(x, start + i))
    else:
        for i in range(count):
            out[at + i] = x[start + i]


@device_function
def _tile_pixels(
    x: np.ndarray, features: int, s: Sizes, tile: int, margin: int, spare: np.ndarray
) -> tuple[np.ndarray, winograd.Grid]:
    """A tile's pixels and a margin: in the image itself, or at its edge in a copy padded with zeros."""
    (image, top, left), side = _place(tile, s), TILE + 2 * margin
    top, left, row = TILE * top - margin, TILE * left - margin, s.width * features
    start = (image * s.height + top) * row + left * features
    if min(top, left) >= 0 and top + side < s.height and left + side <= s.width:
        return x, (start, row, features)
    first, last, line = max(0, -left), min(side, s.width - left), side * features
    for i in range(side):
        for j in range(0, line if not 0 <= top + i < s.height else first * features, LANES):
            store_at(spare, i * line + j, splat(0))
        if 0 <= top + i < s.height:
            at = i * line + first * features
            _copy(x, start + i * row + first * features, (last - first) * features, spare, at)
            for j in range(last * features, line, LANES):
                store_at(spare, i * line + j, splat(0))
    return spare, (0, line, features)


@device_function
def _read_tiles(x: np.ndarray, s: Sizes, tiles: Tiles, scratch: Scratch) -> None:
    gap = plane_size(s.block, s.depth)
    for t in range(tiles[1] - tiles[0]):
        pixels, grid = _tile_pixels(x, s.inputs, s, tiles[0] + t, 1, scratch.pixels)
        target = t * s.depth, PATCH * gap, gap
        winograd.patch_to_planes(pixels, grid, scratch.before, target, s.inputs, scratch.work)


@device_function
def _read_pixels(x: np.ndarray, s: Sizes, tiles: Tiles, plane: np.ndarray) -> None:
    if s.side == 1:
        _copy(x, tiles[0] * s.inputs, (tiles[1] - tiles[0]) * s.inputs, plane, 0)
        return
    (row, left), run = divmod(tiles[0], s.across), 2 * s.inputs
    for t in range(tiles[1] - tiles[0]):
        for i in range(2):
            _copy(x, ((2 * row + i) * s.across + left) * run, run, plane, (2 * t + i) * run)
        row, left = (row, left + 1) if left + 1 < s.across else (row + 1, 0)


@inlined
def _block(
    a: np.ndarray,
    start: int,
    s: Sizes,
    terms: int,
    b: np.ndarray,
    at: int,
    out: np.ndarray,
    to: int,
) -> None:
    """``ROWS`` tiles times a pair of vectors of weights."""
    s0 = s1 = s2 = s3 = s4 = s5 = t0 = t1 = t2 = t3 = t4 = t5 = splat(0)
    for k in range(terms):
        u, v = load_at(b, at + k * PAIR), load_at(b, at + k * PAIR + LANES)
        x = a[np.uint64(start + k)]
        s0, t0 = s0 + x * u, t0 + x * v
        x = a[np.uint64(start + s.depth + k)]
        s1, t1 = s1 + x * u, t1 + x * v
        x = a[np.uint64(start + 2 * s.depth + k)]
        s2, t2 = s2 + x * u, t2 + x * v
        x = a[np.uint64(start + 3 * s.depth + k)]
        s3, t3 = s3 + x * u, t3 + x * v
        x = a[np.uint64(start + 4 * s.depth + k)]
        s4, t4 = s4 + x * u, t4 + x * v
        x = a[np.uint64(start + 5 * s.depth + k)]
        s5, t5 = s5 + x * u, t5 + x * v
    left, right = (s0, s1, s2, s3, s4, s5), (t0, t1, t2, t3, t4, t5)
    for i in range(ROWS):
        store_at(out, to + i * s.breadth, left[i])
        store_at(out, to + i * s.breadth + LANES, right[i])


@device_function
def _multiply(
    before: np.ndarray, s: Sizes, count: int, weights: np.ndarray, after: np.ndarray
) -> None:
    planes, terms = (PLANES, s.inputs) if s.side == 3 else (1, s.depth)
    for p in range(planes):
        start, to = p * plane_size(s.block, s.depth), p * plane_size(s.block, s.breadth)
        for j in range(0, s.breadth, PAIR):
            at = p * plane_size(terms, s.breadth) + j * terms
            for t in range(0, count, ROWS):
                source, target = start + t * s.depth, to + t * s.breadth + j
                _block(before, source, s, terms, weights, at, after, target)


@inlined
def _write_run(
    x: np.ndarray,
    start: int,
    count: int,
    first: int,
    epilogue: PackedEpilogue,
    out: np.ndarray,
    at: int,
) -> None:
    """Write a run of results with their epilogue. ``first`` is where their bias starts."""
    bias, _, skip, slope, gate = epilogue
    for i in range(0, count, LANES):
        value = load_at(x, start + i) + load_at(bias, first + i)
        if len(skip):
            value += load_at(skip, at + i)
        value = maximum(value * slope, value)
        store_at(out, at + i, value * load_at(gate, at + i) if len(gate) else value)


@device_function
def _write_tiles(
    scratch: Scratch, s: Sizes, tiles: Tiles, epilogue: PackedEpilogue, out: np.ndarray
) -> None:
    gap, n, pixels = plane_size(s.block, s.breadth), s.outputs, scratch.pixels
    for t in range(tiles[1] - tiles[0]):
        image, top, left = _place(tiles[0] + t, s)
        source = t * s.breadth, PATCH * gap, gap
        winograd.planes_to_result(scratch.after, source, pixels, (0, TILE * n, n), n, scratch.work)
        for i in range(min(TILE, s.height - TILE * top)):
            at = ((image * s.height + TILE * top + i) * s.width + TILE * left) * n
            _write_run(
                pixels, i * TILE * n, min(TILE, s.width - TILE * left) * n, 0, epilogue, out, at
            )


@device_function
def _write_pixels(
    plane: np.ndarray, s: Sizes, tiles: Tiles, epilogue: PackedEpilogue, out: np.ndarray
) -> None:
    (row, left), rows = divmod(tiles[0], s.across), 2 if epilogue.pixel_shuffle else 1
    run = s.outputs // rows
    for t in range(tiles[1] - tiles[0]):
        for i in range(rows):
            at = ((rows * row + i) * s.across + left) * run
            _write_run(plane, t * s.breadth + i * run, run, i * run, epilogue, out, at)
        row, left = (row, left + 1) if left + 1 < s.across else (row + 1, 0)


@kernel
def convolve(
    x: np.ndarray,
    weights: np.ndarray,
    s: Sizes,
    epilogue: PackedEpilogue,
    out: np.ndarray,
    scratch: Scratch,
    first: int,
    last: int,
) -> None:
    """Compute the tiles from ``first`` up to ``last``."""
    for start in range(first, last, s.block):
        tiles = start, min(start + s.block, last)
        if s.side == 3:
            _read_tiles(x, s, tiles, scratch)
        else:
            _read_pixels(x, s, tiles, scratch.before)
        _multiply(scratch.before, s, tiles[1] - start, weights, scratch.after)
        if s.side == 3:
            _write_tiles(scratch, s, tiles, epilogue, out)
        else:
            _write_pixels(scratch.after, s, tiles, epilogue, out)


@kernel
def pack_weights(
    weight: np.ndarray, s: Sizes, out: np.ndarray, filters: np.ndarray, work: np.ndarray
) -> None:
    """Lay ``(outputs, inputs, side²)`` out by plane, pair of vectors of outputs, and term."""
    taps, gap = weight.shape[2], plane_size(s.inputs, s.breadth)
    for j in range(0, s.breadth, PAIR):
        target = filters if s.side == 3 else out[j * taps * s.inputs :]
        for lane in range(PAIR):
            for k in range(s.inputs):
                for tap in range(taps):
                    value = weight[j + lane, k, tap] if j + lane < len(weight) else 0
                    target[np.uint64((tap * s.inputs + k) * PAIR + lane)] = value
        if s.side == 3:
            count = s.inputs * PAIR
            grid = j * s.inputs, PATCH * gap, gap
            winograd.filter_to_planes(target, (0, 3 * count, count), out, grid, count, work)


@kernel
def to_planes(
    x: np.ndarray, gradient: np.ndarray, s: Sizes, tiles: Tiles, scratch: Scratch
) -> None:
    """Take a block of tiles of the images, and of the results' gradient, to Winograd's planes."""
    gap = plane_size(s.block, s.breadth)
    _read_tiles(x, s, tiles, scratch)
    for t in range(tiles[1] - tiles[0]):
        pixels, grid = _tile_pixels(gradient, s.outputs, s, tiles[0] + t, 0, scratch.pixels)
        target = t * s.breadth, PATCH * gap, gap
        winograd.gradient_to_planes(pixels, grid, scratch.after, target, s.outputs, scratch.work)


@kernel
def to_filters(planes: np.ndarray, count: int, out: np.ndarray, work: np.ndarray) -> None:
    """Take the gradient of ``(PLANES, count)`` weights back to that of ``(9, count)``."""
    grids = (0, PATCH * count, count), (0, 3 * count, count)
    winograd.planes_to_filter(planes, grids[0], out, grids[1], count, work)
