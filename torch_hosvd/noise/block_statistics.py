"""Statistics of an image's smooth blocks, which give the classical parameters of its noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise import blocks, level_function, spectrum
from torch_hosvd.noise.estimators.patch_pca import flat_areas

LEAST_BLOCKS = 120  # about 64×64 pixels; fewer say too little


class BlockStatistics(NamedTuple):
    """An image's sample, scaled to [0, 1], and those of its DCT blocks that can hold noise."""

    pixels: Tensor  # (B, C, H, W)
    offset: Tensor  # (C,), in the data's units, float64
    span: float
    coefficients: Tensor  # (N, C, 64)

    @classmethod
    def of(cls, image: Tensor) -> "BlockStatistics":
        """Take those of a ``(C, H, W)`` image."""
        x = blocks.sample(image.detach()).cpu().double()
        offset = x.amin((0, 2, 3))
        x = x - offset.view(-1, 1, 1)
        span = float(x.max())
        x = (x / (span or 1)).float()
        if min(x.shape[2:]) < blocks.SIDE:
            return cls(x, offset, span, x.new_zeros(0, len(image), 64))
        coefficients = blocks.transform(x).flatten(0, 2)
        flat = ops.patch_view(flat_areas(x), blocks.SIDE, blocks.STRIDE).sum((3, 4, 5)).flatten()
        usable = flat == 0 if (flat == 0).sum() >= LEAST_BLOCKS else flat < 48
        return cls(x, offset, span, coefficients[usable])

    @property
    def means(self) -> Tensor:
        """``(N, C)``: each block's mean."""
        return self.coefficients[..., 0] / blocks.SIDE

    def curves(self) -> list[level_function.LevelFunction]:
        """Each channel's variance against its value."""
        energies = self.coefficients.square()
        return [
            level_function.measure(energies[:, c], m) for c, m in enumerate(self.means.unbind(1))
        ]

    def lines(self, gain: float | None = None) -> tuple[Tensor, Tensor]:
        """Each channel's gain and floor in the data's units, with the gain fitted unless given."""
        curves = self.curves()
        if gain is None and not any(curve.varies for curve in curves):
            gain = 0.0
        fixed = None if gain is None else gain / (self.span or 1)
        lines = [curve.line(fixed)[:2] for curve in curves]
        gains, floors = torch.tensor(lines, dtype=torch.float64, device="cpu").unbind(1)
        return gains * self.span, floors * self.span**2 - gains * self.span * self.offset

    def frequencies(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each channel's typical variance, the 64 frequencies' relative to it, and the smooth blocks."""
        energies = self.coefficients.square()
        typical = energies[..., blocks.RING >= 4].mean(2).median(0).values.clamp_min(1e-14)
        variances, smooth = spectrum.block_variances((energies / typical.unsqueeze(1)).mean(1))
        return typical, variances, self.coefficients[smooth]


def covariance(coefficients: Tensor) -> Tensor:
    """Between the channels of ``(N, C, frequencies)``; rounded, to hide the order of the sums."""
    samples = coefficients.transpose(0, 1).flatten(1).double()
    return (samples @ samples.mT / samples.shape[1]).float().double()
