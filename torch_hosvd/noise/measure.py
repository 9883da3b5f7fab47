"""From images to the map of their noise, without a look at any value from the host."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise import outliers
from torch_hosvd.noise.axes import Axes
from torch_hosvd.noise.gauge import CELL, Gauge, shipped
from torch_hosvd.noise.map import NoiseMap, pixel_variance
from torch_hosvd.noise.sigma import estimate_sigma
from torch_hosvd.ops.checks import has_values

LEAST_SIDE, LEAST_PIXELS = 32, 48**2  # a smaller image gets no map: its noise is taken as white
WHOLE, MOST_SIDE = 320, 1024  # a longer side is sampled in evenly spread bands; their most pixels
# Noise counts as none below this share of the typical detail, and fully at twice that.
FAINT = 0.01


class Measurement(NamedTuple):
    """What the gauge finds in a batch, in the map's components.

    Attributes:
        map: The noise.
        deviation: ``(B, C, S, h, w)``, the reading that the map was fitted to.
        brightness: ``(B, C, h, w)``, the means of those cells.
        weight: ``(B, 1, h, w)``, how far each counts, with a sum of 1: not at all, if it is constant.
        doubt: ``(B,)``, the expected error of the reading's logarithm.
    """

    map: NoiseMap
    deviation: Tensor
    brightness: Tensor
    weight: Tensor
    doubt: Tensor

    def sigma(self) -> Tensor:
        """``(B,)``: the root mean square of the noise."""
        return self.sigma_of(pixel_variance(self.deviation))

    def sigma_at(self, scale: int) -> Tensor:
        """``(B,)``: the sigma of the white noise that is as strong at one scale."""
        return self.sigma_of(self.deviation[:, :, scale].square())

    def white_sigma(self) -> Tensor:
        """``(B,)``: the sigma to tell a method for white noise. Coarse noise raises it."""
        return self.sigma_of(self.deviation[:, :, :3].square().mean(2))

    def sigma_of(self, variance: Tensor) -> Tensor:
        """``(B,)``: the root of the mean of ``(B, C, h, w)`` variances, in the data's units."""
        return self.sigmas(variance, self.weight.flatten(1).unsqueeze(1)).squeeze(1)

    def sigmas(self, variance: Tensor, weights: Tensor) -> Tensor:
        """As :meth:`sigma_of`, under each of ``(B, N, h·w)`` weights: ``(B, N)``."""
        unit, basis = self.map.axes.unit.flatten(1), self.map.axes.basis
        scale = unit.amax(1, keepdim=True).clamp_min(torch.finfo(unit.dtype).tiny)
        shares = ops.product((unit / scale).square().to(basis).unsqueeze(1), basis.square())
        cells = ops.product(shares.to(weights), variance.flatten(2).to(weights)).mT
        mean = (weights @ cells).squeeze(2) / (unit > 0).sum(1, keepdim=True).clamp_min(1)
        return mean.sqrt().float() * scale  # the rounding hides the order of the sums


def is_measurable(x: Tensor) -> bool:
    """Whether the images ``(..., H, W)`` are large enough for a map."""
    return min(x.shape[-2:]) >= LEAST_SIDE and x.shape[-2:].numel() >= LEAST_PIXELS


def white_sigma(x: Tensor, stacked: bool = False) -> Tensor:
    """The sigma that a method for white noise takes for ``(B, C, H, W)``: ``(B,)``, or a stack's one."""
    if is_measurable(x):
        return (measure_stack if stacked else measure)(x).white_sigma()
    sigma = estimate_sigma(x)
    return sigma.where(sigma > 0, torch.nan).nanmedian().nan_to_num().view(1) if stacked else sigma


@torch.no_grad()
def measure(x: Tensor, gauge: Gauge | None = None) -> Measurement:
    """Measure floating ``(B, C, H, W)`` that :func:`is_measurable`."""
    x = sample(x.detach())
    together = max(1, MOST_SIDE**2 // x.shape[1:].numel())
    with ops.full_precision(x):
        maps, *rest = zip(
            *(_measure(y, gauge or shipped()) for y in x.split(together)), strict=True
        )
    return Measurement(NoiseMap.joined(maps), *map(torch.cat, rest))


@torch.no_grad()
def measure_stack(x: Tensor, gauge: Gauge | None = None) -> Measurement:
    """One measurement for all frames of ``(F, C, H, W)``, from the :func:`telling` ones."""
    x, varied = x.detach(), []
    if has_values(x):
        varied = (x.amax((2, 3)) > x.amin((2, 3))).any(1).nonzero().flatten().tolist()
    frames = varied or range(len(x))  # blank ones say nothing
    x = sample(torch.stack([x[frames[i]] for i in telling(len(frames), x.shape[2:].numel())]))
    with ops.full_precision(x):
        return _measure(ops.sheet(x), gauge or shipped(), len(x))


def telling(frames: int, pixels: int) -> list[int]:
    """The frames that stand for a stack: a few, evenly spread, and fewer if they are large."""
    count = min(frames, max(3, min(8, MOST_SIDE**2 // max(1, pixels))))
    return [(2 * i + 1) * frames // (2 * count) for i in range(count)]


def _measure(x: Tensor, gauge: Gauge, frames: int = 1) -> Measurement:
    x = outliers.despiked(x)
    axes = Axes.of(x)
    components = axes.components(x)
    varied, planes = _without_gaps(components)
    logs, error, detail = (y.contiguous() for y in gauge(planes)[:3])
    brightness = ops.block_means(components, CELL)
    weight = ops.precise(1 - ops.block_means(outliers.noiseless(x).amin(1, keepdim=True), CELL))
    weight = weight * (detail[:, 0] + 5).clamp(0, 1) + 1e-6
    weight = weight / weight.sum((2, 3), keepdim=True)

    def typical(values: Tensor) -> Tensor:
        return (values * weight).sum((2, 3)).float()

    share = typical(logs[:, :, :3].amax(2) - detail[:, :, 0])[:, 0]
    present = ((share - math.log(FAINT)) / math.log(2)).clamp(0, 1).view(-1, 1, 1, 1, 1)
    present = (
        present
        * varied.unsqueeze(2)
        * (19 - 20 * outliers.drawn(x)).clamp(0, 1).view(present.shape)
    )
    found = NoiseMap.fit(axes, brightness, logs, frames).times(present).rounded()
    doubt = typical(error[:, :, 0].exp())[:, 0]
    return Measurement(found, logs.exp() * present, brightness, weight, doubt)


def _without_gaps(components: Tensor) -> tuple[Tensor, Tensor]:
    """Which components vary, and all with a stand-in for those that an empty or repeated channel left."""
    spans = components.amax((2, 3), keepdim=True) - components.amin((2, 3), keepdim=True)
    varied = spans > 1e-5 * spans.amax(1, keepdim=True)
    others = components[:, 1:].sum(1, keepdim=True)
    stand_in = torch.where(varied[:, 1:].any(1, keepdim=True), others, components[:, :1])
    return varied, torch.where(varied, components, stand_in)


def sample(x: Tensor) -> Tensor:
    """Whole cells of ``(B, C, H, W)``: all of a small image, and a quarter or less of a large one."""
    for dim in (2, 3):
        length = x.shape[dim]
        if length > WHOLE:  # bands that start on whole JPEG blocks keep any grid in the noise
            band = min(max(length // 256 * 16, 64), MOST_SIDE // 8)
            count = min(max(length // (2 * band), 4), 8)
            starts = ((length - band) * i // (count - 1) // 16 * 16 for i in range(count))
            x = torch.cat([x.narrow(dim, start, band) for start in starts], dim)
        elif length >= CELL:
            x = x.narrow(dim, 0, length // CELL * CELL)
    return x.to(torch.promote_types(x.dtype, torch.float32)).contiguous()
