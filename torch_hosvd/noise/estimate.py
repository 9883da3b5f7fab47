"""The noise estimate: what the pipeline knows of a batch's noise, whether given or measured."""

from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.map import NoiseMap

if TYPE_CHECKING:
    from torch_hosvd.noise.model import NoiseModel


class CellStatistics(NamedTuple):
    """The estimates for cells of 8×8 pixels that a map was fitted to, in its components.

    Attributes:
        deviation: ``(B, C, S, h, w)``, the noise's standard deviation at each wavelet scale.
        intensity: ``(B, C, h, w)``, the cells' means.
        weight: ``(B, 1, h, w)``, with a sum of 1. Constant cells have next to none.
    """

    deviation: Tensor
    intensity: Tensor
    weight: Tensor

    def rms(
        self, variance: Tensor, colour: ColourTransform, weights: Tensor | None = None
    ) -> Tensor:
        """``(B, N)``: the root of the mean of ``(B, C, h, w)`` variances, in the data's units.

        There is one for each of ``(B, N, h·w)`` weights, which by default are the cells' own.
        """
        weights = self.weight.flatten(2) if weights is None else weights
        unit, basis = colour.unit.flatten(1), colour.basis
        scale = unit.amax(1, keepdim=True).clamp_min(torch.finfo(unit.dtype).tiny)
        shares = ops.product((unit / scale).square().to(basis).unsqueeze(1), basis.square())
        cells = ops.product(shares.to(weights), variance.flatten(2).to(weights)).mT
        mean = (weights @ cells).squeeze(2) / (unit > 0).sum(1, keepdim=True).clamp_min(1)
        return mean.sqrt().float() * scale  # the rounding hides the order of the sums

    def white_sigma(self, colour: ColourTransform) -> Tensor:
        """``(B, 1, 1, 1)``. A method for white noise does best with the three finest scales' power."""
        return self.rms(self.deviation[:, :, :3].square().mean(2), colour).view(-1, 1, 1, 1)


class NoiseEstimate(NamedTuple):
    """The noise of ``(B, C, H, W)``. A stack has one estimate, whose ``B`` is 1.

    Attributes:
        sigma: The standard deviation of white noise, in the data's units: a number, or
            ``(B, 1 or C, 1 or H, 1 or W)``. Beside a map, it is for methods that cannot read one.
        map: The noise by position, intensity, component and scale, unless ``sigma`` says all.
        kind: The kind of ``NoiseModel`` that it is reported as, unless ``cells`` tell.
        cells: What the map was fitted to, if it was measured in these images.
        uncertainty: ``(B,)``, the expected error in the logarithm of a measured level.
        model: Its stored form, if that exists already.
        gains: ``(F,)``, a factor on the noise of each frame of a stack, if they differ.
        lag: How many frames apart a stack's noise is nearly independent, if that was measured.
        from_differences: Whether the differences between frames have corrected it.
    """

    sigma: Tensor | float
    map: NoiseMap | None = None
    kind: str = "white"
    cells: CellStatistics | None = None
    uncertainty: Tensor | None = None
    model: "NoiseModel | None" = None
    gains: Tensor | None = None
    lag: int | None = None
    from_differences: bool = False

    def of_frames(self, frames: slice = slice(None)) -> "NoiseEstimate":
        """The noise of some frames of a stack, with their gains in its sigma and its map."""
        sigma, noise = self.sigma, self.map
        if frames != slice(None) and isinstance(sigma, Tensor) and len(sigma) > 1:
            sigma = sigma[frames]
        if self.gains is not None:
            gains = self.gains[frames].view(-1, 1, 1, 1)
            sigma, noise = sigma * gains, noise and noise.times(gains.unsqueeze(4))
        return self._replace(sigma=sigma, map=noise, gains=None)

    def times(self, strength: float) -> "NoiseEstimate":
        """The noise to remove, if it is to be taken as stronger by a factor."""
        return self._replace(sigma=self.sigma * strength, map=self.map and self.map.times(strength))
