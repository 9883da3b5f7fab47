"""The generalised Anscombe transform, which makes photon noise uniform."""

import math
from collections.abc import Callable

import torch
from torch import Tensor


def stabilised(
    denoiser: Callable[[Tensor, float], Tensor],
    x: Tensor,
    gain: Tensor,
    floor: Tensor,
    strength: float = 1.0,
) -> Tensor:
    """Denoise ``x``, whose variance is ``gain·x + floor``, where that variance is 1."""
    photons = gain > 1e-3 * floor.detach().clamp_min(0).sqrt()  # else as good as Gaussian
    gain = torch.where(photons, gain, 1)
    deviation = torch.where(photons | (floor <= 0), 1, floor).sqrt()
    live = photons | (floor > 0)
    dark = floor / gain / gain
    even = torch.where(photons, anscombe(x / gain + dark), x * live / deviation)
    result = denoiser(even, strength)
    counts = inverse_anscombe(result) - dark
    return torch.where(photons, gain * counts, x + (result - even) * deviation * live)


def keeping_mean(result: Tensor, x: Tensor) -> Tensor:
    """Give each channel the mean of ``x`` back, which an error in a measured gain would move."""
    wide = x.dtype if x.is_mps else torch.float64
    means = [image.mean((2, 3), keepdim=True, dtype=wide) for image in (x, result)]
    return result.add_((means[0] - means[1]).to(result.dtype))


def anscombe(counts: Tensor) -> Tensor:
    """Give Poisson counts a deviation near 1."""
    return 2 * (counts + 3 / 8).clamp_min(1e-12).sqrt()


def inverse_anscombe(mean: Tensor) -> Tensor:
    """The expected count whose transform has this mean. It is meant for denoised values."""
    d = mean.clamp_min(2 * math.sqrt(3 / 8))
    root = math.sqrt(1.5)
    return d * d / 4 + (root / 4 + (5 * root / 8 / d - 11 / 8) / d) / d - 1 / 8
