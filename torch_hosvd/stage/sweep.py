"""A stage's way over its tiles."""

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from torch_hosvd.backends.protocol import Backend, Crop, Filter
from torch_hosvd.ops import Groups
from torch_hosvd.stage.grouping import Grouping, searching_with
from torch_hosvd.tiling import Sums, Tile


@dataclass(frozen=True)
class Sweep:
    """What one call of a stage does in every tile.

    Attributes:
        whole: All the references.
        most: How many groups plain torch takes at once.
        context: ``(B, rows, columns, C, N)``, a learned rule's context at each reference.
    """

    whole: Tile
    most: int
    grouping: Grouping
    settings: Filter
    context: Tensor | None

    def run(
        self,
        backend: Backend,
        noisy: Tensor,
        pilot: Tensor | None,
        level: Tensor | None,
        kept: dict[tuple[int, ...], Groups] | None = None,
    ) -> Iterator[tuple[Tile, Sums]]:
        """Match and filter each tile. ``kept`` gets the groups, under each tile's :meth:`start`."""
        filter_groups = backend.filter(self.settings)

        def job(tile: Tile) -> Sums:
            guide = tile.sheet((noisy if pilot is None else pilot).detach())
            first = None if level is None else self._table(tile, level.detach()).select(2, 0)
            with searching_with(backend):
                groups = self.grouping(guide, tile, first, backend.compiled)
            if kept is not None:
                kept[self.start(tile)] = groups
            return filter_groups(self.crop(tile, groups, noisy, pilot, level))

        return backend.run(job, self.whole, self.most)

    def crop(
        self, tile: Tile, groups: Groups, noisy: Tensor, pilot: Tensor | None, level: Tensor | None
    ) -> Crop:
        """What the filter needs for one tile."""
        tables = (t if t is None else self._table(tile, t) for t in (level, self.context))
        return Crop(
            tile.sheet(noisy), None if pilot is None else tile.sheet(pilot), groups, *tables
        )

    def start(self, tile: Tile) -> tuple[int, ...]:
        """The image, row and column of the grid at which a tile starts."""
        row = self.whole.grid_rows.index(tile.grid_rows[0])
        return tile.images.start, row, self.whole.grid_columns.index(tile.grid_columns[0])

    def part(self, tile: Tile, table: Tensor) -> Tensor:
        """View a tile's references in a ``(B, rows, columns, ...)`` table."""
        extents = (tile.images, tile.grid_rows, tile.grid_columns)
        for dim, (first, extent) in enumerate(zip(self.start(tile), extents, strict=True)):
            table = table.narrow(dim, first, len(extent))
        return table

    def _table(self, tile: Tile, table: Tensor) -> Tensor:
        """A tile's :meth:`part` by image and group. A stack's sheet is one image."""
        part = self.part(tile, table).flatten(1, 2)
        return part if tile.span == 1 else part.flatten(0, 1).unsqueeze(0)
