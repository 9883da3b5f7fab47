"""The back ends in plain torch, for any device. They define the results of the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops, tiling
from torch_hosvd.backends.protocol import Backend, Crop, Filter
from torch_hosvd.tiling import Sums, Tile

MOST_GROUPS = 4096  # in a tile; CUDA's batched solvers gain nothing beyond this


@dataclass(frozen=True)
class TorchBackend:
    """``backend="eigh"``. The others extend it, and replace the parts that they do better.

    Attributes:
        basis_gradient: Whether gradients also flow through the factors.
    """

    needs_gradient: bool = False
    basis_gradient: bool = False
    recompute: bool = False
    compiled: ClassVar[bool] = False
    memory_format: ClassVar[torch.memory_format] = torch.contiguous_format

    def supports(self, settings: Filter) -> bool:
        return True

    def fallback(self) -> Backend:
        return self

    def match(self, *arguments: Any, **named: Any) -> ops.Groups:
        return ops.match(*arguments, **named)

    def filter(self, settings: Filter) -> Callable[[Crop], Sums]:
        def run(crop: Crop) -> Sums:
            if self.recompute:
                return tiling.recomputed(self.filter_groups, crop, settings, [])
            return self.filter_groups(crop, settings, [])

        return run

    def run(
        self, job: Callable[[Tile], Sums], whole: Tile, most: int
    ) -> Iterator[tuple[Tile, Sums]]:
        return tiling.in_turn(job, whole.split(min(most, MOST_GROUPS)))

    def factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        return ops.eigh_factor(unfolding, mask)

    def convolve(self, x: Tensor, weight: Tensor, stride: int = 1) -> Tensor:
        return F.conv2d(x, weight, None, stride, weight.shape[-1] // 2)

    def filter_groups(self, crop: Crop, settings: Filter, kept: list[Tensor]) -> Sums:
        """The stage after matching. ``kept`` gets the detached factors, for a repeat to reuse."""
        noisy, pilot, (positions, mask), level = crop
        window, priors, p = settings.window, settings.priors, len(settings.window)
        mask = mask.flatten(0, 1)  # (G, K)
        real = mask.view(*mask.shape, 1, 1, 1).to(noisy.dtype)
        scale = real if level is None else real / level.reshape(-1, 1, 1, 1, 1)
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
            factors = ops.stack_factors(guide, mask, self.factor, priors)
        else:
            factors = kept[:] = kept or ops.stack_factors(guide.detach(), mask, self.factor, priors)

        core = ops.project(stack, factors)
        pilot_core = None if pilot is None else ops.project(guide, factors)
        shrunk, weights = settings.shrink(core, pilot_core, mask)
        weights = weights * mask
        gain = weights if level is None else weights * level.reshape(-1, 1)
        # Patches carry their change, not their value: what no rule touches then stays exact.
        patches = ops.invert(shrunk - core, factors) * (gain.view(real.shape) * window)
        return Sums(
            ops.scatter_add(patches, positions, noisy.shape),
            ops.coverage(weights, positions, window, noisy.shape),
        )


class SvdBackend(TorchBackend):
    """``backend="svd"``: the same, with factors from ``torch.linalg.svd``."""

    def factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        return ops.svd_factor(unfolding, mask)
