"""The network's conditioning: its inputs that describe mapped noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise.map import CELL, NoiseMap, pixel_variance
from torch_hosvd.noise.sampling import subsample

#: How many features describe the noise, and how many more its clipping.
NOISE, CLIPPING = 6, 2
LEAST_LEVEL = 2e-3  # the network divides by the level


class Limits(NamedTuple):
    """Each channel's least and greatest value, and from 0 to 1 how surely it is clipped there.

    All are ``(B, C, 1, 1)``.
    """

    low: Tensor
    high: Tensor
    at_low: Tensor
    at_high: Tensor

    @classmethod
    def of(cls, x: Tensor, stacked: bool = False) -> "Limits":
        """Find those of each image of ``(B, C, H, W)``, or of a whole stack.

        A limit counts as clipping once one pixel in 500 lies on it.
        """
        x = subsample(x.detach())
        x = ops.sheet(x) if stacked else x
        ends = x.amin((2, 3), keepdim=True), x.amax((2, 3), keepdim=True)
        counts = ((x == end).sum((2, 3), keepdim=True) - 2 for end in ends)
        return cls(*ends, *((500 * n / x.shape[2:].numel()).clamp(0, 1) for n in counts))

    def select(self, images: range) -> "Limits":
        """Those of some images of the batch; a single image's serve them all."""
        if len(self.low) == 1:
            return self
        return Limits(*(x.narrow(0, images.start, len(images)) for x in self))


class Conditioning(NamedTuple):
    """What the network is given beside the noisy components.

    Attributes:
        level: ``(B, C, H, W)``, the root mean square of ``deviation`` over its scales.
        features: ``(B, C, NOISE + CLIPPING, H/4, W/4)``. They are the log of each scale's deviation
            against the level; the log of the level against the leading component's; a 1, which tells
            mapped noise from a given sigma; and the shift of the mean that clipping at each limit
            causes. Clipping makes a noisy shot differ from the mean of many, and only these show how.
        deviation: ``(B, C, S, H/4, W/4)``, the map's.
    """

    level: Tensor
    features: Tensor
    deviation: Tensor


def condition(
    x: Tensor,
    components: Tensor,
    noise: NoiseMap,
    limits: Limits,
    corner: tuple[int, int] = (0, 0),
    frame: tuple[int, int] | None = None,
) -> Conditioning:
    """The conditioning for ``(B, C, H, W)`` and its components, at ``corner`` of a ``frame``."""
    deviation = noise.deviation(components.detach(), corner, frame)
    first, *rest = deviation.square().unbind(2)
    level = (sum(rest, first) / deviation.shape[2]).sqrt().clamp_min(LEAST_LEVEL)
    profile = (deviation / level.unsqueeze(2) + 0.02).log() - 0.02  # finite, and 0 for white noise
    relative = (level / level.narrow(1, 0, 1)).log().clamp(-3, 3) / 2

    _, unit, basis = noise.colour
    basis, unit = basis.to(level), torch.where(unit > 0, unit, torch.inf)
    sigma = ops.rotate_channels(pixel_variance(deviation), basis.square().mT).sqrt() + 1e-9
    above = ops.box(ops.block_means(((x.detach() - limits.low) / unit).to(level), CELL), 3)
    below = ((limits.high - limits.low) / unit).to(level) - above
    shifts = (  # each falls off with the distance from its limit; a tone curve stretches the shadows
        limits.at_low.to(level) * sigma / (0.5 + above.relu() / sigma / 4),
        limits.at_high.to(level) * sigma / (0.5 + (below / sigma).square() / 2),
    )
    colouredness = 1 - whiteness(deviation)  # in white noise, a floor of zeros is a count of none
    clipping = [ops.rotate_channels(shift, basis) * colouredness / level for shift in shifts]
    others = torch.stack([relative, torch.ones_like(level), *clipping], dim=2)
    # A component without noise is empty, and looks like one that is not there.
    features = torch.cat([profile, others], dim=2) * _any_noise(deviation).unsqueeze(2)
    return Conditioning(by_pixel(level, deviation, x), features, deviation)


def for_given_sigma(like: Tensor) -> Tensor:
    """The features that stand for white noise of a given sigma in ``(B, C, H, W)``: all zero."""
    return like.new_zeros(*like.shape[:2], NOISE + CLIPPING, *(n // CELL for n in like.shape[2:]))


def by_pixel(level: Tensor, deviation: Tensor, like: Tensor) -> Tensor:
    """A level for each cell, as one for each pixel. It is 1 in components without noise."""
    return ops.upsampled(torch.where(_any_noise(deviation), level, 1), CELL, like)


def _any_noise(deviation: Tensor) -> Tensor:
    return (deviation.flatten(2).amax(2) > 0)[..., None, None]


def whiteness(deviation: Tensor) -> Tensor:
    """``(B, 1, 1, 1)``: 1 if no coarse noise exceeds 1.2 times the fine, and 0 from 1.44 times."""
    fine, coarse = (ops.precise(deviation[:, :, s]).mean((2, 3), True) + 1e-30 for s in (0, 2))
    return (
        (2 - (coarse / fine).amax(1, keepdim=True).log() / math.log(1.2)).clamp(0, 1).to(deviation)
    )


def as_grey(features: Tensor) -> Tensor:
    """The features of components that are each taken as an image, and so have no leading one."""
    features = features.clone()
    features[:, :, NOISE - 2] = 0
    return features
