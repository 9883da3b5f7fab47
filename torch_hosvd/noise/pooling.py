"""Weighted means over the cells of ``(N, F, h, w)`` maps: by position, and by intensity."""

import torch
from torch import Tensor

KNOTS = 12


def gaussian_sums(x: Tensor, width: float) -> Tensor:
    """Sums under a Gaussian window of that deviation in cells, with a peak of 1."""

    def window(length: int) -> Tensor:
        index = torch.arange(length, dtype=x.dtype, device=x.device)
        return (-0.5 * ((index - index.unsqueeze(1)) / width).square()).clamp_min(-20).exp()

    return window(x.shape[2]) @ x @ window(x.shape[3])


def knots(intensity: Tensor) -> Tensor:
    """``(N, KNOTS)`` rising values that span ``(N, h, w)``, half by rank and half by value."""
    values = intensity.flatten(1).sort(1).values
    low, high = values.narrow(1, 0, 1), values.narrow(1, values.shape[1] - 1, 1)
    rank = torch.linspace(0, 1, values.shape[1], dtype=values.dtype, device=values.device)
    share = (rank + (values - low) / (high - low).clamp_min(1e-12)) / 2
    marks = torch.linspace(0, 1, KNOTS, dtype=values.dtype, device=values.device)
    chosen = torch.searchsorted(share, marks.expand(len(values), -1).contiguous())
    return values.gather(1, chosen.clamp_max(values.shape[1] - 1))


def spline_basis(intensity: Tensor, knots: Tensor) -> Tensor:
    """``(N, KNOTS, h·w)``: the linear spline basis on the knots, constant beyond the outer ones."""
    starts, gaps = knots.narrow(1, 0, knots.shape[1] - 1), knots.diff().clamp_min(1e-12)
    passed = ((intensity.flatten(1).unsqueeze(1) - starts.unsqueeze(2)) / gaps.unsqueeze(2)).clamp(
        0, 1
    )
    one = torch.ones_like(passed.narrow(1, 0, 1))
    return -torch.cat([one, passed, 0 * one], dim=1).diff(dim=1)


def intensity_sums(x: Tensor, basis: Tensor) -> Tensor:
    """Sums over the cells of similar intensity, given their :func:`spline_basis`."""
    basis = basis.to(x.dtype)
    return (x.flatten(2) @ basis.mT @ basis).view(x.shape)
