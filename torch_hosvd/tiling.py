"""Cutting one global grid of references into tiles, so that tiled results have no seams."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor


@dataclass(frozen=True)
class Tile:
    """A rectangle of references in some images of a batch, and the pixels their groups can reach.

    Attributes:
        images: The images of the batch.
        grid_rows: The rows at which its references start, in the whole image.
        grid_columns: Their columns.
        size: The whole image's height and width.
        patch_size: The side of a patch.
        halo: How far a group's members may lie from its reference.
    """

    images: range
    grid_rows: Sequence[int]
    grid_columns: Sequence[int]
    size: tuple[int, int]
    patch_size: int
    halo: int

    @property
    def rows(self) -> list[int]:
        """The references' rows within :meth:`crop`."""
        top = self._reach(self.grid_rows, self.size[0])[0]
        return [row - top for row in self.grid_rows]

    @property
    def columns(self) -> list[int]:
        """The references' columns within :meth:`crop`."""
        left = self._reach(self.grid_columns, self.size[1])[0]
        return [column - left for column in self.grid_columns]

    @property
    def groups(self) -> int:
        """How many references it has, in all its images."""
        return len(self.images) * len(self.grid_rows) * len(self.grid_columns)

    def crop(self, x: Tensor) -> Tensor:
        """View the tile's pixels in ``(B, C, H, W)``."""
        x = x.narrow(0, self.images.start, len(self.images))
        x = x.narrow(2, *self._reach(self.grid_rows, self.size[0]))
        return x.narrow(3, *self._reach(self.grid_columns, self.size[1]))

    def interior(self, crop: Tensor) -> Tensor:
        """View the pixels of a :meth:`crop` that the reference patches themselves span."""
        for dim, starts in ((2, self.rows), (3, self.columns)):
            end = min(starts[-1] + self.patch_size, crop.shape[dim])
            crop = crop.narrow(dim, starts[0], end - starts[0])
        return crop

    def split(self, most: int, multiple: int = 1) -> list["Tile"]:
        """Cut into nearly square tiles of at most ``most`` references each.

        Where there is a choice, tiles are a ``multiple`` of references wide. An image is cut the
        same way whatever else is in the batch.
        """
        square = max(math.isqrt(most), most // len(self.grid_rows))
        columns = _runs(self.grid_columns, square, multiple if square >= multiple else 1)
        rows = _runs(self.grid_rows, most // len(columns[0]))
        together = most // (len(rows[0]) * len(columns[0]))
        return [
            replace(self, images=self.images[i : i + together], grid_rows=r, grid_columns=c)
            for i in range(0, len(self.images), together)
            for r in rows
            for c in columns
        ]

    def _reach(self, starts: Sequence[int], length: int) -> tuple[int, int]:
        first = max(starts[0] - self.halo, 0)
        return first, min(starts[-1] + self.patch_size + self.halo, length) - first


def _runs(items: Sequence[int], most: int, multiple: int = 1) -> list[Sequence[int]]:
    """Cut into the fewest runs of at most ``most``, as evenly as ``multiple`` allows."""
    count = math.ceil(len(items) / (most // multiple * multiple))
    length = math.ceil(len(items) / count / multiple) * multiple
    return [items[first : first + length] for first in range(0, len(items), length)]
