"""Removing the noise that a map describes: what ``denoise()`` does without a sigma."""

import torch
from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.learned import channels, context, steps
from torch_hosvd.noise import outliers, pooling
from torch_hosvd.noise.map import CELL, NoiseMap, pixel_variance
from torch_hosvd.noise.measure import sample
from torch_hosvd.tiling import Tile

WIDE, REACH = 12, 2.0  # the mean is kept over a Gaussian window of REACH cells of WIDE pixels


def remove_noise(
    network: channels.Network,
    x: Tensor,
    noise: NoiseMap,
    limits: context.Limits,
    dtype: torch.dtype,
    stacked: bool = False,
) -> Tensor:
    """Denoise floating ``(B, C, H, W)`` by a network that works in ``dtype``.

    Lone spikes and constant areas come back as they are, and the spikes take no part. Images that are
    ``stacked`` share one map. The result has the precision of the map's unit.
    """

    def job(tile: Tile) -> Tensor:
        raw, own = tile.crop(x).to(noise.axes.unit.dtype), noise.select(tile.images)
        with torch.no_grad():
            calm = outliers.despiked(raw)
            usual = calm == raw
            live = (1 - outliers.noiseless(calm)) * usual
        noisy = own.axes.components(
            torch.where(usual, raw, calm) if x.requires_grad else calm, dtype
        )
        deviation = own.deviation(noisy.detach(), tile.corner, tile.size)
        level, features = context.describe(calm, own.axes, deviation, limits.select(tile.images))
        change = channels.run(network, noisy, level, features, own.axes.basis, stacked) - noisy
        change = own.axes.change(change * own.noisy_components()) * live
        return raw + change + _lost_mean(change, deviation, own.axes.basis).to(raw) * live

    result = torch.empty_like(x, dtype=noise.axes.unit.dtype)
    return tiling.stitch(tiling.in_turn(job, steps.parts(x, stacked)), result)


def limits_of(x: Tensor, stacked: bool) -> context.Limits:
    """The limits of each image, or of a whole stack."""
    seen = sample(x.detach())
    return context.Limits.of(ops.sheet(seen) if stacked else seen)


def helpful_axis(x: Tensor, noise: NoiseMap) -> str:
    """How to take a volume: as a clip, if its noise is not white and so differs from the side."""
    middle = sample(x.detach()[len(x) // 2].unsqueeze(0))
    deviation = noise.deviation(noise.axes.components(middle))
    return "Z" if float(context.whiteness(deviation)) > 0.5 else "T"


def _lost_mean(change: Tensor, deviation: Tensor, basis: Tensor) -> Tensor:
    """What to add so that each region keeps its light, shared out by the noise's variance.

    A level that is read from sparse counts is highest where they fell, which biases the result. Only
    white noise is corrected: other noise has power in a region's mean, and tone curves shift it.
    """
    variance = ops.rotate_channels(pixel_variance(deviation), basis.square().mT.to(deviation))
    variance = ops.block_means(variance, WIDE // CELL)
    white = context.whiteness(deviation)
    lost, total = (
        pooling.nearby(ops.precise(x), REACH) for x in (-ops.block_means(change, WIDE), variance)
    )
    return context.enlarged((lost * (white * variance / (total + 1e-30))).to(change), WIDE, change)
