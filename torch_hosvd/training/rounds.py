"""One round of updates to the network.

Stages cost more than refiners, and their rules need fewer updates. So a round first takes its new
examples through the whole network, and then shows the refiners alone what the stages made of them
again, shuffled and turned.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd import backends
from torch_hosvd.learned.steps import Steps
from torch_hosvd.noise.simulation.fields import (
    Rng,
    flipped,
)
from torch_hosvd.training.clipping import Clipper
from torch_hosvd.training.examples import Examples
from torch_hosvd.training.loop import ParameterGroup, Update, fit

RULE_RATE, REFINER_RATE = 1.2e-2, 1.4e-3
MAX_NORM, WARM_UP = 0.25, 40  # of the gradient; updates
STAGE_SHARE = 0.1  # of a step's loss that is on its stage, which so stays a denoiser by itself


class Staged(NamedTuple):
    """Examples, and for each step its stage's estimate and its own result: ``(B, steps, C, H, W)``."""

    examples: Examples
    estimates: Tensor
    results: Tensor

    def turned(self, code: int) -> "Staged":
        """All of it under one of the eight flips and turns."""

        def turn(x: Tensor) -> Tensor:
            return flipped(x, code).contiguous() if x.ndim > 3 else x

        return Staged(self.examples.mapped(turn), turn(self.estimates), turn(self.results))


class Trainer:
    """A network and its optimisers. The first ``frozen`` steps stay as they are."""

    def __init__(self, steps: Steps, frozen: int = 0) -> None:
        self.steps, self.frozen = steps.requires_grad_(False), frozen
        live = list(steps)[frozen:]
        rules = (rule for step in live for rule in step.rules)
        refiners = [*(step.refiner for step in live), *(s.fusion for s in live if s.plan.stacks)]
        self.groups = {
            "rule": ParameterGroup(rules, RULE_RATE, MAX_NORM, WARM_UP),
            "refiner": ParameterGroup(refiners, REFINER_RATE, MAX_NORM, WARM_UP),
        }
        self._clippers = [Clipper() for _ in steps]

    def train(
        self,
        batches: Sequence[Sequence[Examples]],
        rules: int,
        refiners: int,
        first_rate: float,
        last_rate: float,
        rng: Rng,
        stacks: Sequence[Examples] = (),
    ) -> None:
        """Update the rules and the refiners that many times. Each of ``batches`` is grey and colour.

        The ``stacks`` are spread evenly among them.
        """
        stack_at = {i * len(batches) // len(stacks): stack for i, stack in enumerate(stacks)}
        seen: list[Staged] = []
        self._clippers = [Clipper() for _ in self.steps]

        def loss(batch: Examples | Staged) -> Tensor:
            if isinstance(batch, Staged):
                return self._forward(batch.examples, batch)[0]
            value, staged = self._forward(self._on_device(batch))
            seen.append(staged)
            return value

        def in_turn() -> Iterator[Sequence[Examples | Staged]]:
            """Each update's batches: first the new ones, and then what the stages made of those."""
            images, staged_stacks = [], {}
            for index, kinds in enumerate(batches):
                yield [*kinds, *([stack_at[index]] if index in stack_at else [])]
                if index in stack_at:
                    staged_stacks[index] = seen.pop()
                images.append(seen[-len(kinds) :])
            while True:
                repeats = [_shuffled(kind, rng) for kind in zip(*images, strict=True)]
                for index, again in enumerate(zip(*repeats, strict=True)):
                    stack = staged_stacks.get(index)
                    yield [*again, *([stack.turned(int(rng.integers(8)))] if stack else [])]

        rates = np.linspace(first_rate, last_rate, max(len(batches), refiners), endpoint=False)
        lengths = {"rule": rules, "refiner": refiners}
        updates = (
            Update(examples, rate, [name for name, length in lengths.items() if index >= length])
            for index, (rate, examples) in enumerate(zip(rates, in_turn(), strict=False))
        )
        fit(self.groups, updates, loss)

    @torch.no_grad()
    def gains(self, batches: Sequence[Sequence[Examples]]) -> tuple[float, ...]:
        """The mean gain in PSNR over the noisy crops, in grey and in colour."""

        def gain(batch: Examples) -> Tensor:
            result = self._forward(batch)[1].results[:, -1]
            return 10 * (batch.errors(batch.noisy) / batch.errors(result)).log10().mean()

        kinds = zip(*batches, strict=True)
        return tuple(float(np.mean([float(gain(self._on_device(b))) for b in k])) for k in kinds)

    def state(self) -> dict[str, Tensor]:
        """All that :meth:`restore` needs."""
        tensors = {f"steps.{name}": x for name, x in self.steps.state_dict().items()}
        for part, group in self.groups.items():
            tensors |= {f"{part}.{name}": x for name, x in group.optimiser.state.items()}
            tensors[f"count.{part}"] = torch.tensor(group.updates)
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Go on from a :meth:`state`."""
        device = next(self.steps.parameters()).device

        def under(prefix: str) -> dict[str, Tensor]:
            names = (name for name in tensors if name.startswith(prefix))
            return {name.removeprefix(prefix): tensors[name].to(device) for name in names}

        self.steps.load_state_dict(under("steps."))
        for part, group in self.groups.items():
            group.optimiser.state, group.updates = under(f"{part}."), int(tensors[f"count.{part}"])

    def _on_device(self, batch: Examples) -> Examples:
        return batch.mapped(lambda x: x.to(next(self.steps.parameters()).device))

    def _forward(self, batch: Examples, known: Staged | None = None) -> tuple[Tensor, Staged]:
        """The loss and the results of the steps, whose stages run unless they are ``known``."""
        estimates, results, losses = [], [], []
        pilot, carried = None, None
        for index, step in enumerate(self.steps):
            live = index >= self.frozen and torch.is_grad_enabled()
            backend = backends.choose(
                batch.noisy, needs_gradient=live, recompute=False, stack_axis=batch.stack_axis
            )
            if known is None:
                estimate = step.stage(batch.noisy, backend, pilot, batch.level, batch.features)
            else:
                estimate = known.estimates[:, index]
            with self._clippers[index].recording(step.refiner.exit):
                result, carried = step.refined(
                    batch.noisy, estimate, pilot, batch.level, batch.features, carried, backend
                )
            pilot = result if known is None else known.results[:, index]
            estimates.append(estimate.detach())
            results.append(result.detach())
            refined, stage = (batch.errors(x).log() for x in (result, estimate))
            weights = self._clippers[index].weights(refined, batch.features.flatten(1).any(1))
            # Later steps count more, as their results are those of the better presets.
            losses.append((index + 2) * (weights * (refined + STAGE_SHARE * stage)).mean())
        loss = (
            torch.stack(losses[self.frozen :]).sum()
            / sum(range(self.frozen + 2, len(losses) + 2))
            / 2
        )
        return loss, Staged(batch, torch.stack(estimates, 1), torch.stack(results, 1))


def _shuffled(batches: Sequence[Staged], rng: Rng) -> list[Staged]:
    """The same examples in new batches, each turned at random."""
    columns = zip(*((*batch.examples[:-1], *batch[1:]) for batch in batches), strict=True)
    joined = [torch.cat(column) for column in columns]
    shuffled = []
    for chosen in torch.from_numpy(rng.permutation(len(joined[0]))).chunk(len(batches)):
        *examples, estimates, results = (x[chosen] for x in joined)
        staged = Staged(Examples(*examples), estimates, results)  # type: ignore[arg-type]
        shuffled.append(staged.turned(int(rng.integers(8))))
    return shuffled
