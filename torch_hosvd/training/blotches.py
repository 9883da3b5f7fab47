"""Training the steps that remove blotches, on what the finished network leaves in larger scenes."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_hosvd import backends
from torch_hosvd.learned import blind, blotches, context
from torch_hosvd.learned.blotches import Overview
from torch_hosvd.learned.steps import Step, Steps
from torch_hosvd.noise.gauge import Gauge
from torch_hosvd.noise.measure import measure
from torch_hosvd.training import scenes, simulation
from torch_hosvd.training.examples import NOISES, Source
from torch_hosvd.training.simulation import LEVEL, Shots
from torch_hosvd.training.soap import Soap

SCENE = 256  # pixels along a side
BATCH = {1: 2, 3: 4}  # scenes in an update, by their channels
POOL = 1500  # the latest scenes of each, which updates draw from
REAL, CAMERA = 0.25, 0.3  # the shares of real pairs, and of cameras beyond the mixture's own
RULE_RATE, REFINER_RATE = 5e-3, 6e-4


class Example(NamedTuple):
    """An overview's four tensors, and what is needed to score a change to it.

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
        change = Overview(*self[:4]).change(steps, backend)
        change = (self.metric @ change.flatten(2)).view(change.shape)
        error = self.error + context.enlarged(change, blotches.SHRINK, self.error) * self.live
        return error.square().mean((1, 2, 3)) + self.floor


@torch.no_grad()
def example(shots: Shots, network: Steps, gauge: Gauge) -> Example:
    """What a network makes of the first shot."""
    device = next(network.parameters()).device
    x, clean = shots.noisy[:1].to(device), shots.clean.to(device)
    noise, limits = measure(x, gauge).map, blind.limits_of(x, False)

    def run(noisy: Tensor, level: Tensor, features: Tensor) -> Tensor:
        return network(noisy, backends.choose(noisy), level, features)

    result = blind.remove_noise(run, x, noise, limits, x.dtype)
    unit, live = noise.axes.unit.max().clamp_min(1e-6), result != x
    metric = noise.axes.basis * (noise.axes.unit / unit).view(1, -1, 1)
    metric = metric * noise.noisy_components().view(1, 1, -1)
    floor = (
        0.005 * ((x - clean) * live).square().mean() + (0.3 * LEVEL * x.max().clamp(0.01, 1)) ** 2
    )
    overview = Overview.of(x, result, noise, limits, x.dtype)
    return Example(*overview, metric, ((result - clean) / unit).half(), live, floor[None] / unit**2)


def draw(source: Source, noise: str, channels: int, rng: scenes.Rng) -> Shots:
    """A scene for :func:`example`. Real pairs that are smaller than ``SCENE`` set the size of all."""
    size = source.side(SCENE)
    pairs = [pair for pair in source.pairs if len(pair[0]) == channels]
    if pairs and rng.random() < REAL:
        return simulation.real(pairs, source.photos, size, channels, rng)
    name = "camera" if noise == "all" and rng.random() < CAMERA else noise
    return NOISES[name][1](source.photos, size, channels, rng)


def train(
    network: Steps,
    source: Source,
    noise: str,
    updates: int,
    seed: int,
    report: Callable[[int], None] = lambda done: None,
) -> None:
    """Train the network's steps for blotches. If it has none, they start as copies of its first step."""
    steps = network[0].with_blotches(blotches.COUNT).requires_grad_()
    rng = np.random.default_rng(seed)
    rules, refiners = ([getattr(step, name) for step in steps] for name in ("rule", "refiner"))
    optimisers = [Soap(nn.ModuleList(part).parameters()) for part in (rules, refiners)]
    pools: dict[int, deque[Example]] = {channels: deque(maxlen=POOL) for channels in BATCH}
    for count in range(updates):
        for channels, pool in pools.items():
            # Each scene serves about six times, and the first are made ahead.
            before, now = (
                math.ceil(BATCH[channels] * math.sqrt(n * updates) / 6) for n in (count, count + 1)
            )
            for _ in range(now - before):
                preset = network[: 1 + (rng.random() < 0.7)]
                pool.append(example(draw(source, noise, channels, rng), preset, source.gauge))
            chosen = (pool[i] for i in rng.integers(len(pool), size=BATCH[channels]))
            code = int(rng.integers(8))
            columns = map(torch.cat, zip(*chosen, strict=True))
            batch = Example(
                *(scenes.turn(x, code).contiguous() if x.ndim > 3 else x for x in columns)
            )
            (batch.errors(list(steps)).log().sum() / sum(BATCH.values())).backward()
        nn.utils.clip_grad_norm_(steps.parameters(), 0.1, error_if_nonfinite=True)
        share = min((count + 1) / 50, 1, 1.3 * (1 - count / updates))
        for optimiser, rate in zip(optimisers, (RULE_RATE, REFINER_RATE), strict=True):
            optimiser.step(rate * share, count)
        report(count + 1)
    steps.requires_grad_(False)
