"""Training the noise estimator on simulated noise, and on real pairs."""

import copy
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torch_hosvd import ops
from torch_hosvd.noise import outliers, pooling, psd
from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.estimators.network import spectral
from torch_hosvd.noise.estimators.network.layers import EstimatorNetwork
from torch_hosvd.noise.map import SCALES, haar_energy
from torch_hosvd.noise.sampling import CELL
from torch_hosvd.noise.simulation.shots import Shots
from torch_hosvd.training import mixture
from torch_hosvd.training.loop import ParameterGroup, ReplayBuffer, Update, fit
from torch_hosvd.training.mixture import Pair

SIZE = 160
NONE = 0.01  # noise below this share of the detail around it counts as none
BATCH = {1: 8, 3: 2}  # scenes in an update, by their channels
REAL = 0.25  # the share that come from real pairs, if there are any
POOL = 1000  # the latest scenes of each, which updates draw from
RATE, TRAINED_RATE = 3e-3, 0.3  # and the share of it for layers that are trained already
DISTILLATION = (
    0.6  # the weight of staying with the start's predictions where those are right, against 1
)
AVERAGED = 25  # the running mean of the weights spans the last 1 / AVERAGED of the updates
OVERESTIMATE = (
    1.3  # the cost of a spectrum that is too high, which removes detail, against one too low
)


class Example(NamedTuple):
    """Components, the log of their noise's true deviation, how much each cell counts, and that noise.

    ``teacher`` is the log deviation that the network which training started from predicts.
    """

    components: Tensor
    deviation: Tensor
    weight: Tensor
    noise: Tensor
    teacher: Tensor


def train(
    photos: Sequence[Tensor],
    pairs: Sequence[Pair],
    examples: int,
    updates: int,
    seed: int = 0,
    report: Callable[[int, EstimatorNetwork], None] = lambda done, network: None,
    start: EstimatorNetwork | None = None,
) -> EstimatorNetwork:
    """Train a new network, or go on from ``start``, on that many scenes.

    The result is a running mean of the weights, which ``report`` is given too, after each update.
    """
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        network = (copy.deepcopy(start) or EstimatorNetwork()).with_spectrum()
    averaged = AveragedModel(
        network, multi_avg_fn=get_ema_multi_avg_fn(1 - min(1, AVERAGED / updates))
    )

    def schedule() -> Iterator[Update[Example]]:
        buffers, made = {channels: ReplayBuffer[Example](maxlen=POOL) for channels in BATCH}, 0
        for count in range(updates):
            while made < max(len(BATCH), examples * min(1, (count + 50) / updates)):
                channels, made = 3 if made % 4 == 1 else 1, made + 1
                shots = mixture.sometimes_real(pairs, photos, SIZE, channels, REAL, rng)
                buffers[channels].append(
                    example(shots or mixture.simulate(photos, SIZE, channels, rng, 2), start)
                )
            yield Update(
                [buffers[c].batch(size, rng) for c, size in BATCH.items()], 1 - count / updates
            )

    def after_update(done: int) -> None:
        averaged.update_parameters(network)
        report(done, mean)

    mean = cast(EstimatorNetwork, averaged.module).requires_grad_(False)
    # Layers that are trained already move more slowly than new ones. Trained filter banks stay as they
    # are, as their gradient takes a sixth of the time.
    trained = dict(start.named_children()) if start else {}
    new = [layer for name, layer in network.named_children() if name not in trained]
    old = [layer for layer in network.children() if layer not in (*new, network.banks)]
    groups = {
        name: ParameterGroup(layers, RATE * share, max_norm=1.0)
        for name, layers, share in (("old", old, TRAINED_RATE if start else 1), ("new", new, 1))
        if layers
    }
    fit(groups, schedule(), lambda batch: loss(network, batch), after_update)
    return mean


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
    """The absolute error of the logarithms, which makes the network choose between texture and noise."""
    prediction = network(truth.components)
    none = prediction.detail + np.log(NONE)
    target = torch.maximum(truth.deviation, none)
    # Any scale far below the strongest is as good as zero, and flat areas without noise say little.
    least = target.amax(2, keepdim=True) - 2.5
    flat = prediction.detail - prediction.detail.mean((3, 4), keepdim=True) < -3
    weight = truth.weight * torch.where(flat & (target.amax(2, keepdim=True) <= none), 0.2, 1)
    by_scale = weight * torch.tensor([1.2, 1.2, 1, 0.6]).view(SCALES, 1, 1)
    if target.shape[1] > 1:
        by_scale = by_scale * torch.tensor([1.5, 0.75, 0.75]).view(3, 1, 1, 1)

    def error(predicted: Tensor) -> Tensor:
        difference = predicted - torch.maximum(target, least)
        return torch.where(
            target <= torch.maximum(none, least), difference.relu(), difference.abs()
        )

    def concave(
        difference: Tensor,
    ) -> Tensor:  # small errors count most: they decide the last tenths of a dB
        return (by_scale * (0.5 * difference + 0.25 * (difference + 0.25).log())).mean()

    final = error(prediction.deviation)
    calibration = (
        final.detach().mean(2, keepdim=True).clamp_max(2) / prediction.error.exp()
        + prediction.error
    )
    implied, *rounds = prediction.intermediate
    early = sum((by_scale * error(y)).mean() for y in rounds)
    early = early + (by_scale * (target > none + 1) * (error(implied) + 0.2).log()).mean() / 2
    # Where the teacher is right about an image, stay with it: what it knew must not be forgotten.
    taught = truth.teacher.nan_to_num(9).maximum(none)
    missed = (by_scale * error(taught)).mean((1, 2, 3, 4), True) / (
        by_scale.mean((1, 2, 3, 4), True) + 1e-6
    )
    strayed = (prediction.deviation.maximum(none) - taught).abs() * (
        1 - ops.ramp(missed, 0.13, 0.25)
    )
    early = 0.08 * early + DISTILLATION * (by_scale * strayed).mean()
    present = (truth.weight * (target.amax(2, keepdim=True) > none + 1)).mean((2, 3, 4))
    assert prediction.spectrum is not None
    shape = _spectrum_loss(prediction.spectrum, truth, present)
    return shape + concave(final) + early + 0.02 * (weight * calibration).mean()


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
