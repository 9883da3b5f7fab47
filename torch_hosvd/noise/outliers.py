"""Pixels that the noise around them cannot explain: lone spikes, and areas without any noise.

Both are recognised only where the noise changes nearly every pixel. Where few photons arrive, spikes
and flat areas are the noise itself.
"""

from collections.abc import Callable
from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops

CELL = 8
SPIKE = 24.0  # in mean deviations from the median, which is about 18 sigma
SPECK = 5.5  # likewise, beyond the neighbours


def despiked(x: Tensor) -> Tensor:
    """``(B, C, H, W)`` with each lone spike replaced by the median around it."""
    median = _median_of_three(_median_of_three(_padded(x, 1), 2), 3)
    deviation = (x - median).abs_()
    typical = _typical(deviation)
    # In dense noise, two thirds of the pixels differ from their median. Between sparse counts, few do.
    is_dense = -F.max_pool2d(-_by_cell(deviation.sign()), 3, 1, 1) > 0.4
    limit = torch.where(is_dense, SPIKE * F.max_pool2d(typical, 3, 1, 1), torch.inf)
    return torch.where(deviation > _by_pixel(limit, x), median, x)


def despeckled(x: Tensor) -> Tensor:
    """``(B, C, H, W)`` without hot and dead pixels, single or in pairs. This goes further than spikes.

    Such a pixel passes all but one of its eight neighbours, by more than they and the noise vary.
    """
    padded, (height, width) = _padded(x.detach(), 1), x.shape[2:]
    low = lower = torch.full_like(x, torch.inf)
    high = higher = -low
    for top, left in ((t, u) for t in range(3) for u in range(3) if (t, u) != (1, 1)):
        other = padded.narrow(2, top, height).narrow(3, left, width)
        low, lower = low.minimum(lower.maximum(other)), lower.minimum(other)
        high, higher = high.maximum(higher.minimum(other)), higher.maximum(other)
    median = _median_of_three(_median_of_three(_padded(x, 1), 2), 3)
    beyond = torch.maximum(x - high, low - x).detach()
    typical = _typical(deviation := (x - median).detach().abs())
    # Where few photons arrive, lone ones are the picture. Specks are rarer than they are.
    lone = _by_cell((beyond * (high == low) > 0).to(x.dtype))
    # In sparse counts, over 1.5% of the pixels in a neighbourhood of 56×56 stand alone.
    counts = F.avg_pool2d(lone, 7, 1, 3, count_include_pad=False) > 0.015
    limit = torch.where(counts, torch.inf, F.avg_pool2d(_padded(typical, 1), 3, 1))
    step = deviation.masked_fill(deviation == 0, torch.inf).amin((2, 3), keepdim=True)  # one count
    specks = beyond > (SPECK * _by_pixel(limit, x) + 0.7 * (high - low)).maximum(4 * step)
    others = (
        (~specks).sum(1, keepdim=True).clamp_min(1)
    )  # their detail is the best guess at its own
    detail = (x - median).masked_fill(specks, 0).sum(1, keepdim=True) / others
    return torch.where(specks, (median + detail).clamp(low, high), x)


def noiseless(x: Tensor) -> Tensor:
    """From 0 to 1, how surely each pixel lies in a constant area, such as a border, and has no noise."""
    padded = _padded(x, 2)
    varied = _by_cell((x != padded.narrow(2, 1, x.shape[2]).narrow(3, 1, x.shape[3])).to(x.dtype))
    nearby = F.max_pool2d(F.avg_pool2d(_padded(varied, 1), 2, 1), 10, 1, 4)
    blank = F.max_pool2d(varied, 5, 1, 2) == 0  # too wide for a gap between sparse counts to matter
    # A constant area has no noise if nearby pixels nearly all differ from their neighbours (65–80%).
    return _by_pixel(((nearby - 0.65) / 0.15 + 9 * blank).clamp(0, 1), x) * _flat(x)


def flat_fraction(x: Tensor) -> Tensor:
    """``(B,)``: the share of the pixels above each channel's least value that lie in constant areas."""
    lit = x > x.amin((2, 3), keepdim=True)
    return (_flat(x) & lit).sum((1, 2, 3)) / lit.sum((1, 2, 3)).clamp_min(1)


def _typical(deviation: Tensor) -> Tensor:
    """Each cell's mean, but for its spikes."""
    typical = _by_cell(deviation)
    for _ in range(3):  # each round takes the spikes' share of the mean down 20-fold
        typical = _by_cell(torch.minimum(deviation, _by_pixel(3 * typical, deviation)))
    return typical


def _flat(x: Tensor) -> Tensor:
    """Which pixels lie in a constant square of 5×5."""
    x = _padded(x, 2)
    down, across = (
        x.narrow(d, 1, x.shape[d] - 1) == x.narrow(d, 0, x.shape[d] - 1) for d in (2, 3)
    )
    rows = _across(torch.bitwise_and, across, 5, 4)  # each of the five is constant
    alike = _across(torch.bitwise_and, down.narrow(3, 0, rows.shape[3]), 4, 1)
    return _across(torch.bitwise_or, F.pad(rows & alike, (2, 2, 2, 2)), 5, 5)


def _padded(x: Tensor, margin: int) -> Tensor:
    return F.pad(x, (margin,) * 4, "reflect" if min(x.shape[2:]) > margin else "replicate")


def _median_of_three(x: Tensor, dim: int) -> Tensor:
    a, b, c = (x.narrow(dim, start, x.shape[dim] - 2) for start in range(3))
    return torch.maximum(torch.minimum(a, b), torch.minimum(torch.maximum(a, b), c))


def _across(pick: Callable[[Tensor, Tensor], Tensor], x: Tensor, *sides: int) -> Tensor:
    """Reduce each window. On one channel this is many times faster than ``max_pool2d``."""
    for dim, side in zip((2, 3), sides, strict=True):
        x = reduce(pick, (x.narrow(dim, start, x.shape[dim] - side + 1) for start in range(side)))
    return x


def _by_cell(x: Tensor) -> Tensor:
    return ops.block_means(x, CELL)


def _by_pixel(cells: Tensor, like: Tensor) -> Tensor:
    rows = cells.repeat_interleave(CELL, 3).unsqueeze(3)
    pixels = rows.expand(-1, -1, -1, CELL, -1).flatten(2, 3)
    return pixels.narrow(2, 0, like.shape[2]).narrow(3, 0, like.shape[3])
