"""The back ends with compiled CPU kernels. Importing this loads numba.

Each SIMD lane holds one group, so every kernel is the scalar algorithm run on vectors.
"""

import os
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.backends.cpu import convolution, eigen, fused, matching, slots
from torch_hosvd.backends.cpu.simd import LANES
from torch_hosvd.backends.protocol import Adjoint, Crop, Filter, GroupShape
from torch_hosvd.backends.torch import TorchBackend
from torch_hosvd.ops.convolution import PLAIN, Epilogue
from torch_hosvd.tiling import Sums, T, Tile

FUSED_GROUPS = 1024  # per tile: enough to hide Python's overhead, few enough to balance threads


class CpuBackend(TorchBackend):
    """Plain torch, with kernels for the matches and the factors, which need no autograd."""

    compiled = True
    memory_format = torch.channels_last

    def match(
        self, guide: Tensor, tile: Tile, size: int, radius: int, limit: Tensor | None
    ) -> ops.Groups:
        match = matching.match if radius <= matching.MAX_RADIUS else ops.match
        return match(guide, tile.rows, tile.columns, tile.patch_size, size, radius, limit)

    def match_windows(self, search: ops.WindowSearch) -> tuple[Tensor, Tensor]:
        from torch_hosvd.backends.cpu import windows  # only stacks need it

        return windows.match_windows(search)

    def factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        return eigen.eigh_factor(unfolding, mask)

    def network_dtype(self, x: Tensor) -> torch.dtype:
        return torch.bfloat16 if _has_bfloat16() else x.dtype

    def differences(
        self,
        noisy: Tensor,
        estimate: Tensor,
        local: Tensor,
        pilot: Tensor | None,
        level: Tensor | None,
        dtype: torch.dtype,
    ) -> Tensor:
        run = super().differences if self.needs_gradient else slots.differences
        return run(noisy, estimate, local, pilot, level, dtype)

    def corrected(self, estimate: Tensor, change: Tensor, level: Tensor | None) -> Tensor:
        run = super().corrected if self.needs_gradient else slots.corrected
        return run(estimate, change, level)

    def convolve(
        self,
        x: Tensor,
        weight: Tensor,
        stride: int = 1,
        bias: Tensor | None = None,
        epilogue: Epilogue = PLAIN,
    ) -> Tensor:
        if convolution.supports(x, weight, stride):
            if not self.needs_gradient:
                return convolution.convolve(x, weight.to(x), bias, epilogue)
            if weight.shape[-1] == 3:
                return epilogue.apply(convolution.Differentiable.apply(x, weight.to(x), bias))
        if not torch.backends.mkldnn.is_available():
            return super().convolve(x, weight, stride, bias, epilogue)
        # conv2d picks its algorithm by size and thread count, which shows in the last bits.
        weight = weight.to(x, memory_format=self.memory_format)
        padding = [(weight.shape[-1] - 1) // 2] * 2
        return epilogue.apply(
            torch.mkldnn_convolution(x, weight, bias, padding, [stride] * 2, [1, 1], 1)
        )


class FusedBackend(CpuBackend):
    """``backend="fused"``: the whole filter is one kernel, and tiles run on threads."""

    def supports(self, settings: Filter, shape: GroupShape) -> bool:
        if settings.twin is None or settings.basis is not None:
            return False
        return not (
            self.needs_gradient and (self.basis_gradient or settings.twin.name == "adaptive")
        )

    def fallback(self) -> TorchBackend:
        return CpuBackend(self.needs_gradient, self.basis_gradient, self.recompute, self.stack_axis)

    def filter(self, settings: Filter) -> Callable[[Crop], Sums]:
        packed = fused.pack(settings)
        return lambda crop: fused.filter_groups(crop, packed)

    def adjoint(self, settings: Filter) -> Adjoint | None:
        from torch_hosvd.backends.cpu import backward  # most processes never need it

        return backward.adjoint(settings)

    def run(
        self, job: Callable[[Tile], T], whole: Tile, max_groups: int
    ) -> Iterator[tuple[Tile, T]]:
        return tiling.on_threads(job, whole.split(FUSED_GROUPS, LANES))


def _has_bfloat16() -> bool:
    """Whether the processor has bfloat16 instructions, and the user allows that."""
    wanted = os.environ.get("TORCH_HOSVD_BFLOAT16") != "0"
    return wanted and torch.backends.mkldnn.is_available() and torch.cpu._is_avx512_bf16_supported()
