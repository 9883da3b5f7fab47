"""Training examples for the network: crops of simulated shots, as it would be given them."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.learned import splitting
from torch_hosvd.learned.conditioning import Limits, condition, for_given_sigma
from torch_hosvd.learned.network import Network
from torch_hosvd.noise import outliers
from torch_hosvd.noise.estimators import Estimator
from torch_hosvd.noise.estimators.choice import estimate_with
from torch_hosvd.noise.map import CELL, NoiseMap
from torch_hosvd.noise.simulation.fields import (
    Rng,
    blur,
    gaussian_field,
    log_uniform,
    normal,
)
from torch_hosvd.noise.simulation.shots import GREY_LEVEL, Shots
from torch_hosvd.papers.hosvd import HOSVD
from torch_hosvd.tiling import Tile
from torch_hosvd.training import mixture, scenes, stacks
from torch_hosvd.training.mixture import Pair

CROP = 96
SCENE = 2 * CROP  # noise is measured in a whole scene, which then gives four crops
LEAST_PAIR = 160  # a side of a real pair; the crops of one that is smaller than SCENE overlap
GRID = 32
BATCH = {1: 4, 3: 3}  # crops in an update, by their channels
REAL = 0.33  # the share of measured scenes that come from real pairs, if there are any
LAST_RUN = 0.6  # of the scenes that take several runs, the share that teach the last one
STACK_EVERY, STACK_CROP = 3, 40  # updates; pixels
_SMOOTHER = HOSVD(group_size=8, search_radius=7, wiener=False)


class Noise(NamedTuple):
    """The share of grey and of colour crops with a given sigma, and the others' noise."""

    given: tuple[float, float]
    simulate: Callable[..., Shots]


NOISES = {
    "all": Noise(given=(0.62, 0.33), simulate=mixture.simulate),
    "white": Noise(given=(1.0, 1.0), simulate=mixture.simulate),
    "correlated": Noise(given=(0.0, 0.0), simulate=mixture.correlated),
    "camera": Noise(given=(0.0, 0.0), simulate=mixture.camera),
}


class Examples(NamedTuple):
    """A batch, in the network's units.

    Attributes:
        metric: ``(B, C, C)``; rotating an error by it gives one in the units of the scene.
        floor: ``(B,)``, a squared error in those units that is too small to matter.
        stack_axis: The axis, if the examples are the frames of one stack.
    """

    clean: Tensor
    noisy: Tensor
    level: Tensor
    features: Tensor
    metric: Tensor
    floor: Tensor
    stack_axis: str = ""

    def mapped(self, function: Callable[[Tensor], Tensor]) -> "Examples":
        """Apply a function to each tensor."""
        return Examples(*map(function, self[:-1]), self.stack_axis)  # type: ignore[arg-type, call-arg]

    def errors(self, estimate: Tensor) -> Tensor:
        """Each example's mean squared error, with its floor added."""
        error = self.metric.mT @ (estimate - self.clean).flatten(2)
        return error.square().mean((1, 2)) + self.floor


class Source(NamedTuple):
    """What examples are made from: clean photos, real ``(noisy, clean)`` pairs, and a noise estimator."""

    photos: Sequence[Tensor]
    pairs: Sequence[Pair]
    estimator: Estimator | None = None

    def map_of(self, x: Tensor, stacked: bool = False) -> NoiseMap:
        """The map that the pipeline would measure for ``(B, C, H, W)``."""
        # A stack's frames may each be too small for a map, as long as they are not together.
        noise = estimate_with(self.estimator, *((ops.sheet(x), x) if stacked else (x, None))).map
        assert noise is not None
        return noise.select(range(len(x)))

    def batches(
        self, count: int, noise: str, network: Network, rng: Rng
    ) -> list[tuple[Examples, ...]]:
        """A grey and a colour batch for each of ``count`` updates of a network."""
        shares, simulate = NOISES[noise]
        kinds = []
        for (channels, size), share in zip(BATCH.items(), shares, strict=True):
            wanted = count * size
            crops = [
                with_given_sigma(self.photos, channels, rng) for _ in range(round(share * wanted))
            ]
            while len(crops) < wanted:
                real = mixture.sometimes_real(
                    self.pairs, self.photos, self.side(SCENE), channels, REAL, rng
                )
                crops += with_measured_noise(
                    real or simulate(self.photos, SCENE, channels, rng), self, network, rng
                )
            order = rng.permutation(len(crops))[:wanted].reshape(count, size)
            kinds.append([_joined([crops[i] for i in row]) for row in order])
        return list(zip(*kinds, strict=True))

    def side(self, most: int) -> int:
        """The largest side of whole cells, up to ``most``, that every pair has room for."""
        return min([most, *(min(pair[0].shape[1:]) for pair in self.pairs)]) // GRID * GRID

    def stacks(self, count: int, rng: Rng) -> list[Examples]:
        """The clips and volumes that go with the batches of ``count`` updates."""
        return [stack(self, rng) for _ in range(count // STACK_EVERY)]


def with_given_sigma(photos: Sequence[Tensor], channels: int, rng: Rng) -> Examples:
    """A crop with white noise of a stated sigma, which now and then is not quite true.

    Trained on exact noise alone, the later steps fail when sigma is overstated. Trained to return the
    clean crop whatever the noise, they learn to ignore sigma. So the weaker the noise, the smoother
    the target.
    """
    levels = (
        min(math.exp(rng.normal(math.log(25), 0.55)), 100)
        if rng.random() < 0.93
        else log_uniform(1, 10, rng)
    )
    clean = target = scenes.scene(photos, CROP, channels, rng, plain=0.72)[None] / (
        levels * GREY_LEVEL
    )
    noise, level, draw = normal(clean.shape, rng), torch.ones_like(clean), rng.random()
    if draw < 0.12:
        actual = rng.uniform(0.05, 1.0)
        noise = actual * (noise if rng.random() < 0.55 else _band_pass_errors(noise, rng))
        smoothing = (1 - actual) * (1.35 - 0.35 * actual)
        target = _SMOOTHER(clean, min(smoothing, float(clean.max() - clean.min())))
    elif draw < 0.145:
        noise *= rng.uniform(1.0, 1.35)
    elif draw < 0.16:
        noise = gaussian_field(clean.shape, rng.uniform(0.35, 0.6), rng) * rng.uniform(0.5, 1)
    elif draw < 0.2:
        level = level * (0.5 * gaussian_field((CROP, CROP), log_uniform(10, 40, rng), rng)).exp()
    noisy = clean + noise * level
    if channels == 3 and rng.random() < 0.05:  # two channels, or a dead one
        target[:, 2], noisy[:, 2] = 0, 0
    basis = ops.principal_basis(noisy, lag=2)
    target, noisy = (ops.rotate_channels(x, basis) for x in (target, noisy))
    return Examples(
        target, noisy, level, for_given_sigma(noisy), basis.mT, 0.1 * level.square().mean()[None]
    )


def _band_pass_errors(noise: Tensor, rng: Rng) -> Tensor:
    """The errors that iterative restoration makes: of one band of frequencies, and stronger in places."""
    down, across = (log_uniform(0.3, 1.2, rng) for _ in range(2))
    band = blur(noise, down, across) - blur(noise, 2 * down, 2 * across) * rng.random()
    band = (
        band
        * (rng.uniform(0, 0.8) * gaussian_field(noise.shape[2:], log_uniform(1, 8, rng), rng)).exp()
    )
    return 0.6 * band / band.std()


def with_measured_noise(shots: Shots, source: Source, network: Network, rng: Rng) -> list[Examples]:
    """The crops of a scene, with its noise as the estimator finds it; none, if it finds no noise."""
    if len(shots.clean) == 3 and rng.random() < 0.1:  # two channels, or one, beside empty ones
        kept = torch.tensor([1, rng.random() < 0.8, 0])[rng.permutation(3).tolist()].view(3, 1, 1)
        shots = Shots(*(x * kept for x in shots))
    raw = shots.noisy[:1]
    x = outliers.despiked(raw)
    noise_map = source.map_of(x)
    if not noise_map.field.any():
        return []
    noisy, clean = (
        noise_map.colour.components(y) for y in (x, torch.where(x == raw, shots.clean, x))
    )
    noisy, level, features = _one_run(
        x, noisy, noise_map.times(math.exp(rng.normal(0, 0.03))), network, rng
    )
    metric = noise_map.colour.basis.mT * noise_map.colour.unit.view(1, 1, -1)
    crops, live = [], noise_map.noisy_components()
    for top, left in itertools.product((0, x.shape[2] - CROP), repeat=2):
        truth, shot, crop_level = [
            y[..., top : top + CROP, left : left + CROP].clone() for y in (clean, noisy, level)
        ]
        cells = features[
            ..., top // CELL : (top + CROP) // CELL, left // CELL : (left + CROP) // CELL
        ]
        crop = Examples(truth, shot, crop_level, cells.clone(), metric, torch.zeros(1))
        variance = crop.errors(crop.noisy) + 0.3 * crop.errors(crop.clean + crop.level * live)
        crops.append(
            crop._replace(floor=0.02 * variance + (0.3 * GREY_LEVEL) ** 2 * min(1, float(x.max())))
        )
    return crops


@torch.no_grad()
def _one_run(
    x: Tensor, components: Tensor, noise: NoiseMap, network: Network, rng: Rng
) -> tuple[Tensor, Tensor, Tensor]:
    """The input, level and features of a run. Noise with a direction takes several: one is drawn."""
    runs, limits, tile = splitting.runs(noise), Limits.of(x), Tile.of_cells(x, GRID)
    if len(runs) > 1 and rng.random() > LAST_RUN:
        runs = runs[: rng.integers(1, len(runs))]
    device, estimate = next(network.parameters()).device, None
    for run in runs:
        given = run.input(components, estimate, tile)
        level, features, _ = condition(x, components, run.noise, limits)
        if run is not runs[-1]:
            noisy, *conditioning = (y.to(device) for y in (given, level, features))
            estimate = network.first_step(noisy, backends.choose(noisy), *conditioning).to(x)
    return given, level, features


def stack(source: Source, rng: Rng) -> Examples:
    """A clip or a volume, with white noise of a stated sigma or with noise that the estimator finds."""
    photos = source.photos
    stack_axis, make = ("T", stacks.clip) if rng.random() < 0.55 else ("Z", stacks.volume)
    channels = 3 if rng.random() < (0.55 if stack_axis == "T" else 0.08) else 1
    clean = make(
        photos, int(rng.integers(6 if stack_axis == "T" else 14, 21)), STACK_CROP, channels, rng
    )
    if rng.random() < 0.1:  # frames that have nothing in common
        clean = torch.stack([scenes.scene(photos, STACK_CROP, channels, rng, 0.8) for _ in clean])
    clean = clean / (GREY_LEVEL * min(math.exp(rng.normal(math.log(25), 0.65)), 100))
    noise = normal(clean.shape, rng)
    if rng.random() < 0.6:
        change = torch.linspace(-1, 1, len(clean)) * rng.uniform(-1, 1) * (rng.random() < 0.15)
        level = change.exp().view(-1, 1, 1, 1).expand_as(clean).contiguous()
        noise = noise * level
        basis = ops.principal_basis(ops.sheet(clean + noise), lag=2).expand(len(clean), -1, -1)
        clean, noisy = (ops.rotate_channels(x, basis) for x in (clean, clean + noise))
        floor = 0.02 * level[:, 0, 0, 0].square()
        return Examples(clean, noisy, level, for_given_sigma(noisy), basis.mT, floor, stack_axis)
    if (draw := rng.random()) < 0.45:
        photons = log_uniform(0.3, 3, rng) * (clean.mean() + 0.1)
        counts = torch.from_numpy(rng.poisson((clean * photons).numpy()))
        noise = counts / photons - clean + noise * log_uniform(0.02, 0.5, rng)
    elif draw < 0.7:
        noise, stack_axis = gaussian_field(clean.shape, rng.uniform(0.4, 1), rng) * 0.7, "T"
    noise_map = source.map_of(x := clean + noise, stacked=True)
    noisy, clean = noise_map.colour.components(x), noise_map.colour.components(clean)
    level, features, _ = condition(x, noisy, noise_map, Limits.of(x, stacked=True))
    metric = noise_map.colour.basis.mT * noise_map.colour.unit[:1].view(1, 1, -1)
    floor = 0.02 * noise.square().mean().expand(len(clean))
    return Examples(clean, noisy, level, features, metric, floor, stack_axis)


def _joined(examples: Sequence[Examples]) -> Examples:
    return Examples(*map(torch.cat, zip(*(example[:-1] for example in examples), strict=True)))  # type: ignore[arg-type]
