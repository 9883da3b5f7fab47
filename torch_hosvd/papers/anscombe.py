"""The wrapper for photon noise."""

import math

import torch
from torch import Tensor

from torch_hosvd.core.denoiser import Denoiser, check_denoiser
from torch_hosvd.noise import estimate_sigma
from torch_hosvd.noise.anscombe import keeping_mean, stabilised
from torch_hosvd.noise.block_statistics import LEAST_BLOCKS, BlockStatistics
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.ops.checks import as_sigma, check_positive
from torch_hosvd.pipeline.steps import Method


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

    _is_wrapper = True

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

    def _method(self) -> Method:
        return super()._method()._replace(measures_noise=True)

    def _remove(self, x: Tensor, noise: NoiseEstimate | None, stack_axis: str) -> Tensor:
        sigma = None if noise is None else as_sigma(noise.sigma, x)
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
        statistics = BlockStatistics.of(image)
        if len(statistics.coefficients) >= LEAST_BLOCKS:
            gain, floor = statistics.lines(self.gain)
        else:
            gain = torch.full((len(image),), self.gain or 0.0, dtype=torch.float64, device="cpu")
            floor = float(estimate_sigma(image)) ** 2 - gain * image.detach().mean((1, 2)).cpu()
        return gain.view(-1, 1, 1), floor.view(-1, 1, 1)
