"""Running a stage over its tiles."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torch_hosvd.backends import Backend
from torch_hosvd.backends.protocol import Crop, Filter
from torch_hosvd.ops import Groups
from torch_hosvd.stage.grouping import Grouping, find_groups
from torch_hosvd.tiling import Sums, Tile


class Inputs(NamedTuple):
    """The tensors of one call of a stage: see ``Stage.__call__``."""

    noisy: Tensor
    pilot: Tensor | None
    level: Tensor | None
    conditioning: Tensor | None


@dataclass(frozen=True)
class Sweep:
    """What one call of a stage does in every tile.

    Attributes:
        whole: All the references.
        max_groups: How many groups plain torch can take at once within the memory budget.
        conditioning: ``(B, rows, columns, C, N)``, a learned rule's conditioning at each reference.
    """

    whole: Tile
    max_groups: int
    grouping: Grouping
    settings: Filter
    conditioning: Tensor | None

    def run(
        self,
        backend: Backend,
        noisy: Tensor,
        pilot: Tensor | None,
        level: Tensor | None,
        group_cache: dict[tuple[int, ...], Groups] | None = None,
    ) -> Iterator[tuple[Tile, Sums]]:
        """Match and filter each tile. ``group_cache`` keeps the groups, by each tile's :meth:`start`."""
        filter_groups = backend.filter(self.settings)

        def job(tile: Tile) -> Sums:
            guide = tile.sheet((noisy if pilot is None else pilot).detach())
            leading_level = (
                None if level is None else self._table(tile, level.detach()).select(2, 0)
            )
            groups = find_groups(self.grouping, backend, guide, tile, leading_level)
            if group_cache is not None:
                group_cache[self.start(tile)] = groups
            return filter_groups(self.crop(tile, groups, noisy, pilot, level))

        return backend.run(job, self.whole, self.max_groups)

    def crop(
        self, tile: Tile, groups: Groups, noisy: Tensor, pilot: Tensor | None, level: Tensor | None
    ) -> Crop:
        """What the filter needs for one tile."""
        tables = (t if t is None else self._table(tile, t) for t in (level, self.conditioning))
        return Crop(
            tile.sheet(noisy), None if pilot is None else tile.sheet(pilot), groups, *tables
        )

    def start(self, tile: Tile) -> tuple[int, ...]:
        """The image, row and column of the grid at which a tile starts."""
        row = self.whole.grid_rows.index(tile.grid_rows[0])
        return tile.images.start, row, self.whole.grid_columns.index(tile.grid_columns[0])

    def part(self, tile: Tile, table: Tensor) -> Tensor:
        """View a tile's references in a ``(B, rows, columns, ...)`` table."""
        if tile is self.whole:
            return table
        extents = (tile.images, tile.grid_rows, tile.grid_columns)
        for dim, (first, extent) in enumerate(zip(self.start(tile), extents, strict=True)):
            table = table.narrow(dim, first, len(extent))
        return table

    def _table(self, tile: Tile, table: Tensor) -> Tensor:
        """A tile's :meth:`part` as ``(B, G, ...)``. The frames of a stack count as one image."""
        part = self.part(tile, table).flatten(1, 2)
        return part if tile.span == 1 else part.flatten(0, 1).unsqueeze(0)
