"""The noise floor of a magnitude image, as in MRI.

The magnitude of a signal ``A`` under complex noise of deviation ``σ`` has a Rice distribution, whose
mean exceeds ``A``: where there is no signal, it is ``σ·√(π/2)``. Denoising gives that mean, and this
transform inverts it. The inverse rises from the floor as a square root, and would turn the slightest
error in air into a haze. So it is faded out where neither a pixel nor its surroundings clear the floor.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise import rice
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.estimators.choice import estimate_with
from torch_hosvd.noise.estimators.rician import sigma_field
from torch_hosvd.ops.checks import as_sigma, has_values
from torch_hosvd.pipeline.frames import Frames, Prepared, Result

KNEE = 0.1  # in sigmas: below this signal, the inverse is a line, so that its slope is finite
CLEAR = 0.3  # in sigmas: the mean of a signal of one sigma lies so far above the floor
WINDOW = 9  # the side of a pixel's surroundings
# The ramps from no signal to a sure one, in standard errors, for a pixel and for its surroundings.
ALONE, TOGETHER = (2.5, 5.0), (1.5, 3.5)
# The range of those errors, in sigmas. An image without air has too few values below the floor to tell.
ERROR_ALONE, ERROR_TOGETHER = (0.02, 0.15), (0.01, 0.05)


def remove_floor(
    frames: Frames, estimate_noise: Callable[[Frames], NoiseEstimate | None]
) -> Prepared | None:
    """The transform, which takes the result from the magnitude's mean to the signal.

    A given sigma, or that of a model of uniform white noise, is that of the complex noise. Any other
    estimate describes the scatter of the magnitudes, and sigma is fitted with its help.
    """
    if not has_values(frames.pixels):
        return None
    x = frames.pixels.detach().to(torch.promote_types(frames.pixels.dtype, torch.float32))
    zeros, stacked = x == 0, bool(frames.stack_axis)
    measured = ~(zeros & (ops.box(zeros.to(x.dtype), 3) > 0.4))  # lone zeros are rounded noise
    noise = estimate_noise(frames) or estimate_with(None, x, x if stacked else None)
    if frames.noise is not None or (noise.model is not None and noise.map is None):
        sigma = as_sigma(noise.sigma, x)
    else:
        sigma = sigma_field(x, noise.of_frames(), measured, stacked)

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        mean = image.to(x.dtype).relu()
        ratio = (mean / torch.where(sigma > 0, sigma, 1)).clamp_max(1e6).to(x.dtype)
        share = rice.signal_share(ratio)
        signal = mean * share * (share + (KNEE / ratio.clamp_min(1)).square()).rsqrt()
        signal = signal * _presence(ratio - rice.FLOOR, measured, stacked)
        return Result(torch.where(sigma > 0, signal.to(image.dtype), image), reports)

    return [frames], restore


def _presence(excess: Tensor, measured: Tensor, stacked: bool) -> Tensor:
    """From 0 to 1, how surely there is a signal, given the mean's excess over the floor."""
    weight = measured.to(excess.dtype)
    clipped = excess.clamp(-CLEAR, CLEAR)
    pooled = ops.box(clipped * weight, WINDOW) / ops.box(weight, WINDOW).clamp_min(1e-3)
    alone = ops.ramp(excess / _error(clipped, weight, stacked).clamp(*ERROR_ALONE), *ALONE)
    together = ops.ramp(pooled / _error(pooled, weight, stacked).clamp(*ERROR_TOGETHER), *TOGETHER)
    return alone.maximum(together)


def _error(excess: Tensor, weight: Tensor, stacked: bool) -> Tensor:
    """The root mean square of the negative excess, which can only be error."""
    dims, below = (0, 2, 3) if stacked else (2, 3), weight * (excess < 0)
    total, count = (ops.precise(y).sum(dims, True) for y in (below * excess.square(), below))
    return (total / (count + WINDOW**2) + 1e-12).sqrt().to(excess.dtype)
