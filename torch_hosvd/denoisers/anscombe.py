"""Photon noise, made uniform by the generalised Anscombe transform."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_hosvd.denoisers.base import Denoiser, check_denoiser
from torch_hosvd.noise import estimate_sigma
from torch_hosvd.noise.estimate import LEAST_BLOCKS, Survey
from torch_hosvd.ops.checks import check_positive, check_values


class Anscombe(Denoiser):
    """Let any denoiser remove Poisson-Gaussian noise, of variance ``gain·(x − offset) + sigma²``.

    Here the call's ``sigma`` is the read noise alone: pass 0 for pure photon noise. Whichever of
    ``gain`` and ``sigma`` is left out is measured in each image. The transform and its unbiased
    inverse are those of Mäkitalo and Foi (IEEE TIP 2013).

    Args:
        denoiser: Any ``denoiser(x, sigma)`` for white noise.
        gain: What one photon adds to a value.
        offset: The value of no light. It matters only if ``sigma`` is given.

    Example:
        >>> from torch_hosvd import LearnedHOSVD
        >>> counts = torch.poisson(torch.full((1, 64, 64), 4.0))
        >>> Anscombe(LearnedHOSVD("fast"), gain=1)(counts, sigma=0).mean().round()
        tensor(4.)
    """

    def __init__(self, denoiser: Denoiser, gain: float | None = None, offset: float = 0.0) -> None:
        super().__init__()
        check_denoiser(denoiser)
        if gain is not None:
            check_positive("gain", gain, or_zero=True)
        if not math.isfinite(offset):
            raise ValueError(f"offset={offset} must be a finite number.")
        self.denoiser = denoiser
        self.gain = gain
        self.offset = offset

    def _eager(self, x: Tensor, sigma: Tensor | None) -> Tensor:
        if x.numel() == 0:
            return x.clone()
        check_values(x.detach(), None if sigma is None else sigma.detach())
        wide = x.to(torch.promote_types(x.dtype, torch.float32))
        if self.gain is not None and sigma is not None:
            gain, floor = wide.new_full((1, 1, 1, 1), self.gain), sigma.square()
        else:
            gain, floor = (
                torch.stack(p).to(wide) for p in zip(*map(self._measure, x), strict=True)
            )
        if sigma is not None:
            floor = sigma.square() - gain * self.offset
        result = stabilised(self.denoiser, wide, gain, floor)
        return (result if self.gain is not None else keeping_mean(result, wide)).to(x.dtype)

    def _measure(self, image: Tensor) -> tuple[Tensor, Tensor]:
        survey = Survey.of(image)
        if len(survey.coefficients) >= LEAST_BLOCKS:
            gain, floor = survey.lines(self.gain)
        else:
            gain = torch.full((len(image),), self.gain or 0.0, dtype=torch.float64)
            floor = float(estimate_sigma(image)) ** 2 - gain * image.detach().mean((1, 2)).cpu()
        return gain.view(-1, 1, 1), floor.view(-1, 1, 1)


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
