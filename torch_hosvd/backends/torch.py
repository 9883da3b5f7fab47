"""The back ends in plain torch, for any device. They define the results of the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.backends.protocol import Adjoint, Backend, Crop, Filter, GroupShape
from torch_hosvd.ops import convolution, slots
from torch_hosvd.ops.convolution import PLAIN, Epilogue
from torch_hosvd.tiling import Sums, T, Tile

MOST_GROUPS = 4096  # in a tile; CUDA's batched solvers gain nothing beyond this


@dataclass(frozen=True)
class TorchBackend:
    """``backend="eigh"``. The others extend it, and replace the parts that they do better.

    Attributes:
        basis_gradient: Whether gradients also flow through the factors.
        stack_axis: See ``Backend.stack_axis``.
    """

    needs_gradient: bool = False
    basis_gradient: bool = False
    recompute: bool = False
    stack_axis: str = ""
    compiled: ClassVar[bool] = False
    memory_format: ClassVar[torch.memory_format] = torch.contiguous_format

    def supports(self, settings: Filter, stacks: GroupShape) -> bool:
        return True

    def fallback(self) -> Backend:
        return self

    def match(
        self, guide: Tensor, tile: Tile, size: int, radius: int, limit: Tensor | None
    ) -> ops.Groups:
        return ops.match(guide, tile.rows, tile.columns, tile.patch_size, size, radius, limit)

    def match_windows(
        self,
        guide: Tensor,
        references: Tensor,
        corners: Tensor,
        patch_size: int,
        penalty: Tensor,
        count: int,
    ) -> tuple[Tensor, Tensor]:
        values = corners.shape[1] * len(guide) * patch_size**2 * (penalty.shape[-1] + 12)
        most = max(1, tiling.budget(guide) // (values * guide.element_size()))
        parts = zip(references.split(most), corners.split(most), strict=True)
        found = (ops.match_windows(guide, *part, patch_size, penalty, count) for part in parts)
        positions, distances = map(torch.cat, zip(*found, strict=True))
        return positions, distances

    def filter(self, settings: Filter) -> Callable[[Crop], Sums]:
        def exact(crop: Crop, kept: list[Tensor]) -> Sums:
            with ops.full_precision(crop.noisy):  # in the backward pass's repeat too
                return self.filter_groups(crop, settings, kept)

        return lambda crop: (
            tiling.recomputed(exact, crop, []) if self.recompute else exact(crop, [])
        )

    def adjoint(self, settings: Filter) -> Adjoint | None:
        return None

    def run(self, job: Callable[[Tile], T], whole: Tile, most: int) -> Iterator[tuple[Tile, T]]:
        return tiling.in_turn(job, whole.split(min(most, MOST_GROUPS)))

    def factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        return ops.eigh_factor(unfolding, mask)

    def network_dtype(self, x: Tensor) -> torch.dtype:
        return x.dtype

    def differences(
        self,
        noisy: Tensor,
        estimate: Tensor,
        local: Tensor,
        pilot: Tensor | None,
        level: Tensor | None,
        dtype: torch.dtype,
    ) -> Tensor:
        return slots.differences(noisy, estimate, local, pilot, level, dtype)

    def corrected(self, estimate: Tensor, change: Tensor, level: Tensor | None) -> Tensor:
        return slots.corrected(estimate, change, level)

    def convolve(
        self,
        x: Tensor,
        weight: Tensor,
        stride: int = 1,
        bias: Tensor | None = None,
        epilogue: Epilogue = PLAIN,
    ) -> Tensor:
        weight = weight.to(x, memory_format=self.memory_format)
        return convolution.convolve(x, weight, stride, bias, epilogue)

    def filter_groups(self, crop: Crop, settings: Filter, kept: list[Tensor]) -> Sums:
        """The stage after matching. ``kept`` gets the detached factors, for a repeat to reuse."""
        noisy, pilot, (positions, mask), level, context = crop
        window, priors, p = settings.window, settings.priors, len(settings.window)
        mask = mask.flatten(0, 1)  # (G, K)
        real = mask.view(*mask.shape, 1, 1, 1).to(noisy.dtype)
        level = None if level is None else level.reshape(len(mask), 1, -1, 1, 1)
        scale = real if level is None else real / level
        stack = ops.gather(noisy, positions, p)  # (G, K, C, p, p)
        guide = stack if pilot is None else ops.gather(pilot, positions, p)
        mean = (guide.mean((3, 4), keepdim=True) * real).sum(1, keepdim=True)
        mean = mean / real.sum(1, keepdim=True)
        centre = mean - mean.clamp(-settings.max_mean, settings.max_mean)
        stack = (stack - centre) * scale
        guide = stack if pilot is None else (guide - centre) * scale

        if settings.basis is not None:
            factors = settings.basis(guide, mask)
        elif self.basis_gradient:
            factors = ops.group_factors(guide, mask, self.factor, priors)
        else:
            factors = kept[:] = kept or ops.group_factors(guide.detach(), mask, self.factor, priors)

        core = ops.project(stack, factors)
        pilot_core = None if pilot is None else ops.project(guide, factors)
        told = () if context is None else (context.flatten(0, 1),)
        shrunk, weights = settings.shrink(core, pilot_core, mask, *told)
        weights = weights * mask
        gain = weights.view(real.shape) if level is None else weights.view(real.shape) * level
        # Patches carry their change, not their value: what no rule touches then stays exact.
        patches = ops.invert(shrunk - core, factors) * (gain * window)
        return Sums(
            ops.scatter_add(patches, positions, noisy.shape),
            ops.coverage(weights, positions, window, noisy.shape),
        )


class SvdBackend(TorchBackend):
    """``backend="svd"``: the same, with factors from ``torch.linalg.svd``."""

    def factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        return ops.svd_factor(unfolding, mask)
