"""Checks on a result, so that a bad one does not pass in silence. Each warning says what to do."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import description, stripes
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.estimators.network import NetworkEstimator
from torch_hosvd.noise.map import NoiseMap, haar_energy, pixel_variance
from torch_hosvd.noise.sampling import CELL, is_measurable, subsample
from torch_hosvd.pipeline.frames import Frames, Report

MOST_EXCESS, MOST_SHIFT = 1.5, 0.5  # in standard deviations of the noise
MOST_UNCERTAINTY = 0.32, 0.19  # where a visible change is slight, and where it is large
VISIBLE = 0.01  # of an image's range: a smaller change, as a root mean square, does no harm
CURE = (
    "Look at the result. If it is too smooth, lower the strength or give sigma; if it is still "
    "noisy, raise the strength."
)


def check(x: Tensor, result: Tensor, noise: NoiseEstimate, strength: float) -> list[list[str]]:
    """The warnings for each image of ``(B, C, H, W)``, from which mapped noise was removed."""
    if noise.map is None or not is_measurable(x):
        return [[] for _ in x]
    warnings = _residual(x, result, noise.map.times(strength), noise.uncertainty)
    if noise.cells is None:  # the map is not from these images
        # A PSD is stated where the estimator may take the noise for detail, so it may read far lower.
        factor = 6 if noise.model and noise.model.psd and noise.model.map is None else 2
        warnings = [a + b for a, b in zip(_mismatch(x, noise.map, factor), warnings, strict=True)]
    return warnings


def with_warnings(reports: list[Report], warnings: list[list[str]]) -> list[Report]:
    """Add each image's warnings to its report."""
    pairs = zip(reports, warnings, strict=True)
    return [report._replace(warnings=(*report.warnings, *more)) for report, more in pairs]


def first_warnings(reports: list[Report], name: str, first: int) -> list[str]:
    """The warnings of the first frame that has any, so that a long stack does not flood the terminal."""
    places = [index for index, report in enumerate(reports) if report.warnings]
    if not places:
        return []
    more = f" and {len(places) - 1} more" * (len(places) > 1)
    where = f"{name} {places[0] + first}{more}: " * (len(reports) > 1)
    return [where + warning for warning in reports[places[0]].warnings]


def patterns(frames: Frames, reports: list[Report]) -> list[list[str]]:
    """For each image, or for a stack's first frame, a warning if it has stripes."""
    warning = (
        "The image has stripes or a periodic pattern, which is kept as detail. If it comes from the "
        "instrument, pass destripe=True; the command takes --destripe."
    )
    looked_at = 1 if frames.stack_axis else len(reports)
    return [
        [warning] * (index < looked_at and stripes.are_evident(image, report.sigma))
        for index, (image, report) in enumerate(zip(frames.pixels, reports, strict=True))
    ]


def rounding(frames: Frames, result: Tensor) -> list[list[str]]:
    """For each image, a warning if rounding its result to integers would lose much of its signal."""
    x = frames.pixels
    if x.numel() == 0:
        return [[] for _ in x]
    x, result = subsample(x), subsample(result)
    known = torch.ones_like(x) if frames.missing is None else 1 - subsample(frames.missing)
    count = known.sum((2, 3)).clamp_min(1)
    error = ((result.round() - result).square().sum((2, 3)) / count).sqrt()
    signal = (result * known).sum((2, 3)) / count - (x * known).amin((2, 3)).clamp_max(0)
    warning = (
        "The counts are so low that rounding the result to integers loses much of it. Convert the "
        "image to float32 first; the command does that with --dtype float32."
    )
    return [[warning] * lost for lost in (error > 0.1 * signal + 1e-3).any(1).tolist()]


def _residual(
    x: Tensor, result: Tensor, noise: NoiseMap, uncertainty: Tensor | None
) -> list[list[str]]:
    """For each image, warnings if what was removed may not have been noise."""
    warnings = []
    errors = [0.0] * len(x) if uncertainty is None else uncertainty.expand(len(x)).tolist()
    for size, excess, shift, error in zip(*_statistics(x, result, noise), errors, strict=True):
        words = []
        if size > 2 * VISIBLE and error > np.interp(
            size, (3 * VISIBLE, 5 * VISIBLE), MOST_UNCERTAINTY
        ):
            words.append(f"The noise is hard to tell from the picture's own detail. {CURE}")
        elif excess > MOST_EXCESS:
            words.append(f"What was removed has more structure than the noise explains. {CURE}")
        if shift > MOST_SHIFT:
            words.append(
                f"The mean moved by {shift:.1f} times the noise's deviation. To measure brightness, "
                "give sigma, or use the original."
            )
        warnings.append(words if size > VISIBLE else [])
    return warnings


def _statistics(x: Tensor, result: Tensor, noise: NoiseMap) -> list[list[float]]:
    """What was removed: its size, its greatest excess over the map at any scale, and its mean."""
    x, result, noise = subsample(x), subsample(result), noise.select(range(len(x)))
    components = noise.colour.components(x)
    removed = components - noise.colour.components(result)
    deviation = noise.deviation(components)
    excess, detail = [], removed
    for scale in range(3):
        energy = ops.block_means(haar_energy(detail), CELL >> scale)
        excess.append(_mean(energy) / _mean(deviation[:, :, scale].square()).clamp_min(1e-20))
        detail = 2 * ops.block_means(detail, 2)
    shift = _mean(removed).abs() / _mean(pixel_variance(deviation)).sqrt().clamp_min(1e-10)
    span = (x.amax((1, 2, 3)) - x.amin((1, 2, 3))).view(-1, 1, 1, 1)
    size = _mean(((x - result) / torch.where(span > 0, span, 1)).square()).sqrt()
    return [y.tolist() for y in (size, torch.stack(excess).amax(0).sqrt(), shift)]


def _mismatch(x: Tensor, noise: NoiseMap, factor: float) -> list[list[str]]:
    """For each image, a warning if a model from elsewhere is a factor off the noise that it shows."""
    stated, measured = noise.select(range(len(x))), NetworkEstimator()(x)
    assert measured is not None
    assert measured.cells is not None
    variance = pixel_variance(stated.deviation(stated.colour.components(subsample(x))))
    expected = measured.cells.rms(F.avg_pool2d(variance, 2), stated.colour).flatten().tolist()
    return [
        [
            f"The noise model states a sigma of {sigma:.3g} here, but the image shows {shown:.3g}. "
            "Measure the model on an image with the same settings and units, or leave it out."
        ]
        * (not sigma / factor <= shown <= sigma * 2)
        for sigma, (shown, _) in zip(expected, description.summaries(measured, len(x)), strict=True)
    ]


def _mean(x: Tensor) -> Tensor:
    return ops.precise(x).mean((1, 2, 3))
