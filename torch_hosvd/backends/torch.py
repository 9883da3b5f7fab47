"""The base class of all back ends. It is plain torch, and defines the results of the others."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.backends.protocol import Adjoint, Crop, Filter, GroupShape
from torch_hosvd.ops import convolution, slots
from torch_hosvd.ops.convolution import PLAIN, Epilogue
from torch_hosvd.tiling import Sums, T, Tile

MAX_GROUPS = 4096  # in a tile; CUDA's batched solvers gain nothing beyond this


@dataclass(frozen=True)
class TorchBackend:
    """``backend="eigh"``, for any device. Subclasses replace the operations that they run faster.

    Attributes:
        needs_gradient: Whether a backward pass may follow, so that nothing may be overwritten.
        basis_gradient: Whether gradients also flow through the factors.
        recompute: Whether the backward pass repeats each tile's work, which bounds its memory.
        stack_axis: ``"T"`` for the frames of a video, ``"Z"`` for the slices of a volume, else ``""``.
        compiled: Whether it runs this package's kernels, which work in float32.
        memory_format: The layout that :meth:`convolve` is fastest on.
    """

    needs_gradient: bool = False
    basis_gradient: bool = False
    recompute: bool = False
    stack_axis: str = ""
    compiled: ClassVar[bool] = False
    memory_format: ClassVar[torch.memory_format] = torch.contiguous_format

    @property
    def exporting(self) -> bool:
        """Whether it is being exported. Lengths may then be symbolic, and nothing is tiled."""
        return False

    def supports(self, settings: Filter, shape: GroupShape) -> bool:
        """Whether :meth:`filter` takes these settings, for group tensors of that shape."""
        return True

    def fallback(self) -> "TorchBackend":
        """The nearest back end that supports more. The last one in that chain supports everything."""
        return self

    def match(
        self, guide: Tensor, tile: Tile, size: int, radius: int, limit: Tensor | None
    ) -> ops.Groups:
        """Group the references in a tile's crop with their nearest patches, as ``ops.match``."""
        return ops.match(guide, tile.rows, tile.columns, tile.patch_size, size, radius, limit)

    def match_windows(self, search: ops.WindowSearch) -> tuple[Tensor, Tensor]:
        """Find each reference's nearest patches in its search windows, as ``ops.match_windows``."""
        guide, references, corners, patch_size, penalty, _ = search
        values = corners.shape[1] * len(guide) * patch_size**2 * (penalty.shape[-1] + 12)
        chunk = max(1, tiling.budget(guide) // (values * guide.element_size()))
        parts = zip(references.split(chunk), corners.split(chunk), strict=True)
        matches = (ops.match_windows(search._replace(references=r, corners=c)) for r, c in parts)
        positions, distances = map(torch.cat, zip(*matches, strict=True))
        return positions, distances

    def filter(self, settings: Filter) -> Callable[[Crop], Sums]:
        """The function that gathers, decomposes, shrinks, inverts and sums one tile's groups."""

        def exact(crop: Crop, factor_cache: list[Tensor]) -> Sums:
            with ops.full_precision(crop.noisy):  # also when the backward pass recomputes it
                return self.filter_groups(crop, settings, factor_cache)

        return lambda crop: (
            tiling.recomputed(exact, crop, []) if self.recompute else exact(crop, [])
        )

    def adjoint(self, settings: Filter) -> Adjoint | None:
        """The backward pass of :meth:`filter`, or ``None`` if autograd can differentiate that."""
        return None

    def run(
        self, job: Callable[[Tile], T], whole: Tile, max_groups: int
    ) -> Iterator[tuple[Tile, T]]:
        """Cut ``whole`` into tiles and run ``job`` on each. ``max_groups`` is plain torch's limit."""
        if isinstance(whole, tiling.SymbolicTile):
            return iter([(whole, job(whole))])
        return tiling.in_turn(job, whole.split(min(max_groups, MAX_GROUPS)))

    def factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        """The left singular vectors ``(G, I, I)`` of unfoldings ``(G, I, J)``."""
        return ops.eigh_factor(unfolding, mask)

    def image_factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        """The same for whole images, of which there are few: it gives their colour axes."""
        return ops.eigh_factor(unfolding, mask)

    def network_dtype(self, x: Tensor) -> torch.dtype:
        """The precision that a refiner of the images ``x`` convolves in."""
        return x.dtype

    differences = staticmethod(slots.differences)  # a refiner's input
    corrected = staticmethod(slots.corrected)  # the estimate plus a refiner's output

    def convolve(
        self,
        x: Tensor,
        weight: Tensor,
        stride: int = 1,
        bias: Tensor | None = None,
        epilogue: Epilogue = PLAIN,
    ) -> Tensor:
        """A layer of a refiner, as ``ops.convolution.convolve``, in the precision of ``x``."""
        weight = weight.to(x, memory_format=self.memory_format)
        return convolution.convolve(x, weight, stride, bias, epilogue)

    def filter_groups(self, crop: Crop, settings: Filter, factor_cache: list[Tensor]) -> Sums:
        """Filter one tile. ``factor_cache`` keeps the detached factors for a recomputation."""
        noisy, pilot, (positions, mask), level, conditioning = crop
        window, priors, p = settings.window, settings.priors, len(settings.window)
        mask = mask.flatten(0, 1)  # (G, K)
        real = mask.view(*mask.shape, 1, 1, 1).to(noisy.dtype)
        level = None if level is None else level.reshape(mask.shape[0], 1, -1, 1, 1)
        scale = real if level is None else real / level
        tensor = ops.gather(noisy, positions, p)  # (G, K, C, p, p)
        guide = tensor if pilot is None else ops.gather(pilot, positions, p)
        mean = (guide.mean((3, 4), keepdim=True) * real).sum(1, keepdim=True)
        mean = mean / real.sum(1, keepdim=True)
        centre = mean - mean.clamp(-settings.max_mean, settings.max_mean)
        tensor = (tensor - centre) * scale
        guide = tensor if pilot is None else (guide - centre) * scale

        if settings.basis is not None:
            factors = settings.basis(guide, mask)
        elif self.basis_gradient:
            factors = ops.group_factors(guide, mask, self.factor, priors)
        else:
            factors = factor_cache or ops.group_factors(guide.detach(), mask, self.factor, priors)
            factor_cache[:] = factors

        core = ops.project(tensor, factors)
        pilot_core = None if pilot is None else ops.project(guide, factors)
        extra = () if conditioning is None else (conditioning.flatten(0, 1),)
        shrunk, weights = settings.shrink(core, pilot_core, mask, *extra)
        weights = weights * mask
        gain = weights.view(real.shape) if level is None else weights.view(real.shape) * level
        # Aggregating the change, not the value, keeps the pixels exact where the rule changes nothing.
        patches = ops.invert(shrunk - core, factors) * (gain * window)
        return self.sums(patches, weights, positions, window, noisy.shape)

    def sums(
        self, patches: Tensor, weights: Tensor, positions: Tensor, window: Tensor, shape: torch.Size
    ) -> Sums:
        """Add weighted patches up over images of that shape, and their weights too."""
        return Sums(
            ops.scatter_add(patches, positions, shape),
            ops.coverage(weights, positions, window, shape),
        )


class SvdBackend(TorchBackend):
    """``backend="svd"``: the same, with factors from ``torch.linalg.svd``."""

    def factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        return ops.svd_factor(unfolding, mask)
