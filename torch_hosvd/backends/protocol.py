"""What a back end offers, and what the stage hands it."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple, Protocol

import torch
from torch import Tensor

from torch_hosvd.ops import Groups
from torch_hosvd.ops.convolution import PLAIN, Epilogue
from torch_hosvd.tiling import Sums, T, Tile


class Twin(NamedTuple):
    """A rule as the kernels of any back end know it: its name, and its numbers or tensors."""

    name: Literal["hard", "wiener", "adaptive", "learned"]
    parameters: tuple[Any, ...] = ()


class Filter(NamedTuple):
    """How a stage filters its groups, which is the same in all its tiles.

    Attributes:
        shrink: The rule in plain torch: see ``Rule.shrink``.
        twin: The rule for the kernels, if they have it.
        window: ``(p, p)``, the weights of a patch's pixels in the aggregation.
        priors: What to expect of the factors: see ``ops.group_factors``.
        max_mean: How much of a stack's mean stays in it, in units of sigma.
        basis: Maps stacks and their mask to fixed factors, in place of the HOSVD's.
    """

    shrink: Callable[..., tuple[Tensor, Tensor]]
    twin: Twin | None
    window: Tensor
    priors: Sequence[Tensor] | None
    max_mean: float
    basis: Callable[[Tensor, Tensor], Sequence[Tensor]] | None


class GroupShape(NamedTuple):
    """The size of a stage's stacks, and whether each has a pilot's beside it."""

    members: int
    channels: int
    guided: bool


class Crop(NamedTuple):
    """One tile's pixels and groups.

    Attributes:
        noisy: ``(B, C, H, W)``, the pixels to filter.
        pilot: The same of an earlier estimate, which then gives the factors.
        groups: Positions within those.
        level: ``(B, G, 1 or C)``, the level at each reference, unless it is 1 everywhere.
        context: ``(B, G, C, N)``, what else a learned rule is told about the noise there.
    """

    noisy: Tensor
    pilot: Tensor | None
    groups: Groups
    level: Tensor | None
    context: Tensor | None = None


class Adjoint(NamedTuple):
    """A filter's backward pass, with its matches and factors held fixed.

    Attributes:
        parameters: The rule's and the window's numbers, as differentiable functions of them.
        run: Maps a crop, the gradient of its sums, and whether the level's and the parameters' are
            wanted, to the gradients of the noisy pixels, the pilot, the level and ``parameters``.
    """

    parameters: tuple[Tensor, ...]
    run: Callable[[Crop, Sums, bool], tuple[Tensor | None, ...]]


class Backend(Protocol):
    """A way to run the parts of a stage. ``TorchBackend`` defines their results."""

    @property
    def compiled(self) -> bool:
        """Whether it runs kernels of our own, which work in float32."""

    @property
    def needs_gradient(self) -> bool:
        """Whether a backward pass may follow, so that nothing may be overwritten."""

    @property
    def recompute(self) -> bool:
        """Whether that pass should repeat each tile's work, which bounds its memory."""

    @property
    def stack_axis(self) -> str:
        """``"T"`` if the images are frames of one stack, ``"Z"`` if slices of a volume, else ``""``."""

    @property
    def memory_format(self) -> torch.memory_format:
        """The layout that :meth:`convolve` is fastest on."""

    def supports(self, settings: Filter, stacks: GroupShape) -> bool:
        """Whether :meth:`filter` takes these settings, for stacks of that size."""

    def fallback(self) -> "Backend":
        """The nearest back end that supports more. The last in that line supports all."""

    def match(
        self, guide: Tensor, tile: Tile, size: int, radius: int, limit: Tensor | None
    ) -> Groups:
        """Group the references in a tile's crop with their nearest patches, as ``ops.match``."""

    def match_windows(
        self,
        guide: Tensor,
        references: Tensor,
        corners: Tensor,
        patch_size: int,
        penalty: Tensor,
        count: int,
    ) -> tuple[Tensor, Tensor]:
        """Find each reference's nearest patches in windows of its own, as ``ops.match_windows``."""

    def filter(self, settings: Filter) -> Callable[[Crop], Sums]:
        """The function that gathers, decomposes, shrinks, inverts and sums one tile's groups."""

    def adjoint(self, settings: Filter) -> Adjoint | None:
        """The backward pass of :meth:`filter`, unless autograd can follow that itself."""

    def run(self, job: Callable[[Tile], T], whole: Tile, most: int) -> Iterator[tuple[Tile, T]]:
        """Run ``job`` on all of ``whole``. In plain torch, ``most`` groups would fill the budget."""

    def factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        """The left singular vectors of unfoldings, as ``ops.svd_factor``."""

    def network_dtype(self, x: Tensor) -> torch.dtype:
        """The precision that a refiner of the images ``x`` convolves in."""

    def differences(
        self,
        noisy: Tensor,
        estimate: Tensor,
        local: Tensor,
        pilot: Tensor | None,
        level: Tensor | None,
        dtype: torch.dtype,
    ) -> Tensor:
        """What a refiner sees of the pixels, as ``ops.slots.differences``."""

    def corrected(self, estimate: Tensor, change: Tensor, level: Tensor | None) -> Tensor:
        """Add a refiner's output to an estimate, as ``ops.slots.corrected``."""

    def convolve(
        self,
        x: Tensor,
        weight: Tensor,
        stride: int = 1,
        bias: Tensor | None = None,
        epilogue: Epilogue = PLAIN,
    ) -> Tensor:
        """A layer of a refiner, as ``ops.convolution.convolve``, in the precision of ``x``."""
