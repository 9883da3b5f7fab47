"""Ways to choose the members of each reference's group."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.backends import Backend
from torch_hosvd.tiling import Tile


class Grouping(Protocol):
    """What the stage needs from a way of grouping."""

    @property
    def size(self) -> int:
        """``K``, the largest number of members in a group."""

    @property
    def radius(self) -> int:
        """How far a member may lie from its reference, along each axis."""

    def __call__(
        self, guide: Tensor, tile: Tile, level: Tensor | None, compiled: bool
    ) -> ops.Groups:
        """Group the references of one tile. On the fused path several threads call this at once.

        Args:
            guide: ``(B, C, H, W)``, the tile's crop of the pilot, or of the noisy image if there is
                no pilot. Positions are counted within it.
            tile: Where the references lie.
            level: ``(B, G)``, the noise level at each reference, unless it is 1 everywhere.
            compiled: Whether the compiled kernels of the guide's device may be used.
        """


class BackendGrouping:
    """The base of groupings that search with a back end's kernels. A stage passes them its back end."""

    def __call__(
        self, guide: Tensor, tile: Tile, level: Tensor | None, compiled: bool
    ) -> ops.Groups:
        backend = backends.choose(guide, "auto" if compiled else "eigh")
        return self.match_with(backend, guide, tile, level)

    def match_with(
        self, backend: Backend, guide: Tensor, tile: Tile, level: Tensor | None
    ) -> ops.Groups:
        """Group the references of one tile, as :class:`Grouping` describes, on that back end."""
        raise NotImplementedError


def find_groups(
    grouping: Grouping, backend: Backend, guide: Tensor, tile: Tile, level: Tensor | None
) -> ops.Groups:
    """Run a grouping on ``backend``. One that defines ``__call__`` itself is called through that."""
    if (
        isinstance(grouping, BackendGrouping)
        and type(grouping).__call__ is BackendGrouping.__call__
    ):
        return grouping.match_with(backend, guide, tile, level)
    return grouping(guide, tile, level, backend.compiled)


@dataclass(frozen=True)
class Nearest(BackendGrouping):
    """The ``size`` patches within ``radius`` that are nearest in squared distance.

    Attributes:
        limit: If set, members must differ by less than this many noise variances per value.
        channels: If set, compare only this many leading channels.
    """

    size: int
    radius: int
    limit: float | None = None
    channels: int | None = None

    def match_with(
        self, backend: Backend, guide: Tensor, tile: Tile, level: Tensor | None
    ) -> ops.Groups:
        guide, limit = self.compared(guide, tile, level)
        return backend.match(guide, tile, self.size, self.radius, limit)

    def compared(
        self, guide: Tensor, tile: Tile, level: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The channels to compare, and the ``(B, G)`` limits on the squared distance, if any."""
        if self.channels is not None:
            guide = guide.narrow(1, 0, min(self.channels, guide.shape[1]))
        if self.limit is None:
            return guide, None
        total = self.limit * guide.shape[1] * tile.patch_size**2
        shape = (guide.shape[0], tile.groups // guide.shape[0])
        return guide, guide.new_full(shape, total) if level is None else total * level.square()
