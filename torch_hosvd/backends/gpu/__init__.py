"""The back ends with GPU kernels: one source, in ``kernels/``, for CUDA and for OpenCL.

One block of threads works on one group, in shared memory.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.backends.gpu import filtering, matching
from torch_hosvd.backends.gpu.program import Device
from torch_hosvd.backends.protocol import Crop, Filter, GroupShape
from torch_hosvd.backends.torch import TorchBackend
from torch_hosvd.tiling import Sums, T, Tile

TILE_GROUPS = 1 << 16  # a megapixel of most stages, in a few hundred megabytes at most


@dataclass(frozen=True)
class MatchingBackend(TorchBackend):
    """Plain torch, with kernels for the matches, which need no autograd."""

    device: Device = field(kw_only=True)
    compiled = True

    def match(
        self, guide: Tensor, tile: Tile, size: int, radius: int, limit: Tensor | None
    ) -> ops.Groups:
        if not matching.fits(self.device, matching.grid_kernel(tile.patch_size, radius, size)):
            return super().match(guide, tile, size, radius, limit)
        return matching.match(self.device, guide, tile, size, radius, limit)

    def match_windows(self, search: ops.WindowSearch) -> tuple[Tensor, Tensor]:
        kernel = matching.windows_kernel(search.patch_size, search.penalty, search.size)
        if not matching.fits(self.device, kernel):
            return super().match_windows(search)
        return matching.match_windows(self.device, search)


class GpuBackend(MatchingBackend):
    """The whole filter is one kernel too. It has no backward pass."""

    def supports(self, settings: Filter, shape: GroupShape) -> bool:
        if self.needs_gradient or settings.twin is None or settings.basis is not None:
            return False
        return filtering.fits(self.device, settings, shape)

    def fallback(self) -> TorchBackend:
        flags = self.needs_gradient, self.basis_gradient, self.recompute, self.stack_axis
        return MatchingBackend(*flags, device=self.device)

    def filter(self, settings: Filter) -> Callable[[Crop], Sums]:
        return filtering.filter_groups(self.device, settings)

    def run(
        self, job: Callable[[Tile], T], whole: Tile, max_groups: int
    ) -> Iterator[tuple[Tile, T]]:
        search = matching.grid_kernel(whole.patch_size, whole.halo, matching.THREADS)
        if whole.span == 1 and not matching.fits(self.device, search):  # plain torch will match
            return super().run(job, whole, max_groups)
        return tiling.in_turn(job, whole.split(TILE_GROUPS, deep=True))
