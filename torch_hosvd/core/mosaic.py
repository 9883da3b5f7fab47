"""A raw frame's mosaic as one channel for each site of its tile, and back."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

FILTERS = "RGBCMYWEI"  # with white, emerald and infrared


def period_of(cfa: str | None) -> int:
    """The side of the tile that a pattern such as ``"RGGB"`` spells, row by row; 1 for none."""
    if cfa is None:
        return 1
    period = math.isqrt(len(cfa)) if isinstance(cfa, str) else 0
    if period < 2 or period**2 != len(cfa) or set(cfa.upper()) - set(FILTERS):
        raise ValueError(
            f"cfa={cfa!r} must spell a square tile of colour filters row by row, in the letters "
            f"{FILTERS}: for a Bayer sensor, RGGB, BGGR, GRBG or GBRG."
        )
    return period


def packed(x: Tensor, period: int) -> Tensor:
    """``(B, 1, H, W)`` as ``(B, period², h, w)``."""
    if period == 1:
        return x
    for dim in (2, 3):  # a tile that the edge cuts short is completed from the tile before it
        if short := -x.shape[dim] % period:
            x = torch.cat([x, x.narrow(dim, x.shape[dim] - period, short)], dim)
    return F.pixel_unshuffle(x, period)


def unpacked(x: Tensor, period: int, size: torch.Size) -> Tensor:
    """Undo :func:`packed`, for frames of that size."""
    if period == 1:
        return x
    return F.pixel_shuffle(x.expand(-1, period**2, -1, -1), period)[..., : size[0], : size[1]]
