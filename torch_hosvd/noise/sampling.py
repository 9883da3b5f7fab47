"""The parts of a large image, and the frames of a stack, that noise is measured in."""

import math

import torch
from torch import Tensor

CELL = 8  # pixels along a side of the cells that estimators read
LEAST_SIDE, LEAST_PIXELS = 32, 48**2  # a smaller image gets no map: its noise is taken as white
WHOLE, MOST_SIDE = 320, 1024  # a longer side is sampled in evenly spread bands; their most pixels
BURST, MOST_BURSTS = 4, 3  # the neighbouring frames that are compared; the places where they are
_STACK = 1 << 17  # pixels of a stack, beyond which further frames hardly improve its estimate
_SPECTRA = 1 << 18  # pixels, which give the covariance of some hundred bands closely enough


def is_measurable(x: Tensor) -> bool:
    """Whether the images ``(..., H, W)`` are large enough for a map."""
    return min(x.shape[-2:]) >= LEAST_SIDE and x.shape[-2:].numel() >= LEAST_PIXELS


def subsample(x: Tensor) -> Tensor:
    """Whole cells of ``(B, C, H, W)``: all of a small image, and a quarter or less of a large one."""
    for dim in (2, 3):
        length = x.shape[dim]
        if length > WHOLE:  # bands that start on whole JPEG blocks keep any grid in the noise
            band = min(max(length // 256 * 16, 64), MOST_SIDE // 8)
            count = min(max(length // (2 * band), 4), 8)
            starts = ((length - band) * i // (count - 1) // 16 * 16 for i in range(count))
            x = torch.cat([x.narrow(dim, start, band) for start in starts], dim)
        elif length >= CELL:
            x = x.narrow(dim, 0, length // CELL * CELL)
    return x.to(torch.promote_types(x.dtype, torch.float32)).contiguous()


def sample_frames(frames: int, pixels: int) -> list[int]:
    """The frames that stand for a stack: a few, evenly spread, and fewer if they are large."""
    count = min(frames, min(8, max(2, frames // 8, _STACK // max(1, pixels))))
    return [(2 * i + 1) * frames // (2 * count) for i in range(count)]


def sample_of(x: Tensor) -> Tensor:
    """The :func:`sample_frames` of ``(F, C, H, W)``."""
    return x[sample_frames(len(x), x.shape[2:].numel())]


def bursts(frames: int, pixels: int = 1) -> list[range]:
    """The runs of neighbouring frames whose differences stand for a stack, likewise."""
    length = min(frames, BURST)
    count = max(1, min(frames // BURST, MOST_BURSTS, _STACK // max(1, 2 * pixels)))
    starts = ((2 * i + 1) * frames // (2 * count) - length // 2 for i in range(count))
    return [range(start, start + length) for start in starts]


def strips(x: Tensor) -> Tensor:
    """A copy of strips of eight rows, spread evenly, in float64 on the CPU."""
    step = math.ceil(x[:, 0].numel() / min(_SPECTRA, 64 * _SPECTRA // x.shape[1]))
    if step > 1 and x.shape[2] >= 8:
        x = x.unfold(2, 8, 8).permute(0, 2, 1, 4, 3)
        chosen = torch.arange(0, x.shape[:2].numel(), step, device=x.device)
        x = x[chosen // x.shape[1], chosen % x.shape[1]]
    return x.cpu().to(torch.float64, copy=True)
