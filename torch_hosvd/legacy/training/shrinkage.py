"""Training the architecture ``"v1"``: one part at a time, each on the frozen parts before it.

Training goes in rounds. A round draws its own examples from the seed and its number, and ends with a
checkpoint, so a resumed run gives the same weights as an unbroken one.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torchvision.transforms.v2.functional import crop

from torch_hosvd import backends, weights
from torch_hosvd.learned import files
from torch_hosvd.learned.files import FORMAT_VERSION
from torch_hosvd.legacy import version1
from torch_hosvd.legacy.network.steps import Steps
from torch_hosvd.legacy.training import examples
from torch_hosvd.legacy.training.camera import camera_noise
from torch_hosvd.names import PRESETS
from torch_hosvd.training.shrinkage import (
    CHECKPOINT,
    Recipe,
    Status,
    check_resumable,
    checkpoint_of,
    start_name,
)
from torch_hosvd.training.soap import Soap

CROP = 96
NOISES: dict[str, examples.Corrupt] = {
    "white": examples.white_noise,
    "correlated": examples.whitened_noise,
    "camera": camera_noise,
}


class Round(NamedTuple):
    """Updates ``first`` to ``last`` (not included) of the ``total`` that one part gets."""

    step: int
    part: str
    first: int
    last: int
    total: int


class Examples(NamedTuple):
    """A batch as a part sees it. ``estimate`` is the stage's result, for a refiner."""

    clean: Tensor
    noisy: Tensor
    pilot: Tensor | None
    estimate: Tensor | None


def train(
    photos: Sequence[Tensor],
    held_out: Sequence[Tensor],
    output: Path,
    recipe: Recipe,
    device: torch.device | str = "cpu",
    report: Callable[[Status], None] = lambda status: None,
) -> None:
    """Train on ``photos``, validate on ``held_out`` and write ``output``.

    If an earlier run of the same recipe left its checkpoint beside ``output``, go on from there.
    """
    checkpoint = checkpoint_of(output)
    if recipe.noise == "all":
        recipe = dataclasses.replace(recipe, noise="white")
    identity = dataclasses.asdict(recipe) | {"start": recipe.start and recipe.start.name}
    identity["photos"] = len(photos)
    rounds = list(_rounds(recipe))
    if checkpoint.exists():
        state, info, version = weights.load(checkpoint, CHECKPOINT, FORMAT_VERSION)
        identity["start"] = start_name(recipe, info["recipe"])
        check_resumable(checkpoint, info["recipe"], identity)
        plan = version1.plan_of(state, "steps.") if version == 1 else info["plan"]
        steps = Steps.from_plan(plan).requires_grad_(False)
        steps.load_state_dict({k: state.pop(f"steps.{k}") for k in steps.state_dict()})
        done = info["done"]
    else:
        steps, state, done = _starting_point(recipe), {}, 0
    steps.to(device)
    state = {name: tensor.to(device) for name, tensor in state.items()}

    for index, current in list(enumerate(rounds))[done:]:
        part = getattr(steps[current.step], current.part).requires_grad_()
        optimiser = Soap(part.parameters())
        optimiser.state = state = state if current.first else {}
        rng = np.random.default_rng([recipe.seed, current.step, index])
        batches = _rule_batches if current.part == "rule" else _refiner_batches
        peak = recipe.rate * _peak_rate(current)
        for count, pair in enumerate(batches(steps, current, photos, recipe, rng), current.first):
            for batch, share in zip(pair, (0.6, 0.4), strict=True):
                error = _errors(steps, current, batch)
                (share * (error + 0.03).log().mean()).backward()
            nn.utils.clip_grad_norm_(part.parameters(), 1.0, error_if_nonfinite=True)
            optimiser.step(peak * min((count + 1) / 30, 1 - count / current.total), count)
        part.requires_grad_(False)
        tensors = {f"steps.{k}": v for k, v in steps.state_dict().items()} | state
        progress = {"recipe": identity, "plan": steps.plan, "done": index + 1}
        weights.save(checkpoint, CHECKPOINT, FORMAT_VERSION, tensors, progress)
        report(Status(index + 1, len(rounds), _validate(steps, current, held_out, recipe)))

    files.save_network(output, steps, identity)
    checkpoint.unlink(missing_ok=True)


def _rounds(recipe: Recipe) -> Iterator[Round]:
    frozen = PRESETS.index(recipe.freeze) + 1 if recipe.freeze else 0
    parts = ("rule", recipe.rule_updates, 150), ("refiner", recipe.refiner_updates, 1500)
    for step in range(frozen, PRESETS.index(recipe.preset) + 1):
        for part, total, length in parts:
            for first in range(0, total, length):
                yield Round(step, part, first, min(first + length, total), total)


def _peak_rate(current: Round) -> float:
    """The noise in a refiner's gradients adds up over a long run, which therefore goes slower."""
    return 1.5e-2 if current.part == "rule" else 3e-3 * min(1, math.sqrt(2000 / current.total))


def _starting_point(recipe: Recipe) -> Steps:
    count = PRESETS.index(recipe.preset) + 1
    steps = (
        Steps() if recipe.start is None else cast(Steps, files.load_network(recipe.start))[:count]
    )
    generator = torch.Generator().manual_seed(recipe.seed)
    for step in steps:
        if step.refiner.is_idle:  # stored as zeros, from which nothing is learned
            step.refiner.reset_parameters(generator)
    for step in Steps.from_plan(version1.plan(count))[len(steps) :]:
        step.rule.reset_parameters(generator)
        step.refiner.reset_parameters(generator)
        if len(steps) > 1:  # a head start, from a refiner that has a pilot too
            step.refiner.inherit(steps[-1].refiner)
        steps.append(step)
    return steps.requires_grad_(False)


def _draw(
    steps: Steps,
    current: Round,
    photos: Sequence[Tensor],
    shape: tuple[int, int, int],
    recipe: Recipe,
    rng: np.random.Generator,
) -> Examples:
    """Draw a batch, and run it through the parts before the one in training."""
    device = next(steps.parameters()).device
    clean, noisy = (
        x.to(device) for x in examples.make_batch(photos, shape, NOISES[recipe.noise], rng)
    )
    backend, pilot = backends.choose(noisy), None
    with torch.no_grad():
        for step in steps[: current.step]:
            pilot = step(noisy, backend, pilot)
        staged = (
            steps[current.step].stage(noisy, backend, pilot) if current.part == "refiner" else None
        )
    return Examples(clean, noisy, pilot, staged)


def _rule_batches(
    steps: Steps,
    current: Round,
    photos: Sequence[Tensor],
    recipe: Recipe,
    rng: np.random.Generator,
) -> Iterator[list[Examples]]:
    """A grey and a colour batch for each update."""
    for _ in range(current.first, current.last):
        yield [
            _draw(steps, current, photos, shape, recipe, rng) for shape in ((2, 1, 56), (1, 3, 48))
        ]


def _refiner_batches(
    steps: Steps,
    current: Round,
    photos: Sequence[Tensor],
    recipe: Recipe,
    rng: np.random.Generator,
) -> Iterator[list[Examples]]:
    """The same, but cut from a pool, since the stages before a refiner cost more than its update."""
    size, count = 56, math.ceil((current.last - current.first) / 9)
    pools = [
        _draw(steps, current, photos, (n * count, c, CROP), recipe, rng)
        for n, c in ((4, 1), (3, 3))
    ]

    def cut(pool: Examples, n: int) -> Examples:
        picks = rng.integers((len(pool.clean), CROP - size + 1, CROP - size + 1, 8), size=(n, 4))
        parts = (
            x
            if x is None
            else torch.stack(
                [examples.turn(crop(x[i], y, z, size, size), t) for i, y, z, t in picks]
            )
            for x in pool
        )
        return Examples(*parts)  # type: ignore[arg-type]

    for _ in range(current.first, current.last):
        yield [cut(pools[0], 4), cut(pools[1], 3)]


def _errors(steps: Steps, current: Round, batch: Examples) -> Tensor:
    """Each example's mean squared error after the part in training, in noise variances."""
    step = steps[current.step]
    backend = backends.choose(batch.noisy, needs_gradient=torch.is_grad_enabled(), recompute=False)
    if batch.estimate is None:
        result = step.stage(batch.noisy, backend, batch.pilot)
    else:
        result = step.refiner(batch.noisy, batch.estimate, backend, batch.pilot)
    return (result - batch.clean).square().mean((1, 2, 3))


@torch.no_grad()
def _validate(
    steps: Steps, current: Round, photos: Sequence[Tensor], recipe: Recipe
) -> tuple[float, ...]:
    """The gain in PSNR over the noisy crops, always the same ones, in grey and in colour."""
    gains = []
    for shape in (20, 1, CROP), (10, 3, CROP):
        batch = _draw(steps, current, photos, shape, recipe, np.random.default_rng(0))
        before = (batch.noisy - batch.clean).square().mean((1, 2, 3))
        gains.append(10 * float((before / _errors(steps, current, batch)).log10().mean()))
    return tuple(gains)
