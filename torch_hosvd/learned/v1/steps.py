"""The steps that the presets are made of."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor, nn

from torch_hosvd.learned.v1.refiner import Refiner
from torch_hosvd.stage import Engine, LearnedRule, Nearest, Stage


class Plan(NamedTuple):
    """The fixed settings of a step."""

    patch_size: int
    group_size: int
    radius: int
    stride: int
    shift: int
    matched_channels: int
    prior: tuple[float, float]
    refiner: tuple[int, int, int]


# Stored weights mean nothing without these, so a change here is a new FORMAT_VERSION, and the old
# plans must stay for the old files. The n-th preset runs the first n steps.
FORMAT_VERSION = 1
PLANS = (
    Plan(8, 16, 11, 5, 0, 1, (300.0, 7.0), (16, 32, 1)),
    Plan(7, 24, 19, 5, 2, 3, (3.0, 0.3), (32, 48, 2)),
    Plan(6, 32, 27, 4, 1, 3, (3.0, 0.3), (48, 64, 3)),
)


class Step(nn.Module):
    """A stage with a learned rule, and the refiner that follows it."""

    def __init__(self, plan: Plan, guided: bool) -> None:
        super().__init__()
        self.plan = plan
        self.rule = LearnedRule(plan.patch_size, plan.group_size, guided, plan.prior)
        self.refiner = Refiner(*plan.refiner, guided)

    @property
    def stage(self) -> Stage:
        """The step's stage."""
        plan = self.plan
        grouping = Nearest(plan.group_size, plan.radius, channels=plan.matched_channels)
        return Stage(plan.patch_size, plan.stride, grouping, self.rule, plan.shift, pedestal=0.0)

    def forward(
        self, noisy: Tensor, engine: Engine, pilot: Tensor | None, level: Tensor | None = None
    ) -> Tensor:
        estimate = self.stage(noisy, engine, pilot, level)
        return self.refiner(noisy, estimate, engine, pilot, level, overwrite=not engine.recompute)


class Steps(nn.ModuleList):
    """Steps in the order that they run in."""

    if TYPE_CHECKING:

        def __getitem__(self, index: Any) -> Any: ...
        def __iter__(self) -> Iterator[Step]: ...


def make_steps(count: int) -> Steps:
    """The first ``count`` steps, with all parameters zero."""
    return Steps(Step(plan, guided=i > 0) for i, plan in enumerate(PLANS[:count]))
