"""One pass over a batch of images, tile by tile."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_hosvd import ops
from torch_hosvd.ops.decomposition import MAX_MEAN
from torch_hosvd.ops.tiling import at_least
from torch_hosvd.stage import schedule
from torch_hosvd.stage.engine import Engine
from torch_hosvd.stage.grouping import Grouping
from torch_hosvd.stage.rules import Rule
from torch_hosvd.tiling import Tile

if TYPE_CHECKING:
    from torch_hosvd.backends import cpu as kernels

FUSED_GROUPS = 1024  # per tile: long enough to hide Python, short enough to share out evenly


@dataclass(frozen=True)
class Stage:
    """Match, gather, decompose, shrink, invert and aggregate, for noise of unit level.

    Attributes:
        patch_size: The side of a patch.
        stride: The distance between references.
        grouping: Who joins each reference's group.
        rule: How cores are shrunk and patches weighed.
        shift: Where the grid of references starts.
        pedestal: How much of a stack's mean, in noise levels, stays in it. The papers decompose
            stacks with their mean; the default keeps that, short of where a float32 Gram matrix
            would lose the detail. Zero centres every stack.
        basis: Fixed factors in place of the HOSVD's: maps ``(G, K, C, p, p)`` stacks and their
            mask to the four factors. It runs on the torch path.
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
        engine: Engine,
        pilot: Tensor | None = None,
        level: Tensor | None = None,
    ) -> Tensor:
        """Denoise ``(B, C, H, W)``.

        Args:
            noisy: The images to filter.
            engine: The back end.
            pilot: An earlier estimate, which then gives the matches and the factors.
            level: ``(B, 1, H, W)``, the noise level at each pixel, unless it is 1 everywhere.
        """
        batch, channels, height, width = noisy.shape
        p = self.patch_size
        if min(height, width) < p:
            pilot, level = (x if x is None else at_least(x, p) for x in (pilot, level))
            result = self(at_least(noisy, p), engine, pilot, level)
            return result.narrow(2, 0, height).narrow(3, 0, width)

        rows, columns = (ops.reference_grid(n, p, self.stride, self.shift) for n in (height, width))
        whole = Tile(range(batch), rows, columns, (height, width), p, self.grouping.radius)
        # Patches carry their change, not their value: what no rule touches then stays exact.
        change, weight = noisy.new_zeros(noisy.shape), noisy.new_zeros(batch, 1, height, width)
        twin = self.rule.twin() if engine.name == "fused" and self.basis is None else None
        window, priors = self.rule.window(p, noisy), self.rule.priors(noisy)

        def job(tile: Tile) -> tuple[Tensor, Tensor]:
            return self._run(tile, engine, twin, window, priors, noisy, pilot, level)

        if twin is not None:
            from torch_hosvd.backends import cpu as kernels

            noisy, window = noisy.detach(), window.detach()
            tiles = whole.split(FUSED_GROUPS, kernels.LANES)
            for tile, parts in schedule.on_threads(job, tiles):
                for total, part in zip((change, weight), parts, strict=True):
                    tile.crop(total).numpy()[...] += part.numpy()  # torch would wake its threads
            return change.div_(weight).add_(noisy)

        stack = self.grouping.size * channels * p * p * (8 + self.rule.footprint)
        search = (2 * self.grouping.radius + 6 * self.stride) ** 2 * (6 + channels * p * p // 6)
        most = schedule.groups_per_tile(max(stack, search), noisy)
        for tile, parts in schedule.in_turn(job, whole, most):
            for total, part in zip((change, weight), parts, strict=True):
                tile.crop(total).add_(part)
        return change.div_(weight).add_(noisy)

    def _run(
        self,
        tile: Tile,
        engine: Engine,
        twin: "kernels.Rule | None",
        window: Tensor,
        priors: list[Tensor] | None,
        noisy: Tensor,
        pilot: Tensor | None,
        level: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """One tile's weighted sum of changes, and its sum of weights."""
        noisy = tile.crop(noisy)
        pilot = None if pilot is None else tile.crop(pilot)
        level = None if level is None else _level_at_references(tile, level)
        guide = (noisy if pilot is None else pilot).detach()
        groups = self.grouping(
            guide, tile, None if level is None else level.detach(), engine.compiled
        )
        if twin is not None:
            from torch_hosvd.backends import cpu as kernels

            return kernels.filter_groups(
                noisy, pilot, groups, level, twin, window, self.pedestal, priors
            )
        kept: list[Tensor] = []
        arguments = (noisy, pilot, groups, level, engine, window, priors, kept)
        if not engine.recompute:
            return self.filter_groups(*arguments)
        # The backward pass repeats the tile's work, and so holds one tile's stacks at a time.
        return checkpoint(
            self.filter_groups, *arguments, use_reentrant=False, preserve_rng_state=False
        )

    def filter_groups(
        self,
        noisy: Tensor,
        pilot: Tensor | None,
        groups: ops.Groups,
        level: Tensor | None,
        engine: Engine,
        window: Tensor,
        priors: list[Tensor] | None,
        kept: list[Tensor],
    ) -> tuple[Tensor, Tensor]:
        """The stage after matching, in plain torch: the definition of the fused kernel.

        ``kept`` is filled with detached factors, which a repeat of the call then reuses.
        """
        mask = groups.mask.flatten(0, 1)  # (G, K)
        real = mask.view(*mask.shape, 1, 1, 1).to(noisy.dtype)
        scale = real if level is None else real / level.reshape(-1, 1, 1, 1, 1)
        stack = ops.gather(noisy, groups.positions, self.patch_size)  # (G, K, C, p, p)
        guide = stack if pilot is None else ops.gather(pilot, groups.positions, self.patch_size)
        mean = (guide.mean((3, 4), keepdim=True) * real).sum(1, keepdim=True)
        mean = mean / real.sum(1, keepdim=True)
        centre = mean - mean.clamp(-self.pedestal, self.pedestal)
        stack = (stack - centre) * scale
        guide = stack if pilot is None else (guide - centre) * scale

        if self.basis is not None:
            factors = self.basis(guide, mask)
        elif engine.basis_gradient:
            factors = ops.stack_factors(guide, mask, engine.solver, priors)
        else:
            factors = kept[:] = kept or ops.stack_factors(
                guide.detach(), mask, engine.solver, priors
            )

        core = ops.project(stack, factors)
        pilot_core = None if pilot is None else ops.project(guide, factors)
        shrunk, weights = self.rule.shrink(core, pilot_core, mask)
        weights = weights * mask
        gain = weights if level is None else weights * level.reshape(-1, 1)
        patches = ops.invert(shrunk - core, factors) * (gain.view(real.shape) * window)
        return (
            ops.scatter_add(patches, groups.positions, noisy.shape),
            ops.coverage(weights, groups.positions, window, noisy.shape),
        )


def _level_at_references(tile: Tile, level: Tensor) -> Tensor:
    """The root mean square of a level map over each reference patch: ``(B, G)``."""
    patches = ops.patch_view(tile.crop(level), tile.patch_size)
    rows, columns = (
        torch.tensor(starts, device="cpu").to(level.device, non_blocking=True)
        for starts in (tile.rows, tile.columns)
    )
    chosen = torch.ops.aten.index(patches, [None, rows.unsqueeze(1), columns])
    return chosen.flatten(3).square().mean(-1).clamp_min(1e-6).sqrt().flatten(1)
