"""What the noise estimator should predict for a shot, and the loss on what it does predict."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import outliers, pooling, psd
from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.estimators.network import spectral
from torch_hosvd.noise.estimators.network.layers import EstimatorNetwork, Prediction
from torch_hosvd.noise.map import SCALES, haar_energy
from torch_hosvd.noise.sampling import CELL
from torch_hosvd.noise.simulation.shots import Shots

NONE = 0.01  # noise below this share of the detail around it counts as none
OVERESTIMATE = 1.3  # the factor on a spectrum's error where it is too high, and so removes detail
# The weights of the loss's other terms, against that of the final level.
INTERMEDIATE, DISTILLATION, CALIBRATION = 0.08, 0.6, 0.02


class Example(NamedTuple):
    """Components, the log of their noise's true deviation, how much each cell counts, and that noise.

    ``teacher`` is the log deviation that the network which training started from predicts.
    """

    components: Tensor
    deviation: Tensor
    weight: Tensor
    noise: Tensor
    teacher: Tensor


@torch.no_grad()
def example(shots: Shots, teacher: EstimatorNetwork | None = None) -> Example:
    """The first shot as the estimator would see it, and the noise of the last."""
    x = outliers.despiked(shots.noisy[:1])
    colour = ColourTransform.of(x)
    noise = (colour.components(shots.noisy[-1:]) - colour.components(shots.clean[None])).transpose(
        0, 1
    )
    weight = F.avg_pool2d(1 - outliers.noiseless(x).amin(1, keepdim=True), CELL)
    energies, all_noise = [], noise.transpose(0, 1)
    for scale, width in enumerate((0.7, 0.9, 1.5, 2.5)):
        energy = F.avg_pool2d(haar_energy(noise), CELL >> scale)
        energies.append(
            pooling.gaussian_sums(energy, width) / pooling.gaussian_sums(weight + 1e-3, width)
        )
        noise = 2 * F.avg_pool2d(noise, 2)
    deviation = 0.5 * (torch.cat(energies, 1)[None] + 1e-20).log()
    components, counts = colour.components(x), (weight.unsqueeze(1) > 0.6).float()
    taught = (
        torch.full_like(deviation, torch.nan) if teacher is None else teacher(components).deviation
    )
    return Example(components, deviation, counts, all_noise, taught)


def loss(network: EstimatorNetwork, truth: Example) -> Tensor:
    """Absolute errors of logarithms, which make the network choose between texture and noise."""
    prediction = network(truth.components)
    assert prediction.spectrum is not None
    none = prediction.detail + np.log(NONE)
    target = torch.maximum(truth.deviation, none)
    strongest = target.amax(2, keepdim=True)
    least = strongest - 2.5  # a scale this far below the strongest is as good as zero
    cell_weight, weight = _weights(prediction, truth, target, none)

    def error(predicted: Tensor) -> Tensor:
        difference = predicted - torch.maximum(target, least)
        return torch.where(
            target <= torch.maximum(none, least), difference.relu(), difference.abs()
        )

    # The loss is concave, as small errors decide the last tenths of a dB.
    final = error(prediction.deviation)
    level = (weight * (0.5 * final + 0.25 * (final + 0.25).log())).mean()
    # The negative log-likelihood of a Laplace distribution, whose scale is the expected error.
    calibration = (
        final.detach().mean(2, keepdim=True).clamp_max(2) / prediction.error.exp()
        + prediction.error
    )
    implied, *rounds = prediction.intermediate
    intermediate = (weight * (target > none + 1) * (error(implied) + 0.2).log()).mean() / 2
    intermediate = intermediate + sum((weight * error(y)).mean() for y in rounds)
    # Where the teacher is right about an image, stay with it: what it knew must not be forgotten.
    taught, dims = truth.teacher.nan_to_num(9).maximum(none), (1, 2, 3, 4)
    missed = (weight * error(taught)).mean(dims, True) / (weight.mean(dims, True) + 1e-6)
    strayed = (prediction.deviation.maximum(none) - taught).abs() * (
        1 - ops.ramp(missed, 0.13, 0.25)
    )
    present = (truth.weight * (strongest > none + 1)).mean((2, 3, 4))
    return (
        level
        + _spectrum_loss(prediction.spectrum, truth, present)
        + INTERMEDIATE * intermediate
        + DISTILLATION * (weight * strayed).mean()
        + CALIBRATION * (cell_weight * calibration).mean()
    )


def _weights(
    prediction: Prediction, truth: Example, target: Tensor, none: Tensor
) -> tuple[Tensor, Tensor]:
    """How much each cell counts, and each of its scales and components."""
    # Flat areas without noise say little. Fine scales and the leading component matter most.
    flat = prediction.detail - prediction.detail.mean((3, 4), keepdim=True) < -3
    by_cell = truth.weight * torch.where(flat & (target.amax(2, keepdim=True) <= none), 0.2, 1)
    weight = by_cell * torch.tensor([1.2, 1.2, 1, 0.6]).view(SCALES, 1, 1)
    if target.shape[1] > 1:
        weight = weight * torch.tensor([1.5, 0.75, 0.75]).view(3, 1, 1, 1)
    return by_cell, weight


def true_spectra(truth: Example) -> tuple[Tensor, Tensor, Tensor]:
    """The noise's own spectra ``(B, C, SIDE, SIDE)``, those of each region, and the regions' weights."""
    power = psd.periodograms(truth.noise.flatten(0, 1), centred=False) + 1e-12
    stride, grid = psd.block_stride(truth.noise), power.shape[1:3]
    # Each block counts by the deviation of its noise.
    variance = power.mean((3, 4), keepdim=True)
    shapes = (power / variance).flatten(3).flatten(1, 2)
    counts = F.avg_pool2d(truth.weight[:, 0], psd.SIDE // CELL, stride // CELL).flatten(1) ** 4
    weights = variance.flatten(1) ** 0.5 * counts.repeat_interleave(truth.noise.shape[1], 0) + 1e-9
    windows = spectral.regions(grid, stride, (truth.noise.shape[2], truth.noise.shape[3]), power)
    weights = torch.cat(
        [torch.ones_like(windows[0, :1]), windows.flatten(0, 1)]
    ) * weights.unsqueeze(1)
    mass = weights.sum(2, keepdim=True)
    means = psd.whole_plane(((weights / mass) @ shapes).unflatten(2, (psd.SIDE, -1)))
    means = (means / means.mean((2, 3), keepdim=True)).unflatten(0, truth.noise.shape[:2])
    mass = (mass[:, 1:] / mass[:, 1:].mean(1, keepdim=True)).unflatten(0, truth.noise.shape[:2])
    return means[:, :, 0], means[:, :, 1:], mass.unsqueeze(4)


def _spectrum_loss(predicted: psd.Spectrum, truth: Example, present: Tensor) -> Tensor:
    """The absolute error of the log PSD, overall and by region, where ``(B, C)`` noise is ``present``."""

    def error(power: Tensor, target: Tensor) -> Tensor:
        difference = ((power + psd.FAINTEST) / (target + psd.FAINTEST)).log()
        # Most is at stake where the noise is strong, and at low frequencies, where the scene is too.
        weight = (0.4 + (target + power.detach()).sqrt()) / (
            0.25 + psd.radius(target.shape[-1], target)
        )
        weight = weight / weight.mean((-2, -1), keepdim=True)
        return weight * torch.maximum(OVERESTIMATE * difference, -difference / OVERESTIMATE)

    overall, regional, mass = true_spectra(truth)
    by_plane = error(predicted.overall.exp(), overall).mean((2, 3))
    local = predicted._replace(overall=predicted.overall.detach()).power().flatten(2, 3)
    by_region = error(*(psd.resampled(y, psd.COARSE) for y in (local, regional))) * mass
    return ((0.1 + present) * (by_plane + by_region.mean((2, 3, 4)))).mean() / 2
