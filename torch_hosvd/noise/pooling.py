"""Weighted means over the cells of ``(N, F, h, w)`` maps: by place, and by brightness."""

from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional as F

KNOTS = 12


def precise(x: Tensor) -> Tensor:
    """In float64 on the CPU, so that the order of a sum, which follows the thread count, is hidden."""
    return x.double() if x.is_cpu and not x.requires_grad else x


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


def halved(x: Tensor) -> Tensor:
    """Means of 2×2 pixels. Like :func:`box`, this is several times faster than ``avg_pool2d``."""
    if not x.is_cpu:  # elsewhere it is the number of calls that counts
        return F.avg_pool2d(x, 2)
    for dim in (2, 3):
        x = torch.add(*x.unflatten(dim, (-1, 2)).unbind(dim + 1))
    return x / 4


def box(x: Tensor, side: int, border: str = "replicate") -> Tensor:
    """The mean of the square of an odd side around each pixel."""
    x = F.pad(x, (side // 2,) * 4, border)
    if not x.is_cpu:
        return F.avg_pool2d(x, side, 1)
    for dim in (2, 3):
        first, *rest = (x.narrow(dim, start, x.shape[dim] - side + 1) for start in range(side))
        x = reduce(Tensor.add_, rest[1:], first + rest[0])
    return x.div_(side**2)
