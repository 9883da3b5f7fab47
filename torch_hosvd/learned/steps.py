"""The network: steps of a stage and a refiner each, which take the noise's level and features."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hosvd import ops, progress, tiling
from torch_hosvd.backends import Backend
from torch_hosvd.learned import conditioning, network
from torch_hosvd.learned.config import StepConfig
from torch_hosvd.learned.fusion import Fusion
from torch_hosvd.learned.refiner import CELL, FeatureMaps, Refiner, RefinerConfig
from torch_hosvd.noise.map import CELL as FEATURE_CELL
from torch_hosvd.ops.slots import SLOTS
from torch_hosvd.stage import Nearest, Stage
from torch_hosvd.stage.learned import LearnedRule
from torch_hosvd.tiling import Tile

# The features that pass from step to step are large, so large images go through in overlapping parts.
# These start at multiples of every stride and cell, and so share the whole image's grids.
ALIGNMENT, HALO, PART = 24, 48, 1200
STACK_PART = 8  # a part of a stack has all its frames, and this many times the pixels of an image's
REFINED = 1 << 18  # pixels of a stack that a refiner takes at once


Plan = StepConfig  # the name in pickles


class Step(nn.Module):
    """A stage with a learned rule, and the refiner that follows it."""

    def __init__(self, plan: StepConfig, before: StepConfig | None, compares: bool = False) -> None:
        super().__init__()
        self.plan = plan
        guided = before is not None
        settings = plan.patch_size, plan.group_size, guided, plan.prior, conditioning.NOISE
        self.rule = LearnedRule(*settings)
        configs = RefinerConfig(*plan.refiner), RefinerConfig(*before.refiner) if before else None
        self.refiner = Refiner(*configs, plan.stacks, compares)
        if plan.stacks:
            self.stack_offsets, self.fusion = LearnedRule(*settings), Fusion()
        if plan.multiscale_steps:  # under the name that stored weights have for them
            self.blotches = self._new_multiscale_steps()

    def with_multiscale_steps(self, count: int) -> nn.Module:
        """Its multiscale steps. If it has none, it gets that many deeper copies of itself."""
        if not self.plan.multiscale_steps:
            deeper = RefinerConfig(*self.plan.refiner)._replace(middle_blocks=1, fine_blocks=1)
            self.plan = self.plan._replace(multiscale_steps=count, multiscale_refiner=list(deeper))
            self.blotches, generator = (
                self._new_multiscale_steps(),
                torch.Generator().manual_seed(0),
            )
            for copy in self.blotches:
                assert isinstance(copy, Step)
                copy.refiner.reset_parameters(generator)
                copy.refiner.inherit(self.refiner)
                copy.rule.load_state_dict(self.rule.state_dict())
        return self.blotches.to(self.refiner.exit.weight)

    def _new_multiscale_steps(self) -> nn.ModuleList:
        refiner = self.plan.multiscale_refiner
        plan = self.plan._replace(
            refiner=refiner or self.plan.refiner,
            stacks=False,
            multiscale_steps=0,
            multiscale_refiner=(),
        )
        return nn.ModuleList(
            Step(plan, None, bool(refiner)) for _ in range(self.plan.multiscale_steps)
        )

    @property
    def rules(self) -> list[LearnedRule]:
        """The rule, and any offsets to it."""
        return [self.rule, self.stack_offsets] if self.plan.stacks else [self.rule]

    def stage(
        self,
        noisy: Tensor,
        backend: Backend,
        pilot: Tensor | None,
        level: Tensor | None,
        features: Tensor | None,
    ) -> Tensor:
        """The result of the step's stage."""
        plan, rule = self.plan, self.rule
        if plan.stacks and (backend.stack_axis or backend.needs_gradient):
            rule = rule.moved(self.stack_offsets, float(bool(backend.stack_axis)))
        grouping = Nearest(plan.group_size, plan.radius, channels=plan.matched_channels)
        stage = Stage(plan.patch_size, plan.stride, grouping, rule, plan.shift, pedestal=0.0)
        noise_features = None if features is None else features.narrow(2, 0, conditioning.NOISE)
        return stage(noisy, backend, pilot, level, noise_features)

    def refined(
        self,
        noisy: Tensor,
        estimate: Tensor,
        pilot: Tensor | None,
        level: Tensor | None,
        features: Tensor | None,
        carried: FeatureMaps | None,
        backend: Backend,
    ) -> tuple[Tensor, FeatureMaps]:
        """The refiner's result and features. A stack's frames go through it a few at a time."""
        if backend.exporting:
            return self.refiner(noisy, estimate, pilot, level, features, carried, backend)
        step = max(1, REFINED // noisy.shape[2:].numel()) if backend.stack_axis else len(noisy)
        slots, outputs = -(-noisy.shape[1] // SLOTS), []
        for first in progress.each(range(0, len(noisy), step)):
            given = (noisy, estimate, pilot, level, features)
            inputs_of_run = [x if x is None else x[first : first + step] for x in given]
            carried_of_run = carried and FeatureMaps(
                *(x[first * slots : (first + step) * slots] for x in carried)
            )
            inputs = *inputs_of_run, carried_of_run, backend
            result, new = (
                tiling.recomputed(self.refiner, *inputs)
                if backend.recompute
                else self.refiner(*inputs)
            )
            outputs.append((result, *new))
        result, *new = (
            outputs[0] if len(outputs) == 1 else map(torch.cat, zip(*outputs, strict=True))
        )
        if self.plan.stacks and backend.stack_axis:
            few = range(0, len(noisy), 2 * step)
            runs = (range(first, min(first + few.step, len(noisy))) for first in few)
            result = torch.cat([self.fusion(noisy, result, level, run, backend) for run in runs])
        elif self.plan.stacks and backend.needs_gradient:
            result = ops.depending_on(result, ops.parameters_of(self.fusion))
        return result, FeatureMaps(*new)


class Steps(nn.ModuleList, network.Network):
    """The architecture ``"v2"``: each step hands its result and its refiner's features to the next.

    If a gradient is needed, the parameters that a call has no use for take part with a factor of zero,
    as ``DistributedDataParallel`` wants a gradient for each.
    """

    if TYPE_CHECKING:

        def __getitem__(self, index: Any) -> Any: ...
        def __iter__(self) -> Iterator[Step]: ...

    @classmethod
    def from_plan(cls, plan: network.Plan) -> Self:
        plans = [StepConfig.from_stored(step) for step in plan["steps"]]
        return cls(map(Step, plans, [None, *plans]))

    @property
    def plan(self) -> network.Plan:
        return {"architecture": "v2", "steps": [step.plan.stored() for step in self]}

    @property
    def takes_subspace(self) -> bool:
        return self[0].plan.stacks

    @property
    def multiscale_steps(self) -> list[Any]:
        return list(self[0].blotches) if self[0].plan.multiscale_steps else []

    @property
    def first_step(self) -> network.Network:
        return self[:1]

    def forward(
        self,
        noisy: Tensor,
        backend: Backend,
        level: Tensor | None = None,
        features: Tensor | None = None,
    ) -> Tensor:
        if features is not None or backend.exporting:
            return self._part(noisy, level, features, backend)

        def job(tile: Tile) -> Tensor:
            return self._part(
                tile.crop(noisy), None if level is None else tile.crop(level), None, backend
            )

        results = tiling.in_turn(job, parts(noisy, bool(backend.stack_axis)))
        result = tiling.stitch(results, torch.empty_like(noisy))
        if backend.needs_gradient:
            unused = (p for step in self.multiscale_steps for p in ops.parameters_of(step))
            result = ops.depending_on(result, unused)
        return result

    def _part(
        self, noisy: Tensor, level: Tensor | None, features: Tensor | None, backend: Backend
    ) -> Tensor:
        height, width = noisy.shape[2:]
        noisy = in_whole_cells(noisy, CELL)
        if level is not None:
            level = in_whole_cells(level, CELL).clamp_min(conditioning.LEAST_LEVEL)
        if features is None and backend.needs_gradient:
            features = conditioning.for_given_sigma(noisy)
        elif features is not None:
            features = in_whole_cells(features.flatten(1, 2), CELL // FEATURE_CELL)
            features = features.unflatten(1, (noisy.shape[1], -1))
        pilot: Tensor | None = None
        carried: FeatureMaps | None = None
        for step in progress.each(list(self)):
            estimate = step.stage(noisy, backend, pilot, level, features)
            pilot, carried = step.refined(noisy, estimate, pilot, level, features, carried, backend)
        assert pilot is not None
        if not isinstance(height * width, int):
            return ops.resized(pilot, height, width)
        return pilot.narrow(2, 0, height).narrow(3, 0, width)

    def pack(self) -> dict[str, Tensor]:
        """The refiners' filters in 8 bits with a scale for each, and all else in float32."""
        tensors = dict(self.state_dict())
        for name in [name for name in tensors if name.endswith(".weight")]:
            scale = tensors[name].abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-12) / 127
            tensors[name], tensors[f"{name}.scale"] = (tensors[name] / scale).round().char(), scale
        return tensors

    def unpack(self, tensors: Mapping[str, Tensor]) -> None:
        for name, weight in self.state_dict().items():
            if tensors[name].shape != weight.shape:
                raise KeyError(name)
            weight.copy_(tensors[name] * tensors.get(f"{name}.scale", 1))


def parts(x: Tensor, stacked: bool = False) -> list[Tile]:
    """The parts that ``(B, C, H, W)`` goes through the network in."""
    whole = Tile.of_cells(x, ALIGNMENT, HALO)
    cells = (PART // ALIGNMENT) ** 2 * 3 // max(3, x.shape[1])
    if not stacked:
        return whole.split(max(cells, 64))
    first = replace(whole, images=range(1)).split(max(STACK_PART * cells // len(x), 64))
    return [replace(tile, images=whole.images) for tile in first]


def in_whole_cells(x: Tensor, side: int) -> Tensor:
    if not isinstance(x.shape[2] * x.shape[3], int):  # a symbolic size
        return ops.resized(x, *((length + side - 1) // side * side for length in x.shape[2:]))
    bottom, right = (-length % side for length in x.shape[2:])
    if not (bottom or right):
        return x.contiguous()
    mode = "reflect" if min(x.shape[2:]) >= side else "replicate"
    return F.pad(x, (0, right, 0, bottom), mode)
