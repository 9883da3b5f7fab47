"""Ways to choose the members of each reference's group."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.tiling import Tile

# A grouping is told only whether it may use kernels, and on CPU tensors these may be OpenCL's.
_RUNNING: ContextVar[backends.Backend | None] = ContextVar("backend", default=None)


@contextmanager
def searching_with(backend: backends.Backend) -> Iterator[None]:
    """Have the groupings that this thread calls use a stage's own back end."""
    token = _RUNNING.set(backend if backend.compiled else None)
    try:
        yield
    finally:
        _RUNNING.reset(token)


def matcher(guide: Tensor, compiled: bool) -> backends.Backend:
    """The back end that a grouping searches with."""
    if not compiled:
        return backends.choose(guide, "eigh")
    return _RUNNING.get() or backends.choose(guide)


class Grouping(Protocol):
    """What the stage needs from a way of grouping."""

    @property
    def size(self) -> int:
        """``K``, the most members of a group."""

    @property
    def radius(self) -> int:
        """How far a member may lie from its reference, along each axis."""

    def __call__(
        self, guide: Tensor, tile: Tile, level: Tensor | None, compiled: bool
    ) -> ops.Groups:
        """Group the references of one tile. On the fused path several threads call this at once.

        Args:
            guide: The tile's crop of the pilot, or of the noisy image if there is none.
                Positions are counted within it.
            tile: Where the references lie.
            level: ``(B, G)``, the level at each reference, unless it is 1 everywhere.
            compiled: Whether the compiled kernels of the guide's device may be used.
        """


@dataclass(frozen=True)
class Nearest:
    """The ``size`` patches within ``radius`` that are nearest in squared distance.

    Attributes:
        limit: If set, members must differ by less than this many noise variances per value.
        channels: If set, compare only this many leading channels.
    """

    size: int
    radius: int
    limit: float | None = None
    channels: int | None = None

    def __call__(
        self, guide: Tensor, tile: Tile, level: Tensor | None, compiled: bool
    ) -> ops.Groups:
        guide, limit = self.compared(guide, tile, level)
        return matcher(guide, compiled).match(guide, tile, self.size, self.radius, limit)

    def compared(
        self, guide: Tensor, tile: Tile, level: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The channels to compare, and each reference's limit on the distance."""
        if self.channels is not None:
            guide = guide.narrow(1, 0, min(self.channels, guide.shape[1]))
        if self.limit is None:
            return guide, None
        total = self.limit * guide.shape[1] * tile.patch_size**2
        shape = (len(guide), tile.groups // len(guide))
        return guide, guide.new_full(shape, total) if level is None else total * level.square()
