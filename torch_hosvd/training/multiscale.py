"""Training the multiscale pass, on what the finished network leaves in larger scenes."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.learned import blind, multiscale
from torch_hosvd.learned.conditioning import Limits
from torch_hosvd.learned.multiscale import PyramidLevel
from torch_hosvd.learned.steps import Step, Steps
from torch_hosvd.noise.simulation.fields import Rng
from torch_hosvd.noise.simulation.shots import GREY_LEVEL, Shots
from torch_hosvd.training import mixture
from torch_hosvd.training.examples import NOISES, Source
from torch_hosvd.training.loop import ParameterGroup, ReplayBuffer, Update, fit

SCENE = 256  # pixels along a side
BATCH = {1: 2, 3: 4}  # scenes in an update, by their channels
POOL = 1500  # the latest scenes of each, which updates draw from
REAL, CAMERA = 0.25, 0.3  # the shares of real pairs, and of cameras beyond the mixture's own
RULE_RATE, REFINER_RATE = 5e-3, 6e-4


class Example(NamedTuple):
    """A pyramid level's four tensors, and what is needed to score a change to it.

    Attributes:
        metric: ``(B, C, C)``, from components to the units of ``error``.
        error: That of the whole result.
        live: Which of its pixels may change.
        floor: ``(B,)``, a squared error that is too small to matter.
    """

    result: Tensor
    noisy: Tensor
    level: Tensor
    features: Tensor
    metric: Tensor
    error: Tensor
    live: Tensor
    floor: Tensor

    def errors(self, steps: Sequence[Step]) -> Tensor:
        """Each example's mean squared error after the steps, with its floor added."""
        learning = torch.is_grad_enabled()
        backend = backends.choose(self.result, needs_gradient=learning, recompute=False)
        change = PyramidLevel(*self[:4]).change(steps, backend)
        change = (self.metric @ change.flatten(2)).view(change.shape)
        error = self.error + ops.upsampled(change, multiscale.SHRINK, self.error) * self.live
        return error.square().mean((1, 2, 3)) + self.floor


@torch.no_grad()
def example(shots: Shots, network: Steps, source: Source) -> Example:
    """What a network makes of the first shot."""
    device = next(network.parameters()).device
    x, clean = shots.noisy[:1].to(device), shots.clean.to(device)
    noise, limits = source.map_of(x), Limits.of(x)
    result = blind.at_full_size(network, lambda y, _: backends.choose(y), x, noise, limits, x.dtype)
    unit, live = noise.colour.unit.max().clamp_min(1e-6), result != x
    metric = noise.colour.basis * (noise.colour.unit / unit).view(1, -1, 1)
    metric = metric * noise.noisy_components().view(1, 1, -1)
    floor = (
        0.005 * ((x - clean) * live).square().mean()
        + (0.3 * GREY_LEVEL * x.max().clamp(0.01, 1)) ** 2
    )
    level = PyramidLevel.of(x, result, noise, limits, x.dtype)
    return Example(*level, metric, ((result - clean) / unit).half(), live, floor[None] / unit**2)


def draw(source: Source, noise: str, channels: int, rng: Rng) -> Shots:
    """A scene for :func:`example`. Real pairs that are smaller than ``SCENE`` set the size of all."""
    size = source.side(SCENE)
    pairs = [pair for pair in source.pairs if len(pair[0]) == channels]
    if pairs and rng.random() < REAL:
        return mixture.real(pairs, source.photos, size, channels, rng)
    name = "camera" if noise == "all" and rng.random() < CAMERA else noise
    return NOISES[name].simulate(source.photos, size, channels, rng)


def train(
    network: Steps,
    source: Source,
    noise: str,
    updates: int,
    seed: int,
    report: Callable[[int], None] = lambda done: None,
) -> None:
    """Train the network's multiscale steps. If it has none, they start as copies of its first step."""
    steps = list(network[0].with_multiscale_steps(multiscale.COUNT))
    rng = np.random.default_rng(seed)

    def schedule() -> Iterator[Update[Example]]:
        buffers = {channels: ReplayBuffer[Example](maxlen=POOL) for channels in BATCH}
        for count in range(updates):
            for channels, size in BATCH.items():
                # Each scene serves about six times, and the first are made ahead.
                before, now = (
                    math.ceil(size * math.sqrt(n * updates) / 6) for n in (count, count + 1)
                )
                for _ in range(now - before):
                    preset = network[: 1 + (rng.random() < 0.7)]
                    buffers[channels].append(
                        example(draw(source, noise, channels, rng), preset, source)
                    )
            batches = [buffers[channels].batch(size, rng) for channels, size in BATCH.items()]
            yield Update(batches, min(1, 1.3 * (1 - count / updates)))

    groups = {
        "rule": ParameterGroup((step.rule for step in steps), RULE_RATE, max_norm=0.1),
        "refiner": ParameterGroup((step.refiner for step in steps), REFINER_RATE, max_norm=0.1),
    }
    fit(
        groups,
        schedule(),
        lambda batch: batch.errors(steps).log().sum() / sum(BATCH.values()),
        report,
    )
