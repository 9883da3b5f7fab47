"""Noise with a direction is removed by half-quadratic splitting, in a few runs of the network.

Let ``P`` be the noise's power spectral density, and ``Y`` the image's transform. The network runs at
falling levels ``s``. Each run sees the data at the frequencies where their noise is below its level,
and the last run's result ``Z`` elsewhere:

    a = min(1, s² / P)^EXPONENT        input = a·Y + (1 − a)·Z

For white noise every ``a`` is 1, so that the last run is all that counts, and the others are left out.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise import psd
from torch_hosvd.noise.map import NoiseMap, interpolation_weights, of_images
from torch_hosvd.ops import fourier
from torch_hosvd.ops.checks import has_values
from torch_hosvd.tiling import Tile

# These were chosen on the validation photographs, under noise of nine spectra.
RUNS = 3
HIGHEST, LOWEST = (
    0.99,
    0.3,
)  # the quantiles of the power at which the first and the last run's levels lie
LEAST_LEVEL = 0.25  # of sigma
FIRST_EXPONENT, EXPONENT = 0.5, 0.7  # 0.5 would make the noise white, but Z has errors of its own
BLUR = 3.0  # pixels: the Gaussian that gives the Z before the first run
ENVELOPE = 4  # the order of the mean over directions that gives the level of each scale


class Run(NamedTuple):
    """One run of the network.

    Attributes:
        noise: The map that it is conditioned on.
        gains: ``(B, C, h, w, n, n / 2 + 1)``: ``1 − a`` in each part of the frame, unless that is zero.
    """

    noise: NoiseMap
    gains: Tensor | None = None

    def input(self, noisy: Tensor, last: Tensor | None, tile: Tile) -> Tensor:
        """What the run is given in a tile, from the noisy components and the last run's result."""
        if self.gains is None:
            return noisy
        gains = of_images(self.gains, tile.images) if len(self.gains) > 1 else self.gains
        for dim, start, length, frame in zip(
            (2, 3), tile.corner, noisy.shape[2:], tile.size, strict=True
        ):
            centres = fourier.block_centres(start, length, gains.shape[-2])
            weights = interpolation_weights(gains.shape[dim], centres, frame, gains)
            gains = (gains.movedim(dim, -1) @ weights).movedim(-1, dim)
        difference = -noisy if last is None else last - noisy
        return noisy + fourier.filter_blocks(difference, gains.to(noisy), tile.corner)


def runs(noise: NoiseMap) -> list[Run]:
    """The runs that remove a map's noise."""
    spectrum = noise.spectrum
    if spectrum is None or not (has_values(spectrum.weight) and spectrum.weight.any()):
        return [Run(noise)]
    spectrum = psd.Spectrum(*map(ops.precise, spectrum))
    power, weight = spectrum.power(), spectrum.weight[..., None, None, None, None]
    side = power.shape[-1]
    ranked = power.flatten(4).sort(4).values
    high, low = (
        ranked[..., round(q * (side**2 - 1)), None, None].clamp_min(LEAST_LEVEL**2)
        for q in (HIGHEST, LOWEST)
    )
    rings, stated = psd.rings(side, power), psd.scale_variances(power)
    schedule = []
    for index in range(RUNS):
        level = high * (low / high) ** (index / (RUNS - 1))  # as a variance
        kept = (level / power).clamp_max(1) ** (weight * (EXPONENT if index else FIRST_EXPONENT))
        # Within each scale, the network must remove the noise of the worst direction.
        left = torch.minimum(power, level).flatten(4) ** ENVELOPE
        by_ring = (left @ rings.mT / rings.sum(1)) ** (1 / ENVELOPE)
        # A spectrum that is flat but for some valleys is best taken as white.
        envelope = torch.lerp((by_ring @ rings).view(power.shape), level, low / high)
        factor = (psd.scale_variances(envelope) / stated) ** (weight[..., 0] / 2)
        gains = psd.resampled(1 - kept, 2 * side)
        if index == 0:  # its Z is a blur of the input
            gains = gains * (
                1 - (-2 * (math.pi * BLUR * psd.radius(2 * side, gains)).square()).exp()
            )
        schedule.append(Run(_scaled(noise, factor.movedim(4, 2)), gains[..., : side + 1]))
    return schedule


def _scaled(noise: NoiseMap, factor: Tensor) -> NoiseMap:
    """The map times ``(B, C, S, h, w)`` factors, for the parts of the frame that the spectrum has."""
    down, across = (
        interpolation_weights(regions, range(points), points, factor)
        for regions, points in zip(factor.shape[3:], noise.field.shape[3:], strict=True)
    )
    return noise.times((1 + down.mT @ (factor - 1) @ across).float())
