"""The noise of an area that holds no detail, by the Blackman–Tukey estimate of its spectrum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd.noise import psd, stated
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.model import STATED_SIDE, NoiseModel, few_digits

LEAST_SIDE, MOST_SIDE = 8, 1024  # pixels; more would not make the estimate better
PIXELS_PER_LAG = 16  # an area of n² pixels gives the correlation up to about n / 16 pixels apart


class FlatRegion(NamedTuple):
    """The :class:`Estimator` for one image or stack, whose mosaic has tiles of side ``period``."""

    rows: slice
    columns: slice
    period: int = 1

    @classmethod
    def of(cls, region: object, period: int) -> "FlatRegion":
        """Check the user's ``region``."""
        if not (
            isinstance(region, tuple | list)
            and len(region) == 2
            and all(isinstance(part, slice) and part.step in (None, 1) for part in region)
        ):
            raise TypeError(
                f"region={region!r} must be two slices without a step, for the rows and the columns: "
                "such as numpy.s_[:64, -96:]."
            )
        return cls(region[0], region[1], period)

    @torch.no_grad()
    def __call__(self, x: Tensor, sample: Tensor | None = None) -> NoiseEstimate:
        noise = _without_slope(self._crop(x if sample is None else sample).cpu().double())
        pixels = noise.transpose(0, 1).flatten(1)
        covariance = pixels @ pixels.mT / pixels.shape[1]
        if (deviation := covariance.diagonal().sqrt()).max() <= 1e-12 * x.abs().max().cpu():
            raise ValueError(
                "region shows no noise: it may be saturated or masked. Choose another area."
            )
        power = spectrum(noise / deviation.clamp_min(1e-9 * deviation.max()).view(-1, 1, 1))
        model = NoiseModel("correlated", covariance.tolist(), psd=few_digits(power))
        return NoiseEstimate(model.sigma, stated.map_of(model, x), model.kind, model=model)

    def _crop(self, x: Tensor) -> Tensor:
        size = [length * self.period for length in x.shape[2:]]
        for dim, part, length in zip((2, 3), (self.rows, self.columns), size, strict=True):
            start, stop = (index // self.period for index in part.indices(length)[:2])
            if stop - start < LEAST_SIDE:
                lines = "rows" if dim == 2 else "columns"
                raise ValueError(
                    f"region spans {max(stop - start, 0) * self.period} {lines} of "
                    f"an image of {size[0]} × {size[1]}, but needs {LEAST_SIDE * self.period}. "
                    "Choose a larger area within the image: 64 × 64 pixels or more is best."
                )
            x = x.narrow(dim, start, min(stop - start, MOST_SIDE))
        return x


def _without_slope(x: Tensor) -> Tensor:
    x = x - x.mean((2, 3), keepdim=True)
    down, across = (torch.linspace(-1, 1, n, dtype=x.dtype, device="cpu") for n in x.shape[2:])
    for slope in (down.unsqueeze(1), across):
        x = x - slope * (x * slope).mean((2, 3), keepdim=True) / slope.square().mean()
    return x


def spectrum(noise: Tensor) -> Tensor:
    """The mean PSD of the planes of ``(F, C, H, W)``, with a mean of 1."""
    # A Tukey window, as the area's edges would leak into the spectrum's valleys.
    ends = (torch.arange(n, dtype=noise.dtype, device="cpu").add(0.5) / n for n in noise.shape[2:])
    down, across = (
        (torch.minimum(t, 1 - t).mul(8).clamp_max(1) * math.pi / 2).sin().square() for t in ends
    )
    size = [n + STATED_SIDE for n in noise.shape[2:]]
    periodogram = sum(
        torch.fft.rfft2(plane * down.unsqueeze(1) * across, size).abs().square()
        for plane in noise.flatten(0, 1)
    )
    lags = (psd.frequencies(STATED_SIDE, noise) * STATED_SIDE).round().long()
    correlation = torch.fft.irfft2(periodogram, size)[lags][:, lags]
    reach = min(max(math.sqrt(noise.numel()) / PIXELS_PER_LAG, 2), STATED_SIDE / 5)
    taper = (-0.5 * (lags.to(noise) / reach).square()).exp()
    power = torch.fft.fft2(correlation * taper * taper.unsqueeze(1)).real.relu()
    return power / power.mean()
