"""Making noise white that is correlated between pixels or channels."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import level_function, spectrum
from torch_hosvd.noise.model import NoiseModel


def whitened(
    denoiser: Callable[[Tensor, Any], Tensor],
    x: Tensor,
    model: NoiseModel,
    strength: Tensor | float = 1.0,
) -> Tensor:
    """Denoise ``(B, C, H, W)`` where the model's noise is white and has a deviation of 1."""
    covariance = torch.tensor(model.covariance, dtype=torch.float64, device="cpu")
    variances, axes = torch.linalg.eigh(covariance)
    live = variances > 1e-8 * variances.max()  # directions without noise are left as they are
    if not live.any():
        return x.clone()
    axes, deviations = axes[:, live], variances[live].sqrt()

    def mix(images: Tensor, gains: Tensor) -> Tensor:
        matrix = ((axes * gains) @ axes.mT).to(images)
        return images * matrix if len(matrix) == 1 else ops.rotate_channels(images, matrix)

    with ops.full_precision(x):
        if model.level:
            strength = strength * _level_map(x.detach(), model)
        even = mix(x - x.detach().amin((2, 3), keepdim=True), 1 / deviations)
        if model.spectrum:
            power = torch.tensor(model.spectrum, dtype=torch.float32, device="cpu")
            gains = spectrum.whitening_gains(power, x.shape[2:]).to(x)
            even = spectrum.filtered(even, gains)
        change = denoiser(even, strength) - even
        if model.spectrum:
            change = spectrum.filtered(change, 1 / gains)
        return x + mix(change, deviations)


def _level_map(x: Tensor, model: NoiseModel) -> Tensor:
    """``(B, 1, H, W)``: the model's level, at the brightness around each pixel."""
    means = F.avg_pool2d(x, 4, ceil_mode=True).mean(1, keepdim=True)
    level = level_function.interpolate(
        means, x.new_tensor(model.brightness), x.new_tensor(model.level)
    )
    level = level.repeat_interleave(4, dim=2).repeat_interleave(4, dim=3)
    return level[..., : x.shape[2], : x.shape[3]]
