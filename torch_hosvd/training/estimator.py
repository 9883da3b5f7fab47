"""Training the noise estimator on simulated noise, and on real pairs."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.noise import outliers, pooling
from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.estimators.network.layers import EstimatorNetwork
from torch_hosvd.noise.map import SCALES, haar_energy
from torch_hosvd.noise.sampling import CELL
from torch_hosvd.noise.simulation.shots import Shots
from torch_hosvd.training import mixture
from torch_hosvd.training.loop import ParameterGroup, ReplayBuffer, Update, fit
from torch_hosvd.training.mixture import Pair

SIZE = 160
NONE = 0.01  # noise below this share of the detail around it counts as none
BATCH = {1: 6, 3: 3}  # scenes in an update, by their channels
REAL = 0.25  # the share that come from real pairs, if there are any
POOL = 1000  # the latest scenes of each, which updates draw from
RATE = 2e-3


class Example(NamedTuple):
    """Components, the log of their noise's true deviation, and how much each cell counts."""

    components: Tensor
    deviation: Tensor
    weight: Tensor


def train(
    photos: Sequence[Tensor],
    pairs: Sequence[Pair],
    examples: int,
    updates: int,
    seed: int = 0,
    report: Callable[[int], None] = lambda done: None,
) -> EstimatorNetwork:
    """Train a new network on that many scenes. ``report`` is given the number of updates done."""
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        network = EstimatorNetwork()

    def schedule() -> Iterator[Update[Example]]:
        buffers, made = {channels: ReplayBuffer[Example](maxlen=POOL) for channels in BATCH}, 0
        for count in range(updates):
            while made < max(len(BATCH), examples * min(1, (count + 50) / updates)):
                channels, made = list(BATCH)[made % len(BATCH)], made + 1
                shots = mixture.sometimes_real(pairs, photos, SIZE, channels, REAL, rng)
                buffers[channels].append(
                    example(shots or mixture.simulate(photos, SIZE, channels, rng, 2))
                )
            yield Update(
                [buffers[c].batch(size, rng) for c, size in BATCH.items()], 1 - count / updates
            )

    group = ParameterGroup([network], RATE, max_norm=1.0)
    fit({"network": group}, schedule(), lambda batch: loss(network, batch), report)
    return network


def example(shots: Shots) -> Example:
    """The first shot as the estimator would see it, and the noise of the last."""
    x = outliers.despiked(shots.noisy[:1])
    colour = ColourTransform.of(x)
    noise = (colour.components(shots.noisy[-1:]) - colour.components(shots.clean[None])).transpose(
        0, 1
    )
    weight = F.avg_pool2d(1 - outliers.noiseless(x).amin(1, keepdim=True), CELL)
    energies = []
    for scale, width in enumerate((0.7, 0.9, 1.5, 2.5)):
        energy = F.avg_pool2d(haar_energy(noise), CELL >> scale)
        energies.append(
            pooling.gaussian_sums(energy, width) / pooling.gaussian_sums(weight + 1e-3, width)
        )
        noise = 2 * F.avg_pool2d(noise, 2)
    deviation = 0.5 * (torch.cat(energies, 1)[None] + 1e-20).log()
    return Example(colour.components(x), deviation, (weight.unsqueeze(1) > 0.6).float())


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
    early = sum((by_scale * error(y)).mean() for y in prediction.intermediate)
    return concave(final) + 0.08 * early + 0.02 * (weight * calibration).mean()
