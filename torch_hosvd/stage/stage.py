"""One pass over a batch of images, tile by tile."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from torch import Tensor, nn

from torch_hosvd import ops, tiling
from torch_hosvd.backends import Backend
from torch_hosvd.backends.protocol import Crop, Filter, GroupShape
from torch_hosvd.ops.decomposition import MAX_MEAN
from torch_hosvd.stage import motion, volumes
from torch_hosvd.stage.gradient import CompiledGradient
from torch_hosvd.stage.grouping import Grouping, Nearest
from torch_hosvd.stage.motion_matching import MotionCompensated
from torch_hosvd.stage.rules import Rule
from torch_hosvd.stage.sweep import Inputs, Sweep
from torch_hosvd.tiling import SymbolicTile, Tile


@dataclass(frozen=True)
class Stage:
    """Match, gather, decompose, shrink, invert and aggregate, for noise whose sigma is 1.

    Attributes:
        patch_size: The side of a patch.
        stride: The distance between references.
        grouping: How the members of each reference's group are chosen.
        rule: How cores are shrunk and patches weighted.
        shift: Where the grid of references starts.
        pedestal: How much of a group tensor's mean, in units of sigma, stays in it. The papers
            decompose groups with their mean. The default keeps it, up to where a float32 Gram matrix
            would lose the detail. Zero centres every group.
        basis: Fixed factors in place of the HOSVD's: maps ``(G, K, C, p, p)`` group tensors and their
            ``(G, K)`` mask to the four factors. The stage then filters in plain torch.
    """

    patch_size: int
    stride: int
    grouping: Grouping
    rule: Rule
    shift: int = 0
    pedestal: float = MAX_MEAN
    basis: Callable[[Tensor, Tensor], Sequence[Tensor]] | None = None

    def __call__(
        self,
        noisy: Tensor,
        engine: Backend,
        pilot: Tensor | None = None,
        level: Tensor | None = None,
        context: Tensor | None = None,
    ) -> Tensor:
        """Denoise ``(B, C, H, W)``, and return the same shape.

        If the engine has a ``stack_axis``, :class:`Nearest` groups also draw on neighbouring frames or
        slices. Any other grouping takes the images one by one.

        Args:
            noisy: The images to filter.
            engine: The back end, from ``StagedDenoiser._engine``.
            pilot: ``(B, C, H, W)``, an earlier estimate, which then gives the matches and the factors.
            level: ``(B, 1 or C, H, W)``, the noise's standard deviation, unless it is 1 everywhere.
            context: ``(B, C, N, h, w)``, a learned rule's conditioning, on a coarser grid.
        """
        (height, width), p = noisy.shape[2:], self.patch_size
        if height < p or width < p:
            pilot, level = (x if x is None else ops.at_least(x, p) for x in (pilot, level))
            result = self(ops.at_least(noisy, p), engine, pilot, level, context)
            return result.narrow(2, 0, height).narrow(3, 0, width)
        grouping, inputs = self.grouping, Inputs(noisy, pilot, level, context)
        if not (engine.stack_axis and len(noisy) > 1 and isinstance(grouping, Nearest)):
            return self._sweep(engine, grouping, inputs)
        if engine.stack_axis == "Z" and len(noisy) >= p:
            # The side views only add to the first result, so their references need not overlap.
            stages, matching = (self, replace(self, stride=p)), MotionCompensated(grouping, None)
            first, side = (functools.partial(stage._sweep, engine, matching) for stage in stages)
            return volumes.from_all_sides(first, side, inputs)
        vectors = motion.estimate_motion(noisy if pilot is None else pilot, engine)
        return self._sweep(engine, MotionCompensated(grouping, vectors), inputs)

    def _sweep(self, engine: Backend, grouping: Grouping, inputs: Inputs) -> Tensor:
        (noisy, pilot, level, conditioning), p, rule = inputs, self.patch_size, self.rule
        settings = self._settings(rule.window(p, noisy), rule.priors(noisy))
        backend, shape = engine, GroupShape(grouping.size, noisy.shape[1], pilot is not None)
        while not backend.supports(settings, shape):
            backend = backend.fallback()
        span = motion.SPAN if isinstance(grouping, MotionCompensated) else 1
        kind = SymbolicTile if backend.exporting and isinstance(grouping, Nearest) else Tile
        whole = kind.of_patches(noisy, p, self.stride, grouping.radius, self.shift, span)
        level = None if level is None else _rms_of_references(level, whole)
        conditioning = None if conditioning is None else _at_references(conditioning, whole)
        sweep = Sweep(whole, self._groups_in_budget(noisy), grouping, settings, conditioning)
        if not (backend.needs_gradient and (adjoint := backend.adjoint(settings))):
            return tiling.aggregate(sweep.run(backend, noisy, pilot, level), noisy)
        parameters = ops.parameters_of(rule) if isinstance(rule, nn.Module) else ()
        tensors = (noisy, pilot, level, *adjoint.parameters, *parameters)
        return CompiledGradient.apply(sweep, backend, adjoint, *tensors)

    def filter_groups(
        self,
        noisy: Tensor,
        pilot: Tensor | None,
        groups: ops.Groups,
        level: Tensor | None,
        engine: Backend,
        window: Tensor,
        priors: list[Tensor] | None,
        kept: list[Tensor],
    ) -> tuple[Tensor, Tensor]:
        """Filter one tile's groups: the weighted sum of their changes, and the sum of weights.

        This runs in plain torch. ``kept`` caches the detached factors for a recomputation.
        """
        crop = Crop(noisy, pilot, groups, None if level is None else level.unsqueeze(-1))
        return engine.filter_groups(crop, self._settings(window, priors), kept)

    def _settings(self, window: Tensor, priors: list[Tensor] | None) -> Filter:
        return Filter(self.rule.shrink, self.rule.twin(), window, priors, self.pedestal, self.basis)

    def _groups_in_budget(self, x: Tensor) -> int:
        """How many groups plain torch can match and filter at once."""
        values = x.shape[1] * self.patch_size**2
        # Estimates of the floats held per group: copies of its tensor, or candidates and distances.
        filtering = self.grouping.size * values * (8 + self.rule.footprint)
        search = (2 * self.grouping.radius + 6 * self.stride) ** 2 * (6 + values // 6)
        return max(1, tiling.budget(x) // (max(filtering, search) * x.element_size()))


def _rms_of_references(level: Tensor, whole: Tile) -> Tensor:
    """The root mean square of ``(B, C, H, W)`` over each reference patch: ``(B, rows, columns, C)``."""
    total, p = level.square(), whole.patch_size
    for dim, starts in ((2, whole.grid_rows), (3, whole.grid_columns)):
        index = ops.indices(starts, level)
        total = sum(
            (total.index_select(dim, index + i) for i in range(1, p)),
            total.index_select(dim, index),
        )
    return (total / p**2).clamp_min(1e-6).sqrt().movedim(1, 3)  # the filter divides by it


def _at_references(conditioning: Tensor, whole: Tile) -> Tensor:
    """``(B, C, N, h, w)`` at the centre of each reference patch: ``(B, rows, columns, C, N)``."""
    for dim, starts, length in zip(
        (3, 4), (whole.grid_rows, whole.grid_columns), whole.size, strict=True
    ):
        cells = [
            (start + whole.patch_size // 2) * conditioning.shape[dim] // length for start in starts
        ]
        conditioning = conditioning.index_select(dim, ops.indices(cells, conditioning))
    return conditioning.permute(0, 3, 4, 1, 2)
