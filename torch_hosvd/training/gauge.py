"""Training the gauge on simulated noise, and on real pairs."""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.noise import outliers, pooling
from torch_hosvd.noise.axes import Axes
from torch_hosvd.noise.gauge import CELL, SCALES, Gauge, Reading, haar_energy
from torch_hosvd.training import scenes, simulation
from torch_hosvd.training.simulation import Pair, Shots
from torch_hosvd.training.soap import Soap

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
    report: Callable[[int, Gauge], None] = lambda done, gauge: None,
) -> Gauge:
    """Train a new gauge on that many scenes; ``report`` hears how many updates are done."""
    rng = np.random.default_rng(seed)
    with torch.random.fork_rng([]):
        torch.manual_seed(seed)
        gauge = Gauge()
    optimiser = Soap(gauge.parameters())
    pools: dict[int, deque[Example]] = {channels: deque(maxlen=POOL) for channels in BATCH}
    made = 0
    for count in range(updates):
        while made < max(len(pools), examples * min(1, (count + 50) / updates)):
            channels, made = list(pools)[made % len(pools)], made + 1
            fitting = [pair for pair in pairs if len(pair[0]) >= channels]
            own = any(len(pair[0]) == channels for pair in fitting)
            if fitting and rng.random() < (REAL if own else REAL / 6):
                shots = simulation.real(fitting, photos, SIZE, channels, rng)
            else:
                shots = simulation.simulate(photos, SIZE, channels, rng, count=2)
            pools[channels].append(example(shots))
        for channels, pool in pools.items():
            chosen = (pool[i] for i in rng.integers(len(pool), size=BATCH[channels]))
            code = int(rng.integers(8))
            batch = Example(*(scenes.turn(torch.cat(x), code) for x in zip(*chosen, strict=True)))
            loss(gauge(batch.components.contiguous()), batch).backward()
        torch.nn.utils.clip_grad_norm_(gauge.parameters(), 1.0, error_if_nonfinite=True)
        optimiser.step(RATE * min((count + 1) / 50, 1 - count / updates), count)
        if (count + 1) % 250 == 0 or count + 1 == updates:
            report(count + 1, gauge)
    return gauge.requires_grad_(False)


def example(shots: Shots) -> Example:
    """The first shot as the gauge would see it, and the noise of the last."""
    x = outliers.despiked(shots.noisy[:1])
    axes = Axes.of(x)
    noise = (axes.components(shots.noisy[-1:]) - axes.components(shots.clean[None])).transpose(0, 1)
    weight = F.avg_pool2d(1 - outliers.noiseless(x).amin(1, keepdim=True), CELL)
    energies = []
    for scale, width in enumerate((0.7, 0.9, 1.5, 2.5)):
        energy = F.avg_pool2d(haar_energy(noise), CELL >> scale)
        energies.append(pooling.nearby(energy, width) / pooling.nearby(weight + 1e-3, width))
        noise = 2 * F.avg_pool2d(noise, 2)
    deviation = 0.5 * (torch.cat(energies, 1)[None] + 1e-20).log()
    return Example(axes.components(x), deviation, (weight.unsqueeze(1) > 0.6).float())


def loss(reading: Reading, truth: Example) -> Tensor:
    """The absolute error of the logarithms, which makes the gauge choose between texture and noise."""
    none = reading.detail + np.log(NONE)
    target = torch.maximum(truth.deviation, none)
    # Any scale far below the strongest is as good as zero, and flat areas without noise say little.
    least = target.amax(2, keepdim=True) - 2.5
    flat = reading.detail - reading.detail.mean((3, 4), keepdim=True) < -3
    weight = truth.weight * torch.where(flat & (target.amax(2, keepdim=True) <= none), 0.2, 1)
    by_scale = weight * torch.tensor([1.2, 1.2, 1, 0.6]).view(SCALES, 1, 1)
    if target.shape[1] > 1:
        by_scale = by_scale * torch.tensor([1.5, 0.75, 0.75]).view(3, 1, 1, 1)

    def error(found: Tensor) -> Tensor:
        off = found - torch.maximum(target, least)
        return torch.where(target <= torch.maximum(none, least), off.relu(), off.abs())

    def concave(
        off: Tensor,
    ) -> Tensor:  # small errors count most: they decide the last tenths of a dB
        return (by_scale * (0.5 * off + 0.25 * (off + 0.25).log())).mean()

    final = error(reading.deviation)
    doubt = final.detach().mean(2, keepdim=True).clamp_max(2) / reading.error.exp() + reading.error
    early = sum((by_scale * error(guess)).mean() for guess in reading.guesses)
    return concave(final) + 0.08 * early + 0.02 * (weight * doubt).mean()
