"""The noise floor of a magnitude image, as in MRI.

The magnitude of a signal ``A`` under complex noise of deviation ``σ`` has a Rice distribution, whose
mean exceeds ``A``: where there is no signal, it is ``σ·√(π/2)``. Denoising gives that mean.
"""

import math

import torch
from torch import Tensor

from torch_hosvd.ops.checks import as_sigma
from torch_hosvd.pipeline.frames import Frames, Prepared, Result

FLOOR = math.sqrt(math.pi / 2)  # the mean without a signal, in units of sigma


def remove_floor(frames: Frames) -> Prepared:
    """The transform, which takes the result from the magnitude's mean to the signal."""

    def restore(results: list[Result]) -> Result:
        ((mean, reports),) = results
        if frames.noise is not None:
            sigma = as_sigma(frames.noise.sigma, mean)
        else:
            sigma = _sigma(frames.pixels.detach(), mean.detach())
        ratio = mean / sigma.clamp_min(1e-30)
        return Result(torch.where(sigma > 0, sigma * _signal(ratio), mean), reports)

    return [frames], restore


def _sigma(magnitude: Tensor, mean: Tensor) -> Tensor:
    """The sigma under which magnitudes would vary about these means as much as they do."""
    variance = (magnitude - mean).square()
    sigma = variance.mean((2, 3), keepdim=True).sqrt()
    for _ in range(6):
        ratio = (mean / sigma.clamp_min(1e-30)).clamp(FLOOR, 10)
        expected = 2 + _signal(ratio).square() - ratio.square()
        sigma = (variance / expected).mean((2, 3), keepdim=True).sqrt()
    return sigma


def _signal(mean: Tensor) -> Tensor:
    """The signal that gives a mean, both in units of sigma."""
    mean = mean.clamp_min(FLOOR)
    square = mean.square() - 1 - (FLOOR**2 - 1) * (FLOOR / mean) ** 2.6
    return square.clamp_min(1e-12).sqrt()
