"""The one training loop, which is given a source of examples and a loss."""

from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_hosvd.noise.simulation.fields import Rng, flipped
from torch_hosvd.training.soap import Soap

Batch = TypeVar("Batch")
Example = TypeVar("Example", bound=tuple[Tensor, ...])


class ParameterGroup:
    """Parameters that share a learning rate, a limit on their gradient's norm, and an optimiser."""

    def __init__(
        self, modules: Iterable[nn.Module], rate: float, max_norm: float, warm_up: int = 50
    ) -> None:
        self.modules = nn.ModuleList(modules)
        self.rate, self.max_norm, self.warm_up = rate, max_norm, warm_up
        self.optimiser, self.updates = Soap(self.modules.parameters()), 0

    def step(self, share: float) -> None:
        """Apply the gradients at a share of the rate, and clear them."""
        nn.utils.clip_grad_norm_(self.modules.parameters(), self.max_norm, error_if_nonfinite=True)
        self.optimiser.step(
            self.rate * share * min(1, (self.updates + 1) / self.warm_up), self.updates
        )
        self.updates += 1


class Update(NamedTuple, Generic[Batch]):
    """The batches whose gradients are summed, the share of each rate, and the groups that rest."""

    batches: Iterable[Batch]
    rate_share: float
    resting: Sequence[str] = ()


def fit(
    groups: Mapping[str, ParameterGroup],
    updates: Iterable[Update[Batch]],
    loss: Callable[[Batch], Tensor],
    report: Callable[[int], None] = lambda done: None,
) -> None:
    """Minimise a loss. ``report`` is given the number of updates done. The parameters end frozen."""
    for done, (batches, rate_share, resting) in enumerate(updates, 1):
        for name, group in groups.items():
            group.modules.requires_grad_(name not in resting)
        for batch in batches:
            if (value := loss(batch)).requires_grad:
                value.backward()
        for name, group in groups.items():
            if name not in resting:
                group.step(rate_share)
        report(done)
    for group in groups.values():
        group.modules.requires_grad_(False)


class ReplayBuffer(deque[Example]):
    """The latest examples, which cost more to make than to learn from. Each is a batch of one."""

    def batch(self, size: int, rng: Rng) -> Example:
        """Some at random, under one of the eight flips and turns."""
        chosen, code = [self[i] for i in rng.integers(len(self), size=size)], int(rng.integers(8))
        columns = map(torch.cat, zip(*chosen, strict=True))
        return type(self[0])(*(flipped(x, code).contiguous() if x.ndim > 3 else x for x in columns))
