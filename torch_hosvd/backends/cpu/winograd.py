"""Winograd's F(4×4, 3×3) (Lavin and Gray, 2016), with a feature in each SIMD lane.

A patch of 6×6 pixels and a filter of 3×3 are each taken to 36 *planes*. There they are multiplied,
and the way back gives 4×4 results, for a quarter of the usual products. The points are 0, ±1/√2, ±√2
and infinity, which give less rounding error than the usual ±1 and ±2.

A *grid* locates the vectors of a square in flat memory: where it starts, and how far apart its rows
and its columns are, in floats.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torch_hosvd.backends.cpu.compiler import device_function, inlined
from torch_hosvd.backends.cpu.simd import LANES, Vector, load_at, store_at

TILE, PATCH = 4, 6  # the sides of the results and of what they read
PLANES = PATCH**2
_A, _B = math.sqrt(0.5), math.sqrt(2)

Grid = tuple[int, int, int]


@inlined
def _patch(x: np.ndarray, at: int, step: int) -> tuple[Vector, ...]:
    d0, d1, d2 = load_at(x, at), load_at(x, at + step), load_at(x, at + 2 * step)
    d3, d4, d5 = load_at(x, at + 3 * step), load_at(x, at + 4 * step), load_at(x, at + 5 * step)
    even_a, odd_a, even_b, odd_b = d4 - 2 * d2, d3 - 2 * d1, d4 - 0.5 * d2, d3 - 0.5 * d1
    a, b = _A * odd_a, _B * odd_b
    return d0 + d4 - 2.5 * d2, even_a + a, even_a - a, even_b + b, even_b - b, d1 + d5 - 2.5 * d3


@inlined
def _filter(x: np.ndarray, at: int, step: int) -> tuple[Vector, ...]:
    g0, g1, g2 = load_at(x, at), load_at(x, at + step), load_at(x, at + 2 * step)
    even_a, odd_a = (g0 + 0.5 * g2) * (-2 / 3), g1 * (-2 / 3 * _A)
    even_b, odd_b = (g0 + 2 * g2) * (1 / 6), g1 * (_B / 6)
    return g0, even_a + odd_a, even_a - odd_a, even_b + odd_b, even_b - odd_b, g2


@inlined
def _result(x: np.ndarray, at: int, step: int) -> tuple[Vector, ...]:
    m0, m1, m2 = load_at(x, at), load_at(x, at + step), load_at(x, at + 2 * step)
    m3, m4, m5 = load_at(x, at + 3 * step), load_at(x, at + 4 * step), load_at(x, at + 5 * step)
    even_a, odd_a, even_b, odd_b = m1 + m2, _A * (m1 - m2), m3 + m4, _B * (m3 - m4)
    y0, y1 = m0 + even_a + even_b, odd_a + odd_b
    return y0, y1, 0.5 * even_a + 2 * even_b, m5 + 0.5 * odd_a + 2 * odd_b


@inlined
def _result_adjoint(x: np.ndarray, at: int, step: int) -> tuple[Vector, ...]:
    y0, y1 = load_at(x, at), load_at(x, at + step)
    y2, y3 = load_at(x, at + 2 * step), load_at(x, at + 3 * step)
    even_a, odd_a = y0 + 0.5 * y2, _A * (y1 + 0.5 * y3)
    even_b, odd_b = y0 + 2 * y2, _B * (y1 + 2 * y3)
    return y0, even_a + odd_a, even_a - odd_a, even_b + odd_b, even_b - odd_b, y3


@inlined
def _filter_adjoint(x: np.ndarray, at: int, step: int) -> tuple[Vector, ...]:
    u0, u1, u2 = load_at(x, at), load_at(x, at + step), load_at(x, at + 2 * step)
    u3, u4, u5 = load_at(x, at + 3 * step), load_at(x, at + 4 * step), load_at(x, at + 5 * step)
    even_a, even_b = (u1 + u2) * (-2 / 3), (u3 + u4) * (1 / 6)
    odd = (u1 - u2) * (-2 / 3 * _A) + (u3 - u4) * (_B / 6)
    return u0 + even_a + even_b, odd, u5 + 0.5 * even_a + 2 * even_b


def _separable(line: Callable[..., Any], before: int, after: int) -> Any:
    """The transform of a square from that of a line of ``before`` vectors to ``after``."""

    @device_function
    def transform(
        x: np.ndarray, source: Grid, out: np.ndarray, target: Grid, count: int, work: np.ndarray
    ) -> None:
        for feature in range(0, count, LANES):
            for j in range(before):
                values = line(x, source[0] + feature + j * source[2], source[1])
                for i in range(after):
                    store_at(work, (i * before + j) * LANES, values[i])
            for i in range(after):
                values = line(work, i * before * LANES, LANES)
                for j in range(after):
                    store_at(out, target[0] + feature + i * target[1] + j * target[2], values[j])

    return transform


# Each takes ``count`` features, rounded up to whole vectors, and needs ``PLANES`` vectors of work.
patch_to_planes, filter_to_planes = _separable(_patch, PATCH, PATCH), _separable(_filter, 3, PATCH)
planes_to_result = _separable(_result, PATCH, TILE)
gradient_to_planes = _separable(_result_adjoint, TILE, PATCH)
planes_to_filter = _separable(_filter_adjoint, PATCH, 3)
