"""A mosaic with a large tile, such as X-Trans or quad Bayer, is denoised as one grey image.

Packed as channels, its sites are too coarse and too aliased for patches to match. But colour changes
more slowly than brightness. So the pattern that the scene's colour leaves on the mosaic is estimated
and subtracted, the rest is denoised at full size, and the pattern is added again.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import outliers
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.ops.checks import as_sigma
from torch_hosvd.pipeline.frames import Frames, Prepared, Result
from torch_hosvd.pipeline.transforms.mosaic import period_of

WIDER = 4  # the side of the window for even colour, against that for detail
NOISE_PER_CELL = (
    0.08  # the share of the noise's variance that a fit keeps, per colour and cell area
)
RIDGE = 0.5  # in variances of the noise: with less detail, a colour follows the guide with slope 1
NEIGHBOURS = 4  # frames on each side that help with a stack's pattern


def set_aside(
    cfa: str | None, known_noise: Callable[[Frames], NoiseEstimate | None], frames: Frames
) -> Prepared | None:
    """The transform from a packed mosaic, ``(B, period², h, w)``, to a grey image of the frame's size.

    It needs white noise, and a pattern that says which sites share a colour.
    """
    period, filters = period_of(cfa), (cfa or "").upper()
    colours = sorted(set(filters))
    if period <= 2 or frames.pixels.shape[1] != period**2 or len(colours) == 1:
        return None
    if (noise := known_noise(frames)) is None or noise.map is not None:
        return None
    x = frames.pixels.to(torch.promote_types(frames.pixels.dtype, torch.float32))
    sites = x.new_tensor([[site == colour for site in filters] for colour in colours])
    sigma = as_sigma(noise.sigma, x).to(x).expand(-1, period**2, -1, -1)
    unit = _mean_by_colour(sigma, sites, bool(frames.stack_axis))
    scale, level = unit.mean(1, keepdim=True), sigma / unit
    if level.shape[2:].numel() == 1:
        level = level.mean(1, keepdim=True)
    else:
        level = F.pixel_shuffle(level.expand_as(x), period)
    darkest = x.amin((0, 1, 2, 3) if frames.stack_axis else (1, 2, 3), keepdim=True)
    scaled = (x - darkest) / unit
    # A hot pixel would leave its colour in the pattern all around it.
    mosaic, pilot = (F.pixel_shuffle(y, period) for y in (scaled, outliers.despiked(scaled)))

    masks = sites.view(-1, 1, 1, period, period).repeat(1, 1, 1, *x.shape[2:])
    cell = 2 * math.ceil(period / 6)  # three cells hold a whole tile
    variance = level.square().expand_as(mosaic)
    if frames.stack_axis:
        pilot, variance = _with_neighbours(pilot, variance, cell)
    grey = (mosaic - _pattern(pilot, variance, masks, cell)) * scale

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        change = F.pixel_unshuffle((image - grey) / scale, period) * unit
        return Result((x + change).to(frames.pixels.dtype), reports)

    grey_noise = NoiseEstimate(level * scale, kind=noise.kind)
    return [Frames(grey, grey_noise, stack_axis=frames.stack_axis)], restore


def _mean_by_colour(sigma: Tensor, sites: Tensor, stacked: bool) -> Tensor:
    """``(B or 1, sites, 1, 1)``: the mean sigma of each site's colour, or 1 if it has no noise."""
    means = ops.precise(sigma).mean((0, 2, 3) if stacked else (2, 3), keepdim=True).flatten(1)
    sites = sites.to(means)
    means = ((means @ sites.mT / sites.sum(1)) @ sites).to(sigma)[..., None, None]
    return torch.where(means > 0, means, 1)


def _with_neighbours(x: Tensor, variance: Tensor, cell: int) -> tuple[Tensor, Tensor]:
    """Frames averaged with their neighbours where those agree, and the variance that is left."""
    windows = [x[max(i - NEIGHBOURS, 0) : i + NEIGHBOURS + 1] for i in range(len(x))]
    mean = torch.stack([window.mean(0) for window in windows])
    removable = x.new_tensor([1 - 1 / len(window) for window in windows]).view(-1, 1, 1, 1)
    share = _noise_share(x - mean, removable * variance, cell)
    return torch.lerp(x, mean, share), variance * (1 - share * removable)


def _pattern(x: Tensor, variance: Tensor, masks: Tensor, cell: int) -> Tensor:
    """What each site's colour adds to the mean of all colours, from a window that suits the place."""
    guide = ops.box(x - _fitted(x, torch.zeros_like(x), masks, cell), 3)
    narrow, wide = (_fitted(x, guide, masks, side) for side in (cell, WIDER * cell))
    variance = variance * (NOISE_PER_CELL * (len(masks) - 1) / cell**2)
    return torch.lerp(narrow, wide, _noise_share(narrow - wide, variance, cell))


def _fitted(x: Tensor, guide: Tensor, masks: Tensor, cell: int) -> Tensor:
    """The pattern if each colour is locally a line in the ``guide``, as in a guided filter."""
    at_sites = total = torch.zeros_like(x)
    moments = x, guide, guide.square(), x * guide
    for mask in masks:
        count = _window_means(mask, cell)
        mean, guide_mean, guide_square, product = (
            _window_means(mask * moment, cell) / count for moment in moments
        )
        variance = (guide_square - guide_mean.square()).relu()
        slope = (product - mean * guide_mean + RIDGE) / (variance + RIDGE)
        slope, intercept = (
            ops.upsampled(ops.box(y, 3), cell, x) for y in (slope, mean - slope * guide_mean)
        )
        colour = slope * guide + intercept
        at_sites, total = at_sites + mask * colour, total + colour
    return at_sites - total / len(masks)


def _noise_share(difference: Tensor, variance: Tensor, cell: int) -> Tensor:
    """From 0 to 1, how much of the energy around each pixel a noise of that variance explains."""
    noise, energy = (_window_means(y, 2 * cell) for y in (variance, difference.square()))
    return ops.upsampled((noise / (energy + 1e-12)).clamp_max(1), 2 * cell, difference)


def _window_means(x: Tensor, cell: int) -> Tensor:
    """For each cell, the mean under a tent that is five cells wide."""
    return ops.box(ops.box(ops.block_means(x, cell), 3), 3)
