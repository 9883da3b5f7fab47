"""A noise estimate in words and classical parameters. These are for people: denoising reads the map."""

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise import block_statistics, blocks, psd, spectrum
from torch_hosvd.noise.block_statistics import LEAST_BLOCKS, BlockStatistics
from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.estimate import CellStatistics, NoiseEstimate
from torch_hosvd.noise.estimators.network import DIRECTIONAL
from torch_hosvd.noise.level_function import LevelFunction
from torch_hosvd.noise.map import NoiseMap, pixel_variance
from torch_hosvd.noise.model import KINDS, NoiseModel, few_digits

BINS = 8  # of intensity
EQUAL_WITHIN = 0.14  # deviations whose logarithms differ by less are called equal


@torch.no_grad()
def to_model(estimate: NoiseEstimate, frames: Tensor) -> NoiseModel:
    """The stored form of the estimate for ``(F, C, H, W)``: one image, or frames of one stack."""
    if estimate.model is not None:
        return estimate.model
    if estimate.map is None or estimate.cells is None:
        return NoiseModel._white(summaries(estimate._replace(gains=None), 1)[0][0], frames.shape[1])
    with torch.autocast("cpu", enabled=False):
        statistics = BlockStatistics.of(
            _without_texture(frames) if estimate.from_differences else frames[len(frames) // 2]
        )
        model = _parameters(statistics, estimate.cells, estimate.map, estimate.from_differences)
    if (spectrum := estimate.map.spectrum) is not None and spectrum.weight.any():
        leading = spectrum.overall[0, int(spectrum.weight.argmax())]
        model = dataclasses.replace(model, psd=few_digits(leading.exp()))
    return model._with_map(estimate.map)


def _without_texture(frames: Tensor) -> Tensor:
    """A frame with the noise of the first two, on a blur of their scene."""
    first, second = frames[:2].to(torch.promote_types(frames.dtype, torch.float32)).split(1)
    return (ops.box(ops.box((first + second) / 2, 9), 9) + (first - second) / math.sqrt(2))[0]


def summaries(estimate: NoiseEstimate, images: int) -> list[tuple[float, str]]:
    """For each of that many images, the root mean square of its noise, and its kind."""
    sigma, noise, cells = estimate.sigma, estimate.map, estimate.cells
    if noise is not None and cells is not None:
        sigmas = cells.rms(pixel_variance(cells.deviation), noise.colour).flatten().tolist()
        pairs = list(zip(sigmas, _kinds(cells, noise), strict=True))
    else:
        sigmas = sigma.mean((1, 2, 3)).tolist() if isinstance(sigma, Tensor) else [sigma]
        pairs = [(value, estimate.kind) for value in sigmas]
    pairs = pairs * images if len(pairs) == 1 else pairs
    gains = [1.0] * len(pairs) if estimate.gains is None else estimate.gains[:images].tolist()
    return [(value * gain, kind) for (value, kind), gain in zip(pairs, gains, strict=False)]


def _kinds(cells: CellStatistics, noise: NoiseMap) -> list[str]:
    """The kind of :class:`NoiseModel` that is nearest to each image's noise."""
    colour, logs = noise.colour, (cells.deviation[:, :, :3] + 1e-20).log()
    tilt = ((logs[:, :, 1:].mean(2) - logs[:, :, 0]) * cells.weight).sum((2, 3)).cpu()
    tilt = tilt[:, : max(1, int((colour.unit > 0).sum(1).min()))]
    level = _level_function(cells, colour)[1].clamp_min(1e-300).log()
    varies = level.amax(1) - level.amin(1) > 2.5 * EQUAL_WITHIN
    rises = varies & (level.amax(1) - level[:, -1] < EQUAL_WITHIN)
    coloured = (tilt.abs().amax(1) > EQUAL_WITHIN) & cells.deviation.flatten(1).any(1).cpu()
    if noise.spectrum is not None:
        coloured |= noise.spectrum.weight.amax(1).cpu() > 0.5
    mixed = varies | (tilt.amax(1) - tilt.amin(1) > EQUAL_WITHIN)
    return [KINDS[i] for i in torch.where(coloured, 2 + mixed, rises).tolist()]


def _level_function(cells: CellStatistics, colour: ColourTransform) -> tuple[Tensor, Tensor]:
    """``(B, BINS)`` twice: rising values of the mean over the channels, and the deviation at each."""
    origin, unit, basis = colour
    means = ops.rotate_channels(cells.intensity, basis.mT).to(unit) * unit + origin
    means, weight = means.mean(1).flatten(1), cells.weight.flatten(1)
    # Bins of equal weight, so that neither a constant border nor a few cells make one.
    order = means.argsort(stable=True)
    rank = torch.empty_like(weight).scatter_(1, order, weight.gather(1, order).cumsum(1))
    edges = torch.arange(BINS, dtype=rank.dtype, device=rank.device).view(-1, 1)
    ends = (rank.unsqueeze(1) * BINS - edges, (rank - weight).unsqueeze(1) * BINS - edges)
    weights = ends[0].clamp(0, 1) - ends[1].clamp(0, 1)
    values = (weights @ means.to(weights).unsqueeze(2)).squeeze(2)
    return values.cpu().double(), cells.rms(
        pixel_variance(cells.deviation), colour, weights
    ).cpu().double()


def _parameters(
    statistics: BlockStatistics, cells: CellStatistics, noise: NoiseMap, from_differences: bool
) -> NoiseModel:
    """A frame's blocks give the other parameters, and refine a sigma that is from single frames."""
    colour, kind, channels = noise.colour, _kinds(cells, noise)[0], len(statistics.offset)
    sigma = float(cells.rms(pixel_variance(cells.deviation), colour))
    if sigma == 0:
        return NoiseModel._white(0.0, channels)
    means, deviations = (x[0] for x in _level_function(cells, colour))
    varies = deviations.max() > math.exp(2.5 * EQUAL_WITHIN) * deviations.min()
    fields: dict[str, Any] = {}
    shape = torch.eye(channels, dtype=torch.float64, device="cpu")
    if len(statistics.coefficients) >= LEAST_BLOCKS:
        typical, variances, smooth = statistics.frequencies()
        band = (10 if kind in ("white", "poisson") else 3) <= blocks.RING
        measured = block_statistics.covariance(
            smooth[..., band] / variances[band].clamp_min(1e-20).sqrt()
        )
        values = torch.linalg.eigvalsh(measured)
        shape = measured if values[-1] > 1.5 * values[0] else shape
        # The map holds no covariances.
        if kind == "white" and shape is measured and not (varies or from_differences):
            sigma = statistics.span * float(measured.diagonal().mean().sqrt())
        if kind in ("correlated", "camera"):
            # Texture inflates the low frequencies, and misleads the network less.
            coarse = float(cells.rms(cells.deviation[:, :, 2].square(), colour))
            ceiling = 1.1 * (coarse / statistics.span) ** 2 / float(typical.mean())
            power = spectrum.smoothed(spectrum.from_blocks(variances.clamp_max(ceiling)))
            # The blocks resolve a round spectrum more finely than the map's scales do.
            if kind == "correlated" and not (_has_direction(noise) or from_differences):
                sigma = statistics.span * float(spectrum.mean_power(power) * typical.mean()) ** 0.5
            fields["spectrum"] = (power / spectrum.mean_power(power)).tolist()

    if kind == "poisson":
        # Differences give the map's line more exactly than blocks do, but not each channel's own.
        gain, floor = _lines(statistics, means, deviations, not from_differences or channels > 1)
        fields |= {"gain": gain.tolist(), "floor": floor.tolist()}
    elif varies:
        fields |= {"brightness": means.tolist(), "level": (deviations / sigma).tolist()}
    return NoiseModel(kind, (shape / shape.diagonal().mean() * sigma**2).tolist(), **fields)


def _has_direction(noise: NoiseMap) -> bool:
    return noise.spectrum is not None and bool(
        psd.anisotropy(noise.spectrum.overall.exp()).max() > DIRECTIONAL[0]
    )


def _lines(
    statistics: BlockStatistics, values: Tensor, deviations: Tensor, from_blocks: bool
) -> tuple[Tensor, Tensor]:
    """Each channel's own gain and floor, or else one line for all through the map's deviations."""
    from_blocks = from_blocks and len(statistics.coefficients) >= LEAST_BLOCKS
    if from_blocks and (lines := statistics.lines())[0].any():
        return lines
    line = LevelFunction(values, deviations.square(), 1).line()
    return torch.full_like(statistics.offset, line[0]), torch.full_like(statistics.offset, line[1])
