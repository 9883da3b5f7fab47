"""The noise level function: variance against intensity."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd.noise.blocks import RING

BLOCKS_PER_BIN = 200
_MEDIAN_OF_28 = 0.976  # the median of the mean of 28 squared normals


class LevelFunction(NamedTuple):
    """Variances at rising brightness, and the ratio between them that texture and chance explain."""

    intensity: Tensor
    variance: Tensor
    tolerance: float

    @property
    def varies(self) -> bool:
        """Whether the variance changes by more than the tolerance."""
        return bool(self.variance.max() > self.tolerance * self.variance.min())

    def line(self, gain: float | None = None) -> tuple[float, float, float]:
        """Fit ``gain·x + floor`` by relative error: the gain, the floor and the rms error left."""
        x, v = self.intensity.double(), self.variance.double().clamp_min(1e-30)
        fit = v
        for _ in range(4):
            weight = fit.pow(-2) / fit.pow(-2).sum()
            dx, dv = x - weight @ x, v - weight @ v
            slope = float(weight @ (dx * dv) / (weight @ dx.square()).clamp_min(1e-30))
            slope = max(slope, 0.0) if gain is None else gain
            floor = float(weight @ (v - slope * x))
            fit = torch.maximum(slope * x + floor, v / 2)
        return slope, floor, float((v / fit).log().square().mean().sqrt())


def measure(energies: Tensor, intensity: Tensor) -> LevelFunction:
    """Measure a curve in ``(N, 64)`` squared DCT coefficients, of blocks of ``(N,)`` brightness.

    Each bin's smoothest blocks are chosen by their low frequencies, and measured at the high ones,
    so that the choice does not bias the result. Bins in which even those are textured are left out.
    """
    rough = energies[:, (RING > 0) & (RING < 8)].mean(1)
    high = energies[:, RING >= 8].mean(1)
    bins = min(max(len(energies) // BLOCKS_PER_BIN, 1), 12)
    points = []
    for members in intensity.argsort(stable=True).tensor_split(bins):
        smooth = members[rough[members].argsort(stable=True)[: max(60, len(members) // 5)]]
        points.append([values[smooth].median() for values in (intensity, high, rough)])
    knots, variance, roughness = torch.tensor(points, dtype=torch.float32, device="cpu").unbind(1)
    texture = (roughness + 1e-20) / (variance + 1e-20)
    trusted = texture <= 1.7 * texture.min().clamp_min(0.7)  # 0.7 is what white noise alone gives
    tolerance = 1.6 * max(1.0, float(texture[trusted].max()) / 1.2)
    return LevelFunction(knots[trusted], variance[trusted] / _MEDIAN_OF_28, tolerance)


def interpolate(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """The broken line through ``values`` at rising ``knots``, flat beyond its ends."""
    result = values[0].expand(x.shape).clone()
    for i in range(len(knots) - 1):
        along = ((x - knots[i]) / (knots[i + 1] - knots[i]).clamp_min(1e-30)).clamp(0, 1)
        result += along * (values[i + 1] - values[i])
    return result
