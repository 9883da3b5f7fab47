"""A raw frame's mosaic as one channel for each site of its tile, and back."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.pipeline.frames import Frames, Prepared, Result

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


def pack(cfa: str | None, frames: Frames) -> Prepared | None:
    """The transform from ``(B, 1, H, W)`` to ``(B, period², h, w)``."""
    (channels, height, width), period = frames.pixels.shape[1:], period_of(cfa)
    if cfa and channels != 1:
        raise ValueError(
            f"cfa={cfa!r} is for a raw frame of one channel, but the image has "
            f"{channels}. Leave it out for an image that is already demosaiced."
        )
    if not 1 < period <= min(height, width):
        return None

    def unshuffled(x: Tensor) -> Tensor:
        for dim in (2, 3):  # a tile that the edge cuts short is completed from the tile before it
            if short := -x.shape[dim] % period:
                x = torch.cat([x, x.narrow(dim, x.shape[dim] - period, short)], dim)
        return F.pixel_unshuffle(x, period)

    def packed(frames: Frames) -> Frames:
        if frames.sigma is not None and frames.sigma.shape[2:].numel() > 1:
            frames = frames.with_sigma(unshuffled(frames.sigma.expand(-1, -1, height, width)))
        return frames._replace(
            pixels=unshuffled(frames.pixels),
            missing=None if frames.missing is None else unshuffled(frames.missing),
        )

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        return Result(F.pixel_shuffle(image, period)[..., :height, :width], reports)

    return [packed(frames)], restore
