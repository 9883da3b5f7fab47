"""What the network is told about measured noise."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.axes import Axes
from torch_hosvd.noise.map import CELL, pixel_variance

#: How many features of the context describe the noise, and how many more its clipping.
NOISE, CLIPPING = 6, 2
LEAST_LEVEL = 2e-3


class Limits(NamedTuple):
    """Each channel's least and greatest value, and from 0 to 1 how surely it is clipped there.

    All are ``(B, C, 1, 1)``.
    """

    low: Tensor
    high: Tensor
    at_low: Tensor
    at_high: Tensor

    @classmethod
    def of(cls, x: Tensor) -> "Limits":
        """Find those of ``(B, C, H, W)``."""
        ends = x.amin((2, 3), keepdim=True), x.amax((2, 3), keepdim=True)
        counts = ((x == end).sum((2, 3), keepdim=True) - 2 for end in ends)
        return cls(*ends, *((500 * n / x.shape[2:].numel()).clamp(0, 1) for n in counts))

    def select(self, images: range) -> "Limits":
        """Those of some images of the batch; a single image's serve them all."""
        if len(self.low) == 1:
            return self
        return Limits(*(x.narrow(0, images.start, len(images)) for x in self))


def describe(x: Tensor, axes: Axes, deviation: Tensor, limits: Limits) -> tuple[Tensor, Tensor]:
    """The level, ``(B, C, H, W)``, and the context, ``(B, C, NOISE + CLIPPING, h, w)``.

    The level is the root mean square over the scales of ``deviation``. The context holds each
    scale against it, the level against the leading component's, a 1 that tells measured noise from
    a sigma that was given, and the directions in which the two limits would shift the mean. A tone
    curve or clipping makes a noisy shot darker than the mean of many, and only these show how.
    """
    first, *rest = deviation.square().unbind(2)
    level = (sum(rest, first) / deviation.shape[2]).sqrt().clamp_min(LEAST_LEVEL)
    profile = (deviation / level.unsqueeze(2) + 0.02).log() - 0.02
    relative = (level / level.narrow(1, 0, 1)).log().clamp(-3, 3) / 2

    basis, unit = axes.basis.to(level), torch.where(axes.unit > 0, axes.unit, torch.inf)
    sigma = ops.rotate_channels(pixel_variance(deviation), basis.square().mT).sqrt() + 1e-9
    means = ops.block_means(((x - limits.low) / unit).to(level), CELL)
    means = ops.box(means, 3)
    room = ((limits.high - limits.low) / unit).to(level) - means
    shifts = (
        limits.at_low.to(level) * sigma / (0.5 + means.relu() / sigma / 4),
        limits.at_high.to(level) * sigma / (0.5 + (room / sigma).square() / 2),
    )
    developed = 1 - whiteness(deviation)  # in white noise, a floor of zeros is a count of none
    clipping = [ops.rotate_channels(shift, basis) * developed / level for shift in shifts]
    others = torch.stack([relative, torch.ones_like(level), *clipping], dim=2)
    # A component without noise is empty, and looks like one that is not there.
    features = torch.cat([profile, others], dim=2) * _any_noise(deviation).unsqueeze(2)
    return by_pixel(level, deviation, x), features


def by_pixel(level: Tensor, deviation: Tensor, like: Tensor) -> Tensor:
    """A level for each cell, as one for each pixel. It is 1 in components without noise."""
    return enlarged(torch.where(_any_noise(deviation), level, 1), CELL, like)


def _any_noise(deviation: Tensor) -> Tensor:
    return (deviation.flatten(2).amax(2) > 0)[..., None, None]


def whiteness(deviation: Tensor) -> Tensor:
    """``(B, 1, 1, 1)``: 1 if no coarse noise exceeds 1.2 times the fine, and 0 from 1.44 times."""
    fine, coarse = (ops.precise(deviation[:, :, s]).mean((2, 3), True) + 1e-30 for s in (0, 2))
    return (
        (2 - (coarse / fine).amax(1, keepdim=True).log() / math.log(1.2)).clamp(0, 1).to(deviation)
    )


def as_grey(features: Tensor) -> Tensor:
    """The context of components that are each taken as an image, and so have no leading one."""
    features = features.clone()
    features[:, :, NOISE - 2] = 0
    return features


def enlarged(cells: Tensor, side: int, like: Tensor) -> Tensor:
    """Interpolate values for cells of an even side to the pixels of ``like``.

    The last bits of ``F.interpolate`` would follow the number of threads.
    """
    x = F.pad(cells, (1, 1, 1, 1), "replicate")
    along = (torch.arange(side, dtype=x.dtype, device=x.device) + 0.5) / side
    for dim, shares in ((3, along), (2, along.unsqueeze(1))):
        start = x.narrow(dim, 0, x.shape[dim] - 1).unsqueeze(dim + 1)
        x = (x.diff(dim=dim).unsqueeze(dim + 1) * shares).add_(start).flatten(dim, dim + 1)
        x = x.narrow(dim, side // 2, like.shape[dim])
    return x
