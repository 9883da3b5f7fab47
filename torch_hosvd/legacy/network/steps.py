"""The network: a few steps, each a stage and a refiner."""

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from torch import Tensor, nn

from torch_hosvd.backends import Backend
from torch_hosvd.learned import network
from torch_hosvd.legacy.network.refiner import Refiner
from torch_hosvd.stage import Nearest, Stage
from torch_hosvd.stage.learned import LearnedRule


class Plan(NamedTuple):
    """One step's part of a network's plan."""

    patch_size: int
    group_size: int
    radius: int
    stride: int
    shift: int
    matched_channels: int
    prior: Sequence[float]  # see LearnedRule
    refiner: Sequence[int]  # its fine and coarse features, and its blocks


class Step(nn.Module):
    """A stage with a learned rule, and the refiner that follows it."""

    def __init__(self, plan: Plan, guided: bool) -> None:
        super().__init__()
        self.plan = plan
        self.rule = LearnedRule(plan.patch_size, plan.group_size, guided, plan.prior)
        fine, coarse, blocks = plan.refiner
        self.refiner = Refiner(fine, coarse, blocks, guided)

    @property
    def stage(self) -> Stage:
        """The step's stage."""
        plan = self.plan
        grouping = Nearest(plan.group_size, plan.radius, channels=plan.matched_channels)
        return Stage(plan.patch_size, plan.stride, grouping, self.rule, plan.shift, pedestal=0.0)

    def forward(
        self, noisy: Tensor, backend: Backend, pilot: Tensor | None, level: Tensor | None = None
    ) -> Tensor:
        estimate = self.stage(noisy, backend, pilot, level)
        return self.refiner(
            noisy, estimate, backend, pilot, level, overwrite=not backend.needs_gradient
        )


class Steps(nn.ModuleList, network.Network):
    """The architecture ``"v1"``: each step's result is the next one's pilot."""

    if TYPE_CHECKING:

        def __getitem__(self, index: Any) -> Any: ...
        def __iter__(self) -> Iterator[Step]: ...

    @classmethod
    def from_plan(cls, plan: network.Plan) -> Self:
        return cls(Step(Plan(**settings), guided=i > 0) for i, settings in enumerate(plan["steps"]))

    @property
    def plan(self) -> network.Plan:
        return {"architecture": "v1", "steps": [step.plan._asdict() for step in self]}

    def forward(
        self,
        noisy: Tensor,
        backend: Backend,
        level: Tensor | None = None,
        features: Tensor | None = None,
    ) -> Tensor:
        estimate = None
        for step in self:
            estimate = step(noisy, backend, estimate, level)
        assert estimate is not None
        return estimate

    def pack(self) -> dict[str, Tensor]:
        """The rules in float32, and the refiners in 8 bits with a scale per filter, unless idle."""
        idle = tuple(f"{i}.refiner." for i, step in enumerate(self) if step.refiner.is_idle)
        tensors = {k: v for k, v in self.state_dict().items() if not k.startswith(idle)}
        for name in [name for name in tensors if ".refiner." in name]:
            scale = tensors[name].abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-12) / 127
            tensors[name], tensors[f"{name}.scale"] = (tensors[name] / scale).round().char(), scale
        return tensors

    def unpack(self, tensors: Mapping[str, Tensor]) -> None:
        idle = tuple(
            f"{i}.refiner." for i in range(len(self)) if f"{i}.refiner.exit" not in tensors
        )
        for name, weight in self.state_dict().items():
            if not name.startswith(idle):
                if tensors[name].shape != weight.shape:
                    raise KeyError(name)
                weight.copy_(tensors[name] * tensors.get(f"{name}.scale", 1))
