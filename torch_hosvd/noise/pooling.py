"""Weighted means over the cells of ``(N, F, h, w)`` maps: by place, and by brightness."""

import torch
from torch import Tensor

KNOTS = 12


def nearby(x: Tensor, width: float) -> Tensor:
    """Sums under a Gaussian window of that deviation in cells, with a peak of 1."""

    def window(length: int) -> Tensor:
        index = torch.arange(length, dtype=x.dtype, device=x.device)
        return (-0.5 * ((index - index.unsqueeze(1)) / width).square()).clamp_min(-20).exp()

    return window(x.shape[2]) @ x @ window(x.shape[3])


def knots(brightness: Tensor) -> Tensor:
    """``(N, KNOTS)`` rising values that span ``(N, h, w)``, half by rank and half by value."""
    values = brightness.flatten(1).sort(1).values
    low, high = values.narrow(1, 0, 1), values.narrow(1, values.shape[1] - 1, 1)
    rank = torch.linspace(0, 1, values.shape[1], dtype=values.dtype, device=values.device)
    share = (rank + (values - low) / (high - low).clamp_min(1e-12)) / 2
    marks = torch.linspace(0, 1, KNOTS, dtype=values.dtype, device=values.device)
    chosen = torch.searchsorted(share, marks.expand(len(values), -1).contiguous())
    return values.gather(1, chosen.clamp_max(values.shape[1] - 1))


def hats(brightness: Tensor, knots: Tensor) -> Tensor:
    """``(N, KNOTS, h·w)``: the weights that interpolate between the knots, level beyond their ends."""
    starts, gaps = knots.narrow(1, 0, knots.shape[1] - 1), knots.diff().clamp_min(1e-12)
    passed = ((brightness.flatten(1).unsqueeze(1) - starts.unsqueeze(2)) / gaps.unsqueeze(2)).clamp(
        0, 1
    )
    one = torch.ones_like(passed.narrow(1, 0, 1))
    return -torch.cat([one, passed, 0 * one], dim=1).diff(dim=1)


def alike(x: Tensor, hats: Tensor) -> Tensor:
    """Sums over the cells of like brightness."""
    hats = hats.to(x.dtype)
    return (x.flatten(2) @ hats.mT @ hats).view(x.shape)
