"""One round of updates to the network.

Stages cost more than refiners, and their rules need fewer updates. So a round first takes its new
examples through the whole network, and then shows the refiners alone what the stages made of them
again, shuffled and turned.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torch_hosvd import backends
from torch_hosvd.learned.steps import Steps
from torch_hosvd.training import scenes
from torch_hosvd.training.clipping import Clipper
from torch_hosvd.training.examples import Examples
from torch_hosvd.training.soap import Soap

RULE_RATE, REFINER_RATE = 1.2e-2, 1.4e-3
WARM_UP = 40  # updates
STAGE_SHARE = 0.1  # of a step's loss that is on its stage, which so stays a denoiser by itself


class Staged(NamedTuple):
    """Examples, and for each step its stage's estimate and its own result: ``(B, steps, C, H, W)``."""

    examples: Examples
    estimates: Tensor
    results: Tensor

    def turned(self, code: int) -> "Staged":
        """All of it under one of the eight flips and turns."""

        def turn(x: Tensor) -> Tensor:
            return scenes.turn(x, code).contiguous() if x.ndim > 3 else x

        return Staged(self.examples.mapped(turn), turn(self.estimates), turn(self.results))


class Trainer:
    """A network and its optimisers. The first ``frozen`` steps stay as they are."""

    def __init__(self, steps: Steps, frozen: int = 0) -> None:
        self.steps, self.frozen = steps.requires_grad_(False), frozen
        live = list(steps)[frozen:]
        self.parts = {
            "rule": nn.ModuleList(rule for step in live for rule in step.rules),
            "refiner": nn.ModuleList(
                [*(step.refiner for step in live), *(s.fusion for s in live if s.plan.stacks)]
            ),
        }
        self.optimisers = {name: Soap(part.parameters()) for name, part in self.parts.items()}
        self.counts = dict.fromkeys(self.parts, 0)
        self._clippers = [Clipper() for _ in steps]

    def train(
        self,
        batches: Sequence[Sequence[Examples]],
        rules: int,
        refiners: int,
        first_rate: float,
        last_rate: float,
        rng: scenes.Rng,
        stacks: Sequence[Examples] = (),
    ) -> None:
        """Update the rules and the refiners that many times. Each of ``batches`` is grey and colour.

        The ``stacks`` are spread evenly among them.
        """
        extra = {i * len(batches) // len(stacks): stack for i, stack in enumerate(stacks)}
        known: dict[int, Staged] = {}
        total, seen = max(len(batches), refiners), []
        self._clippers = [Clipper() for _ in self.steps]
        for index, rate in enumerate(np.linspace(first_rate, last_rate, total, endpoint=False)):
            self.parts["rule"].requires_grad_(index < rules)
            self.parts["refiner"].requires_grad_(index < refiners)
            if index < len(batches):
                seen.append([self._learn(self._on_device(batch)) for batch in batches[index]])
                if index in extra:
                    known[index] = self._learn(self._on_device(extra[index]))
            else:
                if index % len(batches) == 0:
                    repeats = [_shuffled(kind, rng) for kind in zip(*seen, strict=True)]
                for kind in repeats:
                    staged = kind[index % len(batches)]
                    self._learn(staged.examples, staged)
                if index % len(batches) in known:
                    staged = known[index % len(batches)].turned(int(rng.integers(8)))
                    self._learn(staged.examples, staged)
            for name, peak in (("rule", RULE_RATE), ("refiner", REFINER_RATE)):
                if index < (rules if name == "rule" else refiners):
                    count = self.counts[name]
                    nn.utils.clip_grad_norm_(self.parts[name].parameters(), 0.25, 2, True)
                    self.optimisers[name].step(peak * rate * min(1, (count + 1) / WARM_UP), count)
                    self.counts[name] += 1
        self.steps.requires_grad_(False)

    @torch.no_grad()
    def gains(self, batches: Sequence[Sequence[Examples]]) -> tuple[float, ...]:
        """The mean gain in PSNR over the noisy crops, in grey and in colour."""

        def gain(batch: Examples) -> Tensor:
            result = self._learn(batch).results[:, -1]
            return 10 * (batch.errors(batch.noisy) / batch.errors(result)).log10().mean()

        kinds = zip(*batches, strict=True)
        return tuple(float(np.mean([float(gain(self._on_device(b))) for b in k])) for k in kinds)

    def state(self) -> dict[str, Tensor]:
        """All that :meth:`restore` needs."""
        tensors = {f"steps.{name}": x for name, x in self.steps.state_dict().items()}
        for part, optimiser in self.optimisers.items():
            tensors |= {f"{part}.{name}": x for name, x in optimiser.state.items()}
            tensors[f"count.{part}"] = torch.tensor(self.counts[part])
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        """Go on from a :meth:`state`."""
        device = next(self.steps.parameters()).device

        def under(prefix: str) -> dict[str, Tensor]:
            names = (name for name in tensors if name.startswith(prefix))
            return {name.removeprefix(prefix): tensors[name].to(device) for name in names}

        self.steps.load_state_dict(under("steps."))
        for part, optimiser in self.optimisers.items():
            optimiser.state, self.counts[part] = under(f"{part}."), int(tensors[f"count.{part}"])

    def _on_device(self, batch: Examples) -> Examples:
        return batch.mapped(lambda x: x.to(next(self.steps.parameters()).device))

    def _learn(self, batch: Examples, known: Staged | None = None) -> Staged:
        """Run the steps, with their stages unless those are ``known``, and add to the gradients."""
        estimates, results, losses = [], [], []
        pilot, carried = None, None
        for index, step in enumerate(self.steps):
            live = index >= self.frozen and torch.is_grad_enabled()
            backend = backends.choose(
                batch.noisy, needs_gradient=live, recompute=False, stack_axis=batch.stack_axis
            )
            if known is None:
                estimate = step.stage(batch.noisy, backend, pilot, batch.level, batch.context)
            else:
                estimate = known.estimates[:, index]
            with self._clippers[index].watching(step.refiner.exit):
                result, carried = step.refined(
                    batch.noisy, estimate, pilot, batch.level, batch.context, carried, backend
                )
            pilot = result if known is None else known.results[:, index]
            estimates.append(estimate.detach())
            results.append(result.detach())
            own, stage = (batch.errors(x).log() for x in (result, estimate))
            weights = self._clippers[index].weights(own, batch.context.flatten(1).any(1))
            losses.append((index + 2) * (weights * (own + STAGE_SHARE * stage)).mean())
        loss = torch.stack(losses[self.frozen :]).sum()
        if loss.requires_grad:
            (loss / sum(range(self.frozen + 2, len(losses) + 2)) / 2).backward()
        return Staged(batch, torch.stack(estimates, 1), torch.stack(results, 1))


def _shuffled(batches: Sequence[Staged], rng: scenes.Rng) -> list[Staged]:
    """The same examples in new batches, each turned at random."""
    columns = zip(*((*batch.examples[:-1], *batch[1:]) for batch in batches), strict=True)
    joined = [torch.cat(column) for column in columns]
    shuffled = []
    for chosen in torch.from_numpy(rng.permutation(len(joined[0]))).chunk(len(batches)):
        *examples, estimates, results = (x[chosen] for x in joined)
        staged = Staged(Examples(*examples), estimates, results)  # type: ignore[arg-type]
        shuffled.append(staged.turned(int(rng.integers(8))))
    return shuffled
