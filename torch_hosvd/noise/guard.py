"""Checks on a result, so that a bad one does not pass in silence. Each says what to do about it."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.gauge import CELL, haar_energy
from torch_hosvd.noise.map import NoiseMap, pixel_variance
from torch_hosvd.noise.measure import is_measurable, measure, sample

MOST_EXCESS, MOST_SHIFT = 1.5, 0.5
MOST_DOUBT = 0.32, 0.19  # where a visible change is slight, and where it is large
VISIBLE = 0.01  # of an image's range: a smaller change, as a root mean square, does no harm
CURE = (
    "Look at the result. If it is too smooth, lower the strength or give sigma; if it is still "
    "noisy, raise the strength."
)


def concerns(x: Tensor, result: Tensor, noise: NoiseMap, doubt: Tensor | None) -> list[list[str]]:
    """For each image of ``(B, C, H, W)``, a word if what was removed may not have been noise."""
    if not is_measurable(x):
        return [[] for _ in x]
    found, doubts = [], [0.0] * len(x) if doubt is None else doubt.tolist()
    for size, excess, shift, unsure in zip(*statistics(x, result, noise), doubts, strict=True):
        words = []
        if size > 2 * VISIBLE and unsure > np.interp(size, (3 * VISIBLE, 5 * VISIBLE), MOST_DOUBT):
            words.append(f"The noise is hard to tell from the picture's own detail. {CURE}")
        elif excess > MOST_EXCESS:
            words.append(f"What was removed has more structure than the noise explains. {CURE}")
        if shift > MOST_SHIFT:
            words.append(
                f"The mean moved by {shift:.1f} times the noise's deviation. To measure brightness, "
                "give sigma, or use the original."
            )
        found.append(words if size > VISIBLE else [])
    return found


def statistics(x: Tensor, result: Tensor, noise: NoiseMap) -> list[list[float]]:
    """What was removed: its size, its greatest excess over the map at any scale, and its mean."""
    x, result, noise = sample(x), sample(result), noise.select(range(len(x)))
    components = noise.axes.components(x)
    removed = components - noise.axes.components(result)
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


def mismatch(x: Tensor, noise: NoiseMap) -> list[list[str]]:
    """For each image, a word if a model from elsewhere is far from the noise that it shows."""
    if not is_measurable(x):
        return [[] for _ in x]
    stated = noise.select(range(len(x)))
    found = measure(x)
    variance = pixel_variance(stated.deviation(stated.axes.components(sample(x))))
    told = found._replace(map=stated).sigma_of(F.avg_pool2d(variance, 2))
    return [
        [
            f"The noise model states a sigma of {theirs:.3g} here, but the image shows {own:.3g}. "
            "Measure the model on an image with the same settings and units, or leave it out."
        ]
        * (not theirs / 2 <= own <= theirs * 2)
        for theirs, own in zip(told.tolist(), found.sigma().tolist(), strict=True)
    ]


def rounding(x: Tensor, result: Tensor) -> list[list[str]]:
    """For each image, a word if rounding its result to integers would lose much of its light."""
    if x.numel() == 0:
        return [[] for _ in x]
    x, result = sample(x), sample(result)
    error = (result.round() - result).square().mean((2, 3)).sqrt()
    light = result.mean((2, 3)) - x.amin((2, 3)).clamp_max(0)
    word = (
        "The counts are so low that rounding the result to integers loses much of it. Convert the "
        "image to float32 first; the command does that with --dtype float32."
    )
    return [[word] * lost for lost in (error > 0.1 * light + 1e-3).any(1).tolist()]


def _mean(x: Tensor) -> Tensor:
    return ops.precise(x).mean((1, 2, 3))
