"""The channels that noise is described in: evened out, then rotated to the picture's own colours."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops

ALIKE = 0.1  # a difference between the logarithms of two channels' grain that is mostly detail


class Axes(NamedTuple):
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
    def of(cls, x: Tensor) -> "Axes":
        """Choose the axes for floating ``(B, C, H, W)``."""
        origin = x.amin((2, 3), keepdim=True)
        span = x.amax((2, 3), keepdim=True) - origin
        scaled = ((x - origin) / torch.where(span > 0, span, 1)).float()
        grain = ops.block_means(scaled.diff(dim=2).diff(dim=3).square(), 8) / 4
        grain, live = ops.precise(grain), grain > 1e-20
        logs = (0.5 * grain.clamp_min(1e-20).log() * live).sum((2, 3), keepdim=True)
        logs = (logs / live.sum((2, 3), keepdim=True).clamp_min(1)).clamp_min(-13)
        logs = logs + torch.where(span > 0, span, 1).log()
        # Channels whose noise is much alike get the same unit.
        varied = (span > 0).sum(1, keepdim=True).clamp_min(1)
        middle = (logs * (span > 0)).sum(1, keepdim=True) / varied
        apart = logs - middle
        logs = middle + apart**3 / (apart.square() + ALIKE**2)
        return cls.in_units(x, logs.exp().to(x.dtype) * (span > 0))

    @classmethod
    def in_units(cls, x: Tensor, unit: Tensor) -> "Axes":
        """The axes for images whose channels' noise is about ``unit``."""
        origin = x.amin((2, 3), keepdim=True)
        even = ((x - origin) / torch.where(unit > 0, unit, torch.inf)).float()
        return cls(origin, unit, ops.principal_basis(ops.block_means(even, 2), lag=3))

    def components(self, x: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """Express ``(B, C, H, W)`` in these axes."""
        even = (x - self.origin).div_(torch.where(self.unit > 0, self.unit, torch.inf))
        return ops.rotate_channels(even.to(dtype), self.basis.to(dtype))

    def change(self, difference: Tensor) -> Tensor:
        """A difference between components, in the units of the data."""
        rotated = ops.rotate_channels(difference, self.basis.mT.to(difference.dtype))
        return rotated.to(self.unit.dtype) * self.unit
