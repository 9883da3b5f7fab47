"""Training ``LearnedHOSVD``: all its steps together, with a loss on each.

Training goes in rounds. A round draws its own examples from the seed and its number, and ends with a
checkpoint, so a resumed run gives the same weights as an unbroken one.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_hosvd import weights
from torch_hosvd.learned import files
from torch_hosvd.learned.config import STEPS
from torch_hosvd.learned.steps import Steps
from torch_hosvd.names import PRESETS
from torch_hosvd.ops.checks import check_choice, check_integer, check_positive
from torch_hosvd.training import multiscale
from torch_hosvd.training.examples import NOISES, Source
from torch_hosvd.training.rounds import Trainer

CHECKPOINT = "shrinkage checkpoint"
ROUND = 200  # updates


@dataclass(frozen=True)
class Recipe:
    """What to train, and for how long.

    Attributes:
        preset: Train the steps of this preset.
        freeze: Leave the steps of this smaller preset as they are.
        start: The weights to start from. Steps that the file lacks, or all without one, start anew.
        rule_updates: Updates of each step's rule.
        refiner_updates: Updates of each step's refiner.
        rate: Scales the learning rates.
        noise: The name of the noise to train for.
        seed: Decides the examples and the starting point.
    """

    preset: str = "balanced"
    freeze: str | None = None
    start: Path | None = None
    rule_updates: int = 300
    refiner_updates: int = 1000
    rate: float = 1.0
    noise: str = "all"
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("preset", self.preset, PRESETS)
        check_choice("freeze", self.freeze, (None, *PRESETS[: PRESETS.index(self.preset)]))
        check_choice("noise", self.noise, NOISES)
        check_positive("rate", self.rate)
        for name in ("rule_updates", "refiner_updates", "seed"):
            check_integer(name, getattr(self, name), least=0)
        if self.freeze and self.start is None:
            raise ValueError(f"freeze={self.freeze!r} needs weights to keep. Give a start file.")


class Status(NamedTuple):
    """Reported after each round: rounds done and in all, and the dB gained in grey and colour."""

    done: int
    rounds: int
    gains: tuple[float, ...]


def checkpoint_of(output: Path) -> Path:
    """Where the run that is to write ``output`` keeps its state."""
    return output.with_name(f"{output.name}.checkpoint")


def is_of_first_architecture(output: Path, recipe: Recipe) -> bool:
    """Whether the run would resume, or start from, a network that ``legacy.training`` trains."""
    if checkpoint_of(output).exists():
        _, info, version = weights.load(checkpoint_of(output), CHECKPOINT, files.FORMAT_VERSION)
        return version == 1 or info["plan"]["architecture"] == "v1"
    return recipe.start is not None and not isinstance(files.load_network(recipe.start), Steps)


def start_name(recipe: Recipe, stored: dict[str, Any]) -> str | None:
    """The name of the start file, as the release that wrote a checkpoint's recipe knew it."""
    shipped = [f"shrinkage{kind}.safetensors" for kind in ("", "-blind", "-correlated", "-camera")]
    if recipe.start == files.SHIPPED and stored["start"] in shipped:
        return stored["start"]
    return None if recipe.start is None else recipe.start.name


def check_resumable(checkpoint: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    """Require a checkpoint to be of the run that was asked for."""
    if stored != wanted:
        raise ValueError(
            f"{checkpoint} is from a run with other settings: {stored}. "
            "Repeat those to resume it, or delete it to start anew."
        )


def train(
    source: Source,
    held_out: Sequence[Tensor],
    output: Path,
    recipe: Recipe,
    device: torch.device | str = "cpu",
    report: Callable[[Status], None] = lambda status: None,
    multiscale_updates: int = 0,
    report_multiscale: Callable[[int], None] = lambda done: None,
    start_share: float = 0.0,
) -> None:
    """Train on examples from ``source``, validate on the photos ``held_out`` and write ``output``.

    If an earlier run of the same recipe left its checkpoint beside ``output``, go on from there.
    The multiscale steps are trained last, and start again if that is interrupted. The weights that
    are written are a mean with those of the start file, which get ``start_share``.
    """
    checkpoint = checkpoint_of(output)
    identity = dataclasses.asdict(recipe) | {"start": recipe.start and recipe.start.name}
    identity |= {"photos": len(source.photos), "pairs": len(source.pairs)}
    frozen = PRESETS.index(recipe.freeze) + 1 if recipe.freeze else 0
    if checkpoint.exists():
        state, info, _ = weights.load(checkpoint, CHECKPOINT, files.FORMAT_VERSION)
        identity["start"] = start_name(recipe, info["recipe"])
        check_resumable(checkpoint, info["recipe"], identity)
        trainer, done = Trainer(Steps.from_plan(info["plan"]).to(device), frozen), info["done"]
        trainer.restore(state)
    else:
        trainer, done = Trainer(starting_point(recipe).to(device), frozen), 0

    totals = recipe.rule_updates, recipe.refiner_updates
    rounds = math.ceil(max(totals) / ROUND)
    validation = source._replace(photos=held_out, pairs=()).batches(
        4, recipe.noise, trainer.steps, np.random.default_rng(0)
    )
    for index in range(done, rounds):
        rng = np.random.default_rng([recipe.seed, index])
        rules, refiners = (n * (index + 1) // rounds - n * index // rounds for n in totals)
        batches = source.batches(
            max(rules, math.ceil(refiners / 4)), recipe.noise, trainer.steps, rng
        )
        # The rates fall in a line to zero over the last two thirds.
        first, last = (recipe.rate * min(1, 1.5 * (1 - n / rounds)) for n in (index, index + 1))
        adapts = trainer.steps[0].plan.stacks and recipe.noise in ("all", "white")
        stacks = source.stacks(len(batches), rng) if adapts else []
        trainer.train(batches, rules, refiners, first, last, rng, stacks)
        progress = {"recipe": identity, "plan": trainer.steps.plan, "done": index + 1}
        weights.save(checkpoint, CHECKPOINT, files.FORMAT_VERSION, trainer.state(), progress)
        report(Status(index + 1, rounds, trainer.gains(validation)))

    if multiscale_updates:
        multiscale.train(
            trainer.steps, source, recipe.noise, multiscale_updates, recipe.seed, report_multiscale
        )
    if start_share and recipe.start:
        average(trainer.steps, files.load_network(recipe.start), start_share)
    files.save_network(output, trainer.steps, identity)
    checkpoint.unlink(missing_ok=True)


def average(network: nn.Module, start: nn.Module, share: float) -> None:
    """Move a tuned network's weights back towards those that it started from, where it has them.

    The mean keeps most of what tuning gained, and of what it forgot (Wortsman et al., 2022).
    """
    first = start.state_dict()
    for name, weight in network.state_dict().items():
        if name in first:
            weight.lerp_(first[name].to(weight), share)


def starting_point(recipe: Recipe) -> Steps:
    """The steps of the start file, and new ones for those that it lacks."""
    count = PRESETS.index(recipe.preset) + 1
    known: list[Any] = (
        [] if recipe.start is None else list(files.load_network(recipe.start).children())[:count]
    )
    new = (plan._replace(stacks=not known or known[0].plan.stacks) for plan in STEPS)
    plans = [*(step.plan for step in known), *list(new)[len(known) : count]]
    steps = Steps.from_plan({"steps": [plan.stored() for plan in plans]})
    generator = torch.Generator().manual_seed(recipe.seed)
    for index, step in enumerate(steps):
        if index < len(known):
            step.load_state_dict(known[index].state_dict())
            continue
        step.rule.reset_parameters(generator)
        step.refiner.reset_parameters(generator)
        if step.plan.stacks:
            step.fusion.reset_parameters(generator)
        if 1 < index == len(known):  # a head start, from a trained refiner that has a pilot too
            step.refiner.inherit(steps[index - 1].refiner)
            step.refiner.exit.weight.detach().div_(2)
    return steps
