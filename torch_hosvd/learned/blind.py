"""Removing mapped noise: the network, and what runs before and after it.

1. Lone spikes are set aside.
2. The colour transform gives the components, and the map gives their conditioning.
3. The network runs on the components, together or apart: once, or for noise with a direction, a few
   times (see ``splitting``).
4. Spikes and constant areas come back as they were.
5. The local mean of the input is restored.
6. The multiscale pass removes low-frequency noise.

A stack also gets the steps of ``time_scales``.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torch_hosvd import ops, progress, tiling
from torch_hosvd.backends import Backend
from torch_hosvd.learned import channels, multiscale, splitting, time_scales
from torch_hosvd.learned.conditioning import Limits, condition, whiteness
from torch_hosvd.learned.network import Network
from torch_hosvd.learned.steps import parts
from torch_hosvd.noise import outliers, pooling
from torch_hosvd.noise.map import CELL, NoiseMap, pixel_variance
from torch_hosvd.noise.sampling import subsample
from torch_hosvd.ops.checks import has_values
from torch_hosvd.tiling import Tile

MEAN_CELL, MEAN_WIDTH = (
    12,
    2.0,
)  # the mean is kept under a Gaussian of so many cells of so many pixels
#: Maps a network's input and its stack axis to the back end.
Engine = Callable[[Tensor, str], Backend]


def remove_noise(
    network: Network,
    engine: Engine,
    x: Tensor,
    noise: NoiseMap,
    dtype: torch.dtype,
    stack_axis: str = "",
) -> Tensor:
    """Denoise floating ``(B, C, H, W)`` by a network that works in ``dtype``."""
    limits = Limits.of(x, stacked=bool(stack_axis))
    # A map without a spectrum is stated or from an earlier release, and keeps its result.
    in_time = stack_axis and noise.spectrum and has_values(x) and time_scales.applies_to(x)
    if in_time and time_scales.is_still(x, noise):
        # The means of frames decide most of the result, so single frames get the quick network.
        result = at_full_size(network.first_step, engine, x, noise, limits, dtype, stack_axis)
        means, their_noise = time_scales.means(x.to(result.dtype), noise)
        slow = remove_noise(network, engine, means, their_noise, dtype, stack_axis)
        result = time_scales.with_slow_part(x, result, slow, noise)
    else:
        result = at_full_size(network, engine, x, noise, limits, dtype, stack_axis)
        if steps := network.multiscale_steps:
            result = multiscale.correct(steps, x, result, noise, limits, dtype, engine(x, ""))
    return (time_scales.with_events(x, result, noise) if in_time else result).to(x.dtype)


def at_full_size(
    network: Network,
    engine: Engine,
    x: Tensor,
    noise: NoiseMap,
    limits: Limits,
    dtype: torch.dtype,
    stack_axis: str = "",
) -> Tensor:
    """All but the multiscale pass, tile by tile. The result has the precision of the map's unit."""
    stacked, runs = bool(stack_axis), splitting.runs(noise)
    if stack_axis == "Z" and (len(runs) > 1 or not _is_white(x, noise)):
        stack_axis = "T"  # the noise would differ in slices from the side

    def apply(steps: Network, noisy: Tensor, level: Tensor, features: Tensor) -> Tensor:
        return steps(noisy, engine(noisy, stack_axis), level, features)

    def job(tile: Tile) -> Tensor:
        raw, tile_noise = tile.crop(x).to(noise.colour.unit.dtype), noise.select(tile.images)
        colour = tile_noise.colour
        with torch.no_grad():
            despiked = outliers.despiked(raw)
            ordinary = despiked == raw
            is_noisy = (1 - outliers.noiseless(despiked)) * ordinary
        noisy = colour.components(
            torch.where(ordinary, raw, despiked) if x.requires_grad else despiked, dtype
        )
        tile_limits, estimate = limits.select(tile.images), None
        for run in progress.each(runs):
            level, features, deviation = condition(
                despiked, noisy, run.noise.select(tile.images), tile_limits, tile.corner, tile.size
            )
            steps = partial(apply, network if run is runs[-1] else network.first_step)
            estimate = channels.run(
                steps, run.input(noisy, estimate, tile), level, features, colour.basis, stacked
            )
        if len(runs) > 1:
            deviation = tile_noise.deviation(noisy.detach(), tile.corner, tile.size)
        assert estimate is not None
        change = estimate - noisy
        change = colour.to_data_units(change * tile_noise.noisy_components()) * is_noisy
        return raw + change + _lost_mean(change, deviation, colour.basis).to(raw) * is_noisy

    result = torch.empty_like(x, dtype=noise.colour.unit.dtype)
    return tiling.stitch(tiling.in_turn(job, parts(x, stacked)), result)


def _is_white(x: Tensor, noise: NoiseMap) -> bool:
    middle = subsample(x.detach()[len(x) // 2].unsqueeze(0))
    noise = noise.select(range(len(x) // 2, len(x) // 2 + 1))
    return float(whiteness(noise.deviation(noise.colour.components(middle)))) > 0.5


def _lost_mean(change: Tensor, deviation: Tensor, basis: Tensor) -> Tensor:
    """What to add so that each region keeps its mean, shared out by the noise's variance.

    A level that is read from sparse counts is highest where they fell, which biases the result. Only
    white noise is corrected: other noise has power in a region's mean, and tone curves shift it.
    """
    variance = ops.rotate_channels(pixel_variance(deviation), basis.square().mT.to(deviation))
    variance = ops.block_means(variance, MEAN_CELL // CELL)
    white = whiteness(deviation)
    lost, total = (
        pooling.gaussian_sums(ops.precise(x), MEAN_WIDTH)
        for x in (-ops.block_means(change, MEAN_CELL), variance)
    )
    return ops.upsampled(
        (lost * (white * variance / (total + 1e-30))).to(change), MEAN_CELL, change
    )
