"""Copying patches between images and SIMD lanes, by transposing blocks of 8 pixels × 8 lanes.

A run of eight can reach past the end of a patch's row, so every array here needs slack at its end.
"""

import numpy as np
from torch import Tensor

from torch_hosvd.backends.cpu.compiler import device_function, inlined
from torch_hosvd.backends.cpu.simd import LANES, load8, store8, transpose8


def flat_with_slack(x: Tensor) -> np.ndarray:
    """Copy ``(B, C, H, W)`` to float32 ``(B, C·H·W + 8)``."""
    flat = np.zeros((len(x), x[0].numel() + 8), np.float32)
    flat[:, :-8].reshape(x.shape, copy=False)[...] = x.detach().numpy()
    return flat


@inlined
def _eight(at: np.ndarray, i: int) -> tuple:
    return at[i], at[i + 1], at[i + 2], at[i + 3], at[i + 4], at[i + 5], at[i + 6], at[i + 7]


@inlined
def _multiples(step: int) -> tuple:
    return 0, step, 2 * step, 3 * step, 4 * step, 5 * step, 6 * step, 7 * step


@inlined
def _load_transposed(x: np.ndarray, start: int, at: tuple) -> tuple:
    return transpose8((
        load8(x, start + at[0]), load8(x, start + at[1]), load8(x, start + at[2]),
        load8(x, start + at[3]), load8(x, start + at[4]), load8(x, start + at[5]),
        load8(x, start + at[6]), load8(x, start + at[7]),
    ))  # fmt: skip


@device_function
def gather(
    image: np.ndarray, corners: np.ndarray, shape: tuple, strides: tuple, out: np.ndarray, step: int
) -> None:
    """Copy a ``(C, h, w)`` window from each lane's corner to every ``step``-th vector of ``out``.

    ``strides`` are the image's, between channels and between rows.
    """
    channels, height, width = shape
    for half in range(0, LANES, 8):
        at = _eight(corners, half)
        for c in range(channels):
            for i in range(height):
                for j in range(0, width, 8):  # what overshoots a row, the next row overwrites
                    values = _load_transposed(image, c * strides[0] + i * strides[1] + j, at)
                    start = ((c * height + i) * width + j) * step * LANES + half
                    for t in range(8):
                        store8(out, start + t * step * LANES, values[t])


@device_function
def scatter_add(
    patches: np.ndarray,
    step: int,
    gains: np.ndarray,
    window: np.ndarray,
    corners: np.ndarray,
    shape: tuple,
    strides: tuple,
    image: np.ndarray,
) -> None:
    """The adjoint of :func:`gather`, with a gain for each lane and a window for the pixels.

    The window's rows are padded with zeros to a multiple of eight.
    """
    channels, height, width = shape
    window_width = (width + 7) // 8 * 8
    columns = _multiples(step * LANES)
    for half in range(0, LANES, 8):
        at = _eight(corners, half)
        for c in range(channels):
            for i in range(height):
                for j in range(0, width, 8):
                    start = ((c * height + i) * width + j) * step * LANES + half
                    values = _load_transposed(patches, start, columns)
                    weights = load8(window, i * window_width + j)
                    for t in range(8):
                        place = c * strides[0] + i * strides[1] + j + at[t]
                        added = values[t] * (weights * gains[half + t])
                        store8(image, place, load8(image, place) + added)


@device_function
def coverage(corners: np.ndarray, window: np.ndarray, p: int, width: int, out: np.ndarray) -> None:
    """The twin of ``ops.coverage``: convolve the weights at the patches' corners with their window.

    ``corners`` is preceded by ``(p − 1)·(width + 1)`` zeros, so that no index is negative.
    """
    window_width = (p + 7) // 8 * 8
    for start in range(0, len(out) - 8, 8):
        total = load8(out, start)
        for i in range(p):
            row = total * 0
            for j in range(p):
                place = start + (p - 1 - i) * width + p - 1 - j
                row += load8(corners, place) * window[i * window_width + j]
            total += row
        store8(out, start, total)
