"""Words and classical parameters for measured noise. They are for people: denoising reads the map."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise import blocks, spectrum, survey
from torch_hosvd.noise.brightness import Curve
from torch_hosvd.noise.gauge import Gauge
from torch_hosvd.noise.map import pixel_variance
from torch_hosvd.noise.measure import Measurement, is_measurable, measure_stack
from torch_hosvd.noise.model import KINDS, NoiseModel
from torch_hosvd.noise.sigma import estimate_sigma
from torch_hosvd.noise.survey import LEAST_BLOCKS, Survey
from torch_hosvd.ops.checks import check_values

BINS = 8  # of brightness
ALIKE = 0.14  # deviations whose logarithms differ by less are called equal


@torch.no_grad()
def estimate_noise(frames: Tensor, gauge: Gauge | None = None) -> NoiseModel:
    """Map and describe the noise of floating ``(F, C, H, W)``: one image, or frames of one stack."""
    check_values(frames)
    image = frames[len(frames) // 2]
    if not is_measurable(image):
        return NoiseModel._white(float(estimate_sigma(image)), len(image))
    found = measure_stack(frames, gauge)
    with torch.autocast("cpu", enabled=False):
        return _described(Survey.of(image), found)._with_map(found.map)


def kinds(found: Measurement) -> list[str]:
    """The kind of :class:`NoiseModel` that is nearest to each image's noise."""
    logs = (found.deviation[:, :, :3] + 1e-20).log()
    tilt = ((logs[:, :, 1:].mean(2) - logs[:, :, 0]) * found.weight).sum((2, 3)).cpu()
    tilt = tilt[:, : max(1, int((found.map.axes.unit > 0).sum(1).min()))]
    level = _by_brightness(found)[1].clamp_min(1e-300).log()
    varies = level.amax(1) - level.amin(1) > 2.5 * ALIKE
    rises = varies & (level.amax(1) - level[:, -1] < ALIKE)
    coloured = (tilt.abs().amax(1) > ALIKE) & found.deviation.flatten(1).any(1).cpu()
    mixed = varies | (tilt.amax(1) - tilt.amin(1) > ALIKE)
    return [KINDS[i] for i in torch.where(coloured, 2 + mixed, rises).tolist()]


def _by_brightness(found: Measurement) -> tuple[Tensor, Tensor]:
    """``(B, BINS)`` twice: rising values of the mean over the channels, and the deviation at each."""
    origin, unit, basis = found.map.axes
    means = ops.rotate_channels(found.brightness, basis.mT).to(unit) * unit + origin
    means, weight = means.mean(1).flatten(1), found.weight.flatten(1)
    # Bins of equal weight, so that neither a constant border nor a few cells make one.
    order = means.argsort(stable=True)
    rank = torch.empty_like(weight).scatter_(1, order, weight.gather(1, order).cumsum(1))
    edges = torch.arange(BINS, dtype=rank.dtype, device=rank.device).view(-1, 1)
    ends = (rank.unsqueeze(1) * BINS - edges, (rank - weight).unsqueeze(1) * BINS - edges)
    weights = ends[0].clamp(0, 1) - ends[1].clamp(0, 1)
    values = (weights @ means.to(weights).unsqueeze(2)).squeeze(2)
    return values.cpu().double(), found.sigmas(
        pixel_variance(found.deviation), weights
    ).cpu().double()


def _described(seen: Survey, found: Measurement) -> NoiseModel:
    kind, sigma, channels = kinds(found)[0], float(found.sigma()), len(seen.offset)
    if sigma == 0:
        return NoiseModel._white(0.0, channels)
    means, deviations = (x[0] for x in _by_brightness(found))
    varies = deviations.max() > math.exp(2.5 * ALIKE) * deviations.min()
    fields: dict[str, Any] = {}
    shape = torch.eye(channels, dtype=torch.float64, device="cpu")
    if len(seen.coefficients) >= LEAST_BLOCKS:
        typical, variances, smooth = seen.frequencies()
        held = (10 if kind in ("white", "poisson") else 3) <= blocks.RING
        own = survey.covariance(smooth[..., held] / variances[held].clamp_min(1e-20).sqrt())
        values = torch.linalg.eigvalsh(own)
        shape = own if values[-1] > 1.5 * values[0] else shape
        if kind == "white" and shape is own and not varies:  # the map holds no covariances
            sigma = seen.span * float(own.diagonal().mean().sqrt())
        if kind in ("correlated", "camera"):
            # Texture inflates the low frequencies, and misleads the gauge less.
            most = 1.1 * (float(found.sigma_at(2)) / seen.span) ** 2 / float(typical.mean())
            power = spectrum.smoothed(spectrum.from_blocks(variances.clamp_max(most)))
            if kind == "correlated":  # the blocks resolve its spectrum more finely than the map
                sigma = seen.span * float(spectrum.mean_power(power) * typical.mean()) ** 0.5
            fields["spectrum"] = (power / spectrum.mean_power(power)).tolist()

    if kind == "poisson":
        gain, floor = _lines(seen, means, deviations)
        fields |= {"gain": gain.tolist(), "floor": floor.tolist()}
    elif varies:
        fields |= {"brightness": means.tolist(), "level": (deviations / sigma).tolist()}
    return NoiseModel(kind, (shape / shape.diagonal().mean() * sigma**2).tolist(), **fields)


def _lines(seen: Survey, values: Tensor, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """Each channel's own gain and floor, or else one line for all through the map's deviations."""
    if len(seen.coefficients) >= LEAST_BLOCKS and (lines := seen.lines())[0].any():
        return lines
    line = Curve(values, deviations.square(), 1).line()
    return torch.full_like(seen.offset, line[0]), torch.full_like(seen.offset, line[1])
