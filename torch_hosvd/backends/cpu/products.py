"""Matrix products, one matrix in each lane."""

from typing import Any

import numpy as np

from torch_hosvd.backends.cpu.compiler import device_function, inlined
from torch_hosvd.backends.cpu.simd import load, splat, store

Strides = tuple[int, int]


@device_function
def _multiply(
    a: np.ndarray,
    a_strides: Strides,
    b: np.ndarray,
    b_strides: Strides,
    out: np.ndarray,
    out_strides: Strides,
    shape: tuple[int, int, int],
    lower: bool,
) -> None:
    """``out[i, j] = Σₖ a[i, k]·b[j, k]``, only on and below the diagonal if ``lower``.

    A block of 4×3 sums and its operands fill AVX2's sixteen registers. Blocks at an edge repeat the
    last row or column.
    """
    rows, columns, depth = shape
    (a_i, a_k), (b_j, b_k), (o_i, o_j) = a_strides, b_strides, out_strides
    for j0 in range(0, columns, 3):
        j1, j2 = min(j0 + 1, columns - 1), min(j0 + 2, columns - 1)
        for i0 in range(j0 if lower else 0, rows, 4):
            i1, i2, i3 = min(i0 + 1, rows - 1), min(i0 + 2, rows - 1), min(i0 + 3, rows - 1)
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = s30 = s31 = s32 = splat(0)
            for k in range(depth):
                y0 = load(b, j0 * b_j + k * b_k)
                y1 = load(b, j1 * b_j + k * b_k)
                y2 = load(b, j2 * b_j + k * b_k)
                x = load(a, i0 * a_i + k * a_k)
                s00, s01, s02 = s00 + x * y0, s01 + x * y1, s02 + x * y2
                x = load(a, i1 * a_i + k * a_k)
                s10, s11, s12 = s10 + x * y0, s11 + x * y1, s12 + x * y2
                x = load(a, i2 * a_i + k * a_k)
                s20, s21, s22 = s20 + x * y0, s21 + x * y1, s22 + x * y2
                x = load(a, i3 * a_i + k * a_k)
                s30, s31, s32 = s30 + x * y0, s31 + x * y1, s32 + x * y2
            places = (j0 * o_j, j1 * o_j, j2 * o_j)
            _store_three(out, i0 * o_i, places, (s00, s01, s02))
            _store_three(out, i1 * o_i, places, (s10, s11, s12))
            _store_three(out, i2 * o_i, places, (s20, s21, s22))
            _store_three(out, i3 * o_i, places, (s30, s31, s32))


@inlined
def _store_three(out: np.ndarray, start: int, places: tuple, values: tuple) -> None:
    store(out, start + places[0], values[0])
    store(out, start + places[1], values[1])
    store(out, start + places[2], values[2])


def _small_product(n: int) -> Any:
    """``out = Xᵀ M`` for one small size, where :func:`_multiply` would mostly compute addresses."""

    @device_function
    def product(x: np.ndarray, rest: int, m: np.ndarray, out: np.ndarray) -> None:
        for r in range(rest):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(0)
            for k in range(n):
                v, at = load(x, k * rest + r), k * n
                s0, s1, s2 = (
                    s0 + v * load(m, at),
                    s1 + v * load(m, at + 1),
                    s2 + v * load(m, at + 2),
                )
                if n > 3:
                    s3, s4 = s3 + v * load(m, at + 3), s4 + v * load(m, at + 4)
                    s5 += v * load(m, at + 5)
                if n > 6:
                    s6 += v * load(m, at + 6)
                if n > 7:
                    s7 += v * load(m, at + 7)
            sums = (s0, s1, s2, s3, s4, s5, s6, s7)
            for j in range(n):
                store(out, r * n + j, sums[j])

    return product


# The sizes of colour, and of the default methods' patches.
_product_3, _product_6, _product_7, _product_8 = map(_small_product, (3, 6, 7, 8))


@device_function
def gram(x: np.ndarray, size: int, rest: int, out: np.ndarray) -> None:
    """The lower triangle of ``X Xᵀ``, for ``X`` of shape ``(size, rest)``."""
    _multiply(x, (rest, 1), x, (rest, 1), out, (size, 1), (size, size, rest), np.bool_(True))


@device_function
def cycle_product(
    x: np.ndarray,
    size: int,
    rest: int,
    basis: np.ndarray,
    forwards: bool,
    out: np.ndarray,
    work: np.ndarray,
) -> None:
    """Transform the leading mode of ``(size, rest)`` and move it to the back: ``(rest, size)``.

    ``basis`` holds a factor's vectors in its rows. One call per mode restores the layout.
    """
    strides = (size, 1) if forwards else (1, size)
    if size == 3 or 6 <= size <= 8:
        for j in range(size):
            for k in range(size):
                store(work, k * size + j, load(basis, j * strides[0] + k * strides[1]))
        if size == 3:
            _product_3(x, rest, work, out)
        elif size == 6:
            _product_6(x, rest, work, out)
        elif size == 7:
            _product_7(x, rest, work, out)
        else:
            _product_8(x, rest, work, out)
    elif -size % 4 <= -size % 3:  # put the mode on the side of the 4×3 block with less padding
        _multiply(basis, strides, x, (1, rest), out, (1, size), (size, rest, size), np.bool_(False))
    else:
        _multiply(x, (1, rest), basis, strides, out, (size, 1), (rest, size, size), np.bool_(False))
