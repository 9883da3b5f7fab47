"""Checks on a result, so that a bad one does not pass in silence. Each warning says what to do."""

from typing import NamedTuple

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
MOST_LEFTOVER = 0.7
EVEN = 0.4  # the least energy of a quiet block, against a usual one's, in a grain that is even
LEAST_BLOCKS = 64  # a smaller image may well show nothing but one texture
MOST_UNCERTAINTY = 0.32, 0.19  # where a visible change is slight, and where it is large
VISIBLE = 0.01  # of an image's range: a smaller change, as a root mean square, does no harm
CURE = (
    "Look at the result. If it is too smooth, lower the strength or give sigma; if it is still "
    "noisy, raise the strength."
)


def check(frames: Frames, result: Tensor, noise: NoiseEstimate, strength: float) -> list[list[str]]:
    """The warnings for each image from which mapped noise was removed."""
    x = frames.pixels
    if noise.map is None or not is_measurable(x):
        return [[] for _ in x]
    errors = (
        [0.0] * len(x) if noise.uncertainty is None else noise.uncertainty.expand(len(x)).tolist()
    )
    residuals = _residuals(x, result, noise.map.times(strength))
    # The user may want some grain; and in a stack, that which all frames share is texture.
    if strength < 1 or frames.stack_axis:
        residuals = [residual._replace(leftover=0.0) for residual in residuals]
    warnings = [residual.warnings(error) for residual, error in zip(residuals, errors, strict=True)]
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


class Residual(NamedTuple):
    """What was removed from one image.

    Attributes:
        size: Its root mean square, against the image's range.
        excess: The most that it exceeds the map by at any scale, as a ratio of deviations.
        shift: Its mean, in deviations of the noise.
        leftover: The deviation of the fluctuation that stays all over the result, against its own.
    """

    size: float
    excess: float
    shift: float
    leftover: float

    def warnings(self, uncertainty: float) -> list[str]:
        """Those that it calls for, given the estimate's uncertainty."""
        visible, warnings = self.size > VISIBLE, []
        allowed = np.interp(self.size, (3 * VISIBLE, 5 * VISIBLE), MOST_UNCERTAINTY)
        if self.size > 2 * VISIBLE and uncertainty > allowed:
            warnings.append(f"The noise is hard to tell from the picture's own detail. {CURE}")
        elif visible and self.excess > MOST_EXCESS:
            warnings.append(f"What was removed has more structure than the noise explains. {CURE}")
        elif self.leftover > MOST_LEFTOVER:
            warnings.append(
                "The result still has an even grain all over, which was kept as texture. If it is noise, "
                "raise the strength, or measure a flat region with estimate_noise(region=...)."
            )
        if visible and self.shift > MOST_SHIFT:
            warnings.append(
                f"The mean moved by {self.shift:.1f} times the noise's deviation. To measure "
                "brightness, give sigma, or use the original."
            )
        return warnings


def _residuals(x: Tensor, result: Tensor, noise: NoiseMap) -> list[Residual]:
    x, result, noise = subsample(x), subsample(result), noise.select(range(len(x)))
    components, kept = noise.colour.components(x), noise.colour.components(result)
    removed, deviation = components - kept, noise.deviation(components)
    shift = _mean(removed).abs() / _mean(pixel_variance(deviation)).sqrt().clamp_min(1e-10)
    span = (x.amax((1, 2, 3)) - x.amin((1, 2, 3))).view(-1, 1, 1, 1)
    size = _mean(((x - result) / torch.where(span > 0, span, 1)).square()).sqrt()
    kept = kept[:, :1]
    faint = (VISIBLE * (kept.amax((1, 2, 3)) - kept.amin((1, 2, 3)))).square()
    excess, leftover = [], []
    for scale in range(3):
        energy = ops.block_means(haar_energy(removed), CELL >> scale)
        excess.append(_mean(energy) / _mean(deviation[:, :, scale].square()).clamp_min(1e-20))
        # Noise leaves no block much quieter than the usual one, while a scene has its smooth parts.
        blocks = ops.block_means(haar_energy(kept), 2 * CELL >> scale).flatten(1).sort(1).values
        quiet, usual = (blocks[:, blocks.shape[1] * tenths // 10] for tenths in (1, 6))
        is_even = (quiet > EVEN * usual) & (blocks.shape[1] >= LEAST_BLOCKS)
        leftover.append(is_even * quiet / (_mean(energy[:, :1]) + faint + 1e-20))
        removed, kept = (2 * ops.block_means(y, 2) for y in (removed, kept))
    most_excess, most_leftover = (torch.stack(y).amax(0).sqrt() for y in (excess, leftover))
    columns = (y.tolist() for y in (size, most_excess, shift, most_leftover))
    return [Residual(*values) for values in zip(*columns, strict=True)]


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
