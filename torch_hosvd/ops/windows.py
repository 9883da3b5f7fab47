"""Comparing every pixel with those in a window around it. Results are smaller by the window's reach."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_hosvd.ops.checks import check_integer


def check_odd(name: str, value: int, least: int = 1) -> None:
    """Require the side of a window to leave it a centre pixel."""
    check_integer(name, value, least)
    if value % 2 == 0:
        raise ValueError(f"{name}={value} must be odd, to have a centre. Try {value + 1}.")


def trim(x: Tensor, margin: int) -> Tensor:
    """View images without ``margin`` pixels on each side."""
    return x[..., margin : x.shape[-2] - margin, margin : x.shape[-1] - margin]


def neighbours(x: Tensor, radius: int) -> Tensor:
    """View ``(B, C, H, W)`` at every offset: ``(B, C, n, n, H − 2r, W − 2r)``, with ``n = 2r + 1``."""
    return x.unfold(2, x.shape[2] - 2 * radius, 1).unfold(3, x.shape[3] - 2 * radius, 1)


def window_sum(x: Tensor, taps: Sequence[float]) -> Tensor:
    """Filter the last two dimensions by ``taps``, where the whole filter fits.

    Example:
        >>> window_sum(torch.ones(3, 4), [1, 2, 1])
        tensor([[16., 16.]])
    """
    for dim in (-2, -1):
        length = x.shape[dim] - len(taps) + 1
        total = x.narrow(dim, 0, length) * taps[0]
        for shift, tap in enumerate(taps[1:], start=1):
            total.add_(x.narrow(dim, shift, length), alpha=tap)
        x = total
    return x


def patch_distances(
    x: Tensor, radius: int, taps: Sequence[float], precision: Tensor | None = None
) -> Tensor:
    """Squared distances between each pixel's patch and its neighbours', ``(B, n, n, h, w)``.

    Args:
        x: ``(B, C, H, W)``. Channels are summed.
        radius: The reach of the search window.
        taps: The weights along each side of a patch.
        precision: ``(B, 1, H, W)``; the sum of two pixels' values then weighs their difference.
    """
    shifted, rows = neighbours(x, radius), []
    for row in range(2 * radius + 1):  # a row of offsets at a time stays in cache
        squares = (shifted[:, :, row] - trim(x, radius).unsqueeze(2)).square()
        squares = squares.squeeze(1) if x.shape[1] == 1 else squares.sum(1)
        if precision is not None:
            squares = squares * (neighbours(precision, radius)[:, 0, row] + trim(precision, radius))
        rows.append(window_sum(squares, taps))
    return torch.stack(rows, dim=1)


def weighted_change(x: Tensor, weights: Tensor) -> Tensor:
    """``Σ w·(neighbour − centre)`` of ``(B, C, H, W)``, for ``(B, n, n, h, w)`` weights."""
    radius = weights.shape[1] // 2
    centre = trim(x, radius)
    total = torch.zeros_like(centre)
    for shifted, row in zip(neighbours(x, radius).unbind(2), weights.unbind(1), strict=True):
        total = total + (row.unsqueeze(1) * (shifted - centre.unsqueeze(2))).sum(2)
    return total
