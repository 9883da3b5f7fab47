"""The colour transform: each channel is scaled by its noise, then rotated to principal components."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops

# Channels whose log noise levels differ by less get about the same unit: texture explains that much.
EQUAL_WITHIN = 0.1


class ColourTransform(NamedTuple):
    """``components = basisᵀ · (x − origin) / unit`` for each image.

    Attributes:
        origin: ``(B, C, 1, 1)``, in the units of the data.
        unit: Likewise: about each channel's noise. It is zero for a constant channel.
        basis: ``(B, C, C)``, orthonormal, with the most detailed component first.
    """

    origin: Tensor
    unit: Tensor
    basis: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "ColourTransform":
        """Choose the transform for floating ``(B, C, H, W)``."""
        origin = x.amin((2, 3), keepdim=True)
        span = x.amax((2, 3), keepdim=True) - origin
        scaled = ((x - origin) / torch.where(span > 0, span, 1)).float()
        fine_energy = ops.block_means(scaled.diff(dim=2).diff(dim=3).square(), 8) / 4
        fine_energy, live = ops.precise(fine_energy), fine_energy > 1e-20
        logs = (0.5 * fine_energy.clamp_min(1e-20).log() * live).sum((2, 3), keepdim=True)
        logs = (logs / live.sum((2, 3), keepdim=True).clamp_min(1)).clamp_min(-13)
        logs = logs + torch.where(span > 0, span, 1).log()
        live_channels = (span > 0).sum(1, keepdim=True).clamp_min(1)
        mean = (logs * (span > 0)).sum(1, keepdim=True) / live_channels
        offsets = logs - mean
        logs = mean + offsets**3 / (offsets.square() + EQUAL_WITHIN**2)
        return cls.in_units(x, logs.exp().to(x.dtype) * (span > 0))

    @classmethod
    def in_units(cls, x: Tensor, unit: Tensor) -> "ColourTransform":
        """The transform for images whose channels' noise is about ``unit``."""
        origin = x.amin((2, 3), keepdim=True)
        scaled = ((x - origin) / torch.where(unit > 0, unit, torch.inf)).float()
        return cls(origin, unit, ops.principal_basis(ops.block_means(scaled, 2), lag=3))

    def components(self, x: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """Transform ``(B, C, H, W)``."""
        scaled = (x - self.origin).div_(torch.where(self.unit > 0, self.unit, torch.inf))
        return ops.rotate_channels(scaled.to(dtype), self.basis.to(dtype))

    def to_data_units(self, difference: Tensor) -> Tensor:
        """A difference between components, in the units of the data."""
        rotated = ops.rotate_channels(difference, self.basis.mT.to(difference.dtype))
        return rotated.to(self.unit.dtype) * self.unit
