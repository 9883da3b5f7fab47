"""What lies outside a signal subspace is noise, unless it stands out: then it is a rare material.

The tensors here are ``(B, C, H, W)`` remainders, in units of each band's noise, with ``freedom``
dimensions in each pixel.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise import pooling

RARE = 5.0  # in standard deviations of the energy of Gaussian noise
DECADES = (
    2.5  # how much rarer, in powers of ten, than the highest 1% of the energies that were seen
)


class Limits(NamedTuple):
    """The most energy that noise reaches, against its mean, in 3×3 pixels and in one."""

    spot: float
    pixel: float

    @classmethod
    def of(cls, outside: Tensor, intensity: Tensor, freedom: int) -> "Limits":
        """Those of chi-squared noise, unless a sample shows a longer tail, as sparse counts have."""
        # Wilson and Hilferty's approximation.
        gaussian = (1 - 2 / (9 * freedom) + RARE * math.sqrt(2 / (9 * freedom))) ** 3
        expected = _expected_energy(outside, intensity, freedom)

        def limit(x: Tensor, expected: Tensor) -> float:
            ratios = (energy(x, freedom) / expected).flatten()
            tenth, hundredth = ratios.quantile(ratios.new_tensor([0.9, 0.99])).tolist()
            return max(gaussian, hundredth + DECADES * (hundredth - tenth))

        spots = 3 * ops.box(outside, 3, "constant")
        return cls(limit(spots, ops.box(expected, 3)), limit(outside, expected))


def noise_part(outside: Tensor, intensity: Tensor, freedom: int, limits: Limits) -> Tensor:
    """``outside``, less what is too strong for noise at that ``(B, H, W)`` intensity."""
    expected = _expected_energy(outside, intensity, freedom)

    def kept(x: Tensor, expected: Tensor, limit: float) -> Tensor:
        ratio = energy(x, freedom) / expected
        return ((ratio / limit - 1) * 10 + 0.5).clamp(0, 1) * (1 - 1 / ratio.clamp_min(1))

    means = ops.box(outside, 3, "constant")
    rest = outside - means * kept(3 * means, ops.box(expected, 3), limits.spot)
    return rest * (1 - kept(rest, expected, limits.pixel))


def energy(outside: Tensor, freedom: int) -> Tensor:
    """``(B, 1, H, W)``: the mean square per dimension."""
    return outside.detach().square().sum(1, keepdim=True) / freedom


def _expected_energy(outside: Tensor, intensity: Tensor, freedom: int) -> Tensor:
    """The mean energy of the pixels of like intensity."""
    splines = pooling.spline_basis(intensity, pooling.knots(intensity))
    clipped = ops.precise(energy(outside, freedom))
    clipped = clipped.minimum(4 * clipped.mean((2, 3), keepdim=True))
    total, count = (pooling.intensity_sums(x, splines) for x in (clipped, torch.ones_like(clipped)))
    return (total / count + 1e-20).to(outside)
