"""The twins of :mod:`torch_hosvd.ops.slots`, which pass over the pixels once and give the same bits.

Two neighbours in a row are neighbours in a refiner's layout too, so in bfloat16 they move as one word.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.backends.cpu.compiler import inlined, kernel
from torch_hosvd.ops.slots import INPUT_LIMIT, OUTPUT_LIMIT, OUTPUT_UNIT, SLOTS

_NONE = np.zeros((0, 1, 1, 1), np.float32)


class Images(NamedTuple):
    """The arguments of :func:`differences`. One that is absent is empty."""

    noisy: np.ndarray
    estimate: np.ndarray
    local: np.ndarray
    pilot: np.ndarray
    level: np.ndarray


def differences(
    noisy: Tensor,
    estimate: Tensor,
    local: Tensor,
    pilot: Tensor | None,
    level: Tensor | None,
    dtype: torch.dtype,
) -> Tensor:
    """The twin of :func:`torch_hosvd.ops.slots.differences`."""
    batch, channels, height, width = noisy.shape
    slots, kinds = min(channels, SLOTS), 2 if pilot is None else 3
    make = noisy.new_zeros if channels % slots else noisy.new_empty
    out = make(
        (batch * -(-channels // slots), height // 2, width // 2, slots * kinds * 4), dtype=dtype
    )
    rows = np.empty((2 * kinds, width), np.float32)
    images = Images(*map(_array, (noisy, estimate, local, pilot, level)))
    bits, bf16 = rows.view(np.uint32), dtype.itemsize == 2
    _differences(images, np.float32(INPUT_LIMIT), rows, bits, _words(out), bf16)
    return out.permute(0, 3, 1, 2)


def corrected(estimate: Tensor, change: Tensor, level: Tensor | None) -> Tensor:
    """The twin of :func:`torch_hosvd.ops.slots.corrected`."""
    out, row = estimate.new_empty(estimate.shape), np.empty(estimate.shape[3], np.float32)
    words, bf16 = _words(change.permute(0, 2, 3, 1).contiguous()), change.element_size() == 2
    settings = np.float32(OUTPUT_UNIT), np.float32(OUTPUT_LIMIT), SLOTS, bf16
    _corrected(
        _array(estimate), _array(level), words, settings, row, row.view(np.uint32), out.numpy()
    )
    return out


def _array(x: Tensor | None) -> np.ndarray:
    return _NONE if x is None else x.detach().contiguous().numpy()


def _words(x: Tensor) -> np.ndarray:
    """``(B, h, w, F)`` as rows of 32-bit words."""
    return x.view(-1).view(torch.int32).view(*x.shape[:2], -1).numpy().view(np.uint32)


@inlined
def _bfloat16(bits: np.uint32) -> np.uint32:
    """Round to the nearest, and ties to even."""
    return (bits + np.uint32(0x7FFF) + ((bits >> np.uint32(16)) & np.uint32(1))) >> np.uint32(16)


@kernel
def _differences(
    images: Images, limit: float, rows: np.ndarray, bits: np.ndarray, out: np.ndarray, bf16: bool
) -> None:
    batch, channels, height, width = images.noisy.shape
    step, count = out.shape[2] // (width // 2), len(rows)
    slots, groups = step // (count if bf16 else 2 * count), len(out) // batch
    for b in range(batch):
        for top in range(height // 2):
            for c in range(channels):
                target = out[b * groups + c // slots, top]
                for i in range(count):
                    _difference(images, (b, c, 2 * top + i % 2), i // 2, limit, rows[i])
                    _interleave(bits[i], c % slots * count + i, step, bf16, target)


@inlined
def _difference(images: Images, place: tuple, kind: int, limit: float, row: np.ndarray) -> None:
    """One row of the estimate's detail, of what it removed, or of where the pilot differs."""
    (noisy, estimate, local, pilot, level), (b, c, y) = images, place
    base = estimate[b, c, y]
    if kind == 0:
        means = local[b, c, y // 2]
        for x in range(len(row) // 2):
            row[2 * x], row[2 * x + 1] = base[2 * x] - means[x], base[2 * x + 1] - means[x]
    else:
        other = noisy[b, c, y] if kind == 1 else pilot[b, c, y]
        for x in range(len(row)):
            row[x] = other[x] - base[x]
    if len(level):
        unit = level[b, c % level.shape[1], y]
        for x in range(len(row)):
            row[x] /= unit[x]
    for x in range(len(row)):
        row[x] /= abs(row[x]) / limit + np.float32(1)


@inlined
def _interleave(words: np.ndarray, at: int, step: int, bf16: bool, out: np.ndarray) -> None:
    """Write each pair of a row's pixels to its place."""
    if bf16:
        for x in range(len(words)):
            words[x] = _bfloat16(words[x])
        for x in range(len(words) // 2):
            out[np.uint64(x * step + at)] = words[2 * x] | words[2 * x + 1] << np.uint32(16)
    else:
        for x in range(len(words)):
            out[np.uint64(x // 2 * step + 2 * at + x % 2)] = words[x]


@kernel
def _corrected(
    estimate: np.ndarray,
    level: np.ndarray,
    change: np.ndarray,
    settings: tuple,
    row: np.ndarray,
    bits: np.ndarray,
    out: np.ndarray,
) -> None:
    (unit, limit, slots, bf16), (batch, channels, height, width) = settings, estimate.shape
    step, groups = change.shape[2] // (width // 2), len(change) // batch
    for b in range(batch):
        for y in range(height):
            for c in range(channels):
                source, at = change[b * groups + c // slots, y // 2], c % slots * 2 + y % 2
                if bf16:
                    for x in range(width // 2):
                        pair = source[np.uint64(x * step + at)]
                        bits[2 * x] = pair << np.uint32(16)
                        bits[2 * x + 1] = pair & np.uint32(0xFFFF0000)
                else:
                    for x in range(width):
                        bits[x] = source[np.uint64(x // 2 * step + 2 * at + x % 2)]
                for x in range(width):
                    row[x] = min(max(row[x], -limit), limit)
                if len(level):
                    scale = level[b, c % level.shape[1], y]
                    for x in range(width):
                        row[x] *= scale[x]
                base, target = estimate[b, c, y], out[b, c, y]
                for x in range(width):
                    target[x] = row[x] * unit + base[x]
