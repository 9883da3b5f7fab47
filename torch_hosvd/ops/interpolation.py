"""Linear interpolation: between two thresholds, and from cells to pixels."""

import torch
from torch import Tensor
from torch.nn import functional as F


def ramp(x: Tensor, start: float, end: float) -> Tensor:
    """0 up to ``start`` and 1 from ``end``: a threshold at which results do not jump."""
    return ((x - start) / (end - start)).clamp(0, 1)


def upsampled(cells: Tensor, side: int, like: Tensor) -> Tensor:
    """Interpolate values for cells of an even side to the pixels of ``like``.

    The last bits of ``F.interpolate`` would follow the number of threads.
    """
    x = F.pad(cells, (1, 1, 1, 1), "replicate")
    fractions = (torch.arange(side, dtype=x.dtype, device=x.device) + 0.5) / side
    for dim, shares in ((3, fractions), (2, fractions.unsqueeze(1))):
        start = x.narrow(dim, 0, x.shape[dim] - 1).unsqueeze(dim + 1)
        x = (x.diff(dim=dim).unsqueeze(dim + 1) * shares).add_(start).flatten(dim, dim + 1)
        x = x.narrow(dim, side // 2, like.shape[dim])
    return x
