"""Cut a grid into tiles, run a job on each, and put the results together.

The grid covers whole images and each tile reads a halo around its part, so results have no seams.
Overlapping patches are put together by :func:`aggregate`, and cells or pixels by :func:`stitch`.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_hosvd import ops, progress, threads
from torch_hosvd.ops.checks import is_real_cpu
from torch_hosvd.ops.derivatives import is_differentiated, is_transformed
from torch_hosvd.ops.devices import SOLVER_WORKSPACE, is_out_of_memory

T = TypeVar("T")

CPU_BUDGET = 384 << 20  # bytes of working memory for one tile
GPU_BUDGET = 2 << 30  # of which the eigensolver's workspace is a part
TILES_PER_THREAD = 8  # between synchronisations; more would balance better, but hold more results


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
        span: If the images are the frames of one stack, how many of them a group can draw from.
        length: The number of those frames.
    """

    images: range
    grid_rows: Sequence[int]
    grid_columns: Sequence[int]
    size: tuple[int, int]
    patch_size: int
    halo: int
    span: int = 1
    length: int = 0

    @classmethod
    def of_patches(
        cls, x: Tensor, patch_size: int, stride: int, halo: int = 0, shift: int = 0, span: int = 1
    ) -> Self:
        """All the reference patches of ``(B, C, H, W)``."""
        height, width = x.shape[2:]
        rows, columns = (ops.reference_grid(n, patch_size, stride, shift) for n in (height, width))
        span = min(span, len(x))
        return cls(range(len(x)), rows, columns, (height, width), patch_size, halo, span, len(x))

    @classmethod
    def of_cells(cls, x: Tensor, side: int, halo: int = 0) -> Self:
        """All of ``(B, C, H, W)`` as cells that do not overlap: tiles start at multiples of ``side``."""
        height, width = x.shape[2:]
        rows, columns = range(0, height, side), range(0, width, side)
        return cls(range(len(x)), rows, columns, (height, width), side, halo)

    @property
    def frames(self) -> range:
        """The images that :meth:`crop` holds: ``images``, and in a stack their neighbours too."""
        if self.span == 1:
            return self.images
        first, last = (
            min(max(image - self.span // 2, 0), self.length - self.span)
            for image in (self.images[0], self.images[-1])
        )
        return range(first, last + self.span)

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
    def corner(self) -> tuple[int, int]:
        """The row and column at which :meth:`crop` starts."""
        return self.grid_rows[0] - self.rows[0], self.grid_columns[0] - self.columns[0]

    @property
    def groups(self) -> int:
        """How many references it has, in all its images."""
        return len(self.images) * len(self.grid_rows) * len(self.grid_columns)

    def crop(self, x: Tensor) -> Tensor:
        """View the tile's pixels in ``(B, C, H, W)``."""
        x = x.narrow(0, self.frames.start, len(self.frames))
        x = x.narrow(2, *self._reach(self.grid_rows, self.size[0]))
        return x.narrow(3, *self._reach(self.grid_columns, self.size[1]))

    def sheet(self, x: Tensor) -> Tensor:
        """As :meth:`crop`, but with the frames of a stack one below the other, as a single image."""
        crop = self.crop(x)
        return crop if self.span == 1 else ops.sheet(crop)

    def unfolded(self, sheet: Tensor) -> Tensor:
        """View a :meth:`sheet` as a crop."""
        return sheet if self.span == 1 else ops.unfolded(sheet, len(self.frames))

    def interior(self, crop: Tensor) -> Tensor:
        """View the pixels of a :meth:`crop` that the reference patches themselves span."""
        for dim, starts in ((2, self.rows), (3, self.columns)):
            end = min(starts[-1] + self.patch_size, crop.shape[dim])
            crop = crop.narrow(dim, starts[0], end - starts[0])
        return crop

    def split(
        self, max_groups: int, multiple: int = 1, *, stretch: bool = True, deep: bool = False
    ) -> list["Tile"]:
        """Cut into nearly square tiles of at most ``max_groups`` references each, row by row.

        An image is cut the same way whatever else is in the batch.

        Args:
            multiple: Where there is a choice, tiles are a multiple of this many references wide.
            stretch: Whether the tiles of a narrow image grow longer, to reach ``max_groups``.
            deep: Whether a stack's tiles take as many whole frames as fit, in place of ``span``.
        """
        if self.span > 1:  # several frames' references share their neighbours' pixels
            fitting = max_groups * len(self.images) // self.groups if deep else 0
            frames = _runs(self.images, max(min(self.span, max_groups), fitting))
            parts = replace(self, images=range(1), span=1).split(max_groups // len(frames[0]))
            return [replace(part, images=run, span=self.span) for run in frames for part in parts]
        side = math.isqrt(max_groups)
        widest = max(side, max_groups // len(self.grid_rows)) if stretch else side
        columns = _runs(self.grid_columns, widest, multiple if widest >= multiple else 1)
        rows = _runs(self.grid_rows, max_groups // len(columns[0]) if stretch else side)
        together = max_groups // (len(rows[0]) * len(columns[0]))
        return [
            replace(self, images=self.images[i : i + together], grid_rows=r, grid_columns=c)
            for i in range(0, len(self.images), together)
            for r in rows
            for c in columns
        ]

    def _reach(self, starts: Sequence[int], length: int) -> tuple[int, int]:
        first = max(starts[0] - self.halo, 0)
        return first, min(starts[-1] + self.patch_size + self.halo, length) - first


class SymbolicTile(Tile):
    """All references of a batch whose lengths may be symbolic. Its grid is in tensors, and uncut."""

    @classmethod
    def of_patches(
        cls, x: Tensor, patch_size: int, stride: int, halo: int = 0, shift: int = 0, span: int = 1
    ) -> Self:
        first = -(-shift % stride)

        def grid(length: int) -> Any:
            last = length - patch_size
            count = (last - first + stride - 1) // stride + 1
            return (first + stride * torch.arange(count, device=x.device)).clamp(0, last)

        batch, _, height, width = x.shape
        return cls(range(0), grid(height), grid(width), (height, width), patch_size, halo, 1, batch)

    @property
    def rows(self) -> Any:
        return self.grid_rows

    @property
    def columns(self) -> Any:
        return self.grid_columns

    @property
    def groups(self) -> int:
        return self.length * self.rows.shape[0] * self.columns.shape[0]

    def crop(self, x: Tensor) -> Tensor:
        return x


class Sums(NamedTuple):
    """What one tile's patches add to its crop.

    Attributes:
        change: ``(B, C, H, W)``, the weighted sum of what is to be added to each pixel.
        weight: ``(B, 1, H, W)``, the sum of those weights.
    """

    change: Tensor
    weight: Tensor


def budget(x: Tensor) -> int:
    """The bytes of working memory that one tile may take on the device of ``x``."""
    return CPU_BUDGET if x.is_cpu else GPU_BUDGET - SOLVER_WORKSPACE


def in_turn(job: Callable[[Tile], T], tiles: Iterable[Tile]) -> Iterator[tuple[Tile, T]]:
    """Run ``job`` on each tile, and on tiles of half the size after each out-of-memory error."""
    max_groups = None
    for whole in progress.each(list(tiles)):
        waiting = deque([whole])
        while waiting:
            tile = waiting.popleft()
            if max_groups and tile.groups > max_groups:
                waiting.extendleft(reversed(tile.split(max_groups)))
                continue
            try:
                result = job(tile)
            except RuntimeError as error:
                if tile.groups == 1 or not is_out_of_memory(error):
                    raise
                max_groups = tile.groups // 2
                waiting.appendleft(tile)
            else:
                yield tile, result


def a_row_behind(job: Callable[[Tile], T], tiles: Iterable[Tile]) -> Iterator[tuple[Tile, T]]:
    """As :func:`in_turn`, but yield each row of tiles once the next has read its halo.

    The results may then be written over the job's input, which saves a copy of the images.
    """
    held: list[tuple[Tile, T]] = []
    for _, row in itertools.groupby(tiles, lambda tile: (tile.images, tile.grid_rows)):
        fresh = list(in_turn(job, row))
        yield from held
        held = fresh
    yield from held


def on_threads(job: Callable[[Tile], T], tiles: Sequence[Tile]) -> Iterator[tuple[Tile, T]]:
    """Run ``job`` on ``torch.get_num_threads()`` threads, and yield in the order of the tiles.

    The fixed order makes sums bit-identical for any thread count.
    """
    results: dict[int, T] = {}

    def work(indices: Iterator[int]) -> None:
        for index in indices:
            results[index] = job(tiles[index])

    count = torch.get_num_threads()
    batches = _runs(range(len(tiles)), TILES_PER_THREAD * count if count > 1 else 1)
    for batch in progress.each(batches):
        threads.share(work, batch)
        yield from ((tiles[index], results.pop(index)) for index in batch)


def recomputed(function: Callable[..., T], *arguments: object) -> T:
    """Call ``function``, and again in the backward pass, which then holds one tile at a time.

    ``torch.func`` does not allow that, and keeps all tiles.
    """
    allows_hooks = torch._C._autograd._saved_tensors_hooks_is_enabled  # type: ignore[attr-defined]
    if is_transformed() or not allows_hooks():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def total(results: Iterable[tuple[Tile, Sums]], x: Tensor) -> Sums:
    """Add the tiles' sums up over the images ``x``."""
    totals = Sums(x.new_zeros(x.shape), x.new_zeros(x.shape[0], 1, *x.shape[2:]))
    for tile, sums in results:
        for whole, part in zip(totals, sums, strict=True):
            add_into(tile.crop(whole), tile.unfolded(part))
    return totals


def aggregate(results: Iterable[tuple[Tile, Sums]], x: Tensor) -> Tensor:
    """Add to each pixel of ``x`` the weighted mean of the changes that the tiles have for it."""
    change, weight = total(results, x)
    return change.div_(weight).add_(x)


def add_into(whole: Tensor, part: Tensor) -> None:
    """Add in place. numpy does it where possible, as torch's threads would compete with the kernels."""
    if is_real_cpu(part) and not (is_differentiated(part) or is_differentiated(whole)):
        with np.errstate(all="ignore"):  # as silent about overflow as torch is
            whole.numpy()[...] += part.numpy()
    else:
        whole.add_(part)


def stitch(results: Iterable[tuple[Tile, Tensor]], out: Tensor) -> Tensor:
    """Fill ``out`` from results that are shaped like their tiles' crops, leaving out the halos."""
    for tile, part in results:
        tile.interior(tile.crop(out)).copy_(tile.interior(part))
    return out


def _runs(items: Sequence[int], max_length: int, multiple: int = 1) -> list[Any]:
    """Cut into the fewest runs of at most ``max_length``, as evenly as ``multiple`` allows."""
    count = math.ceil(len(items) / (max_length // multiple * multiple))
    length = math.ceil(len(items) / count / multiple) * multiple
    return [items[first : first + length] for first in range(0, len(items), length)]
