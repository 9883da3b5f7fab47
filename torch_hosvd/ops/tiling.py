"""Running a filter block by block, each with a halo, so that memory is bounded and no seam shows.

For the methods that do not fit the stage: those that filter single patches, or single pixels.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torch_hosvd.ops.patches import coverage, gather, reference_grid, scatter_add

CPU_FLOATS = 16 << 20  # the working memory of one block
GPU_FLOATS = 256 << 20


@dataclass(frozen=True)
class Block:
    """A rectangle of one global grid of reference patches, in some images of a batch.

    Attributes:
        index: Its part of a ``(B, grid rows, grid columns)`` table.
        pixels: Its part of ``(B, C, H, W)``, with the halo: its *crop*.
        rows: The rows at which its references start, within the crop.
        columns: Their columns.
        size: The side of a patch.
    """

    index: tuple[slice, ...]
    pixels: tuple[slice, ...]
    rows: list[int]
    columns: list[int]
    size: int

    def positions(self, crop: Tensor) -> Tensor:
        """The references' positions in the crop, ``(B, G, 1)``, row by row."""
        places = [row * crop.shape[3] + column for row in self.rows for column in self.columns]
        positions = torch.tensor(places, device="cpu").to(crop.device, non_blocking=True)
        return positions.view(1, -1, 1).expand(len(crop), -1, -1)

    def references(self, crop: Tensor) -> Tensor:
        """The reference patches, ``(B·G, C, p, p)``."""
        return gather(crop, self.positions(crop), self.size).squeeze(1)


def blocks(x: Tensor, size: int, stride: int, halo: int, floats: int) -> Iterator[Block]:
    """Cut the grid of ``size``-wide patches, each of which needs ``floats`` of working memory.

    An image is cut the same way whatever else is in the batch.
    """
    most = max(1, (CPU_FLOATS if x.is_cpu else GPU_FLOATS) // floats)

    def runs(length: int) -> list[tuple[slice, slice, list[int]]]:
        grid, found = reference_grid(length, size, stride), []
        step = math.ceil(len(grid) / math.ceil(len(grid) / math.isqrt(most)))
        for first in range(0, len(grid), step):
            starts = grid[first : first + step]
            reach = slice(max(starts[0] - halo, 0), starts[-1] + size + halo)
            found.append((slice(first, first + step), reach, [s - reach.start for s in starts]))
        return found

    down, across = runs(x.shape[2]), runs(x.shape[3])
    together = most // (len(down[0][2]) * len(across[0][2]))
    for first in range(0, len(x), together):
        images = slice(first, first + together)
        for i, top, rows in down:
            for j, left, columns in across:
                yield Block((images, i, j), (images, slice(None), top, left), rows, columns, size)


def filter_patches(
    change: Callable[..., Tensor],
    x: Tensor,
    *guides: Tensor,
    size: int,
    stride: int,
    floats: int,
    halo: int = 0,
    window: Tensor | None = None,
) -> Tensor:
    """Change every reference patch of ``(B, C, H, W)``, and average where they overlap.

    Args:
        change: Maps a block, its crop and those of the guides to what is to be added to its
            references, ``(B·G, C, p, p)``.
        x: The images.
        guides: Other images of the same size.
        size: The side of a patch.
        stride: The distance between references.
        floats: The working memory that one reference needs.
        halo: How far beyond its references ``change`` looks.
        window: The ``(p, p)`` weights that the changes already carry, if any.
    """
    height, width = x.shape[2:]
    x, *others = (at_least(image, size) for image in (x, *guides))
    window = x.new_ones(size, size) if window is None else window
    total, weight = torch.zeros_like(x), x.new_zeros(len(x), 1, *x.shape[2:])
    for block in blocks(x, size, stride, halo, floats):
        crop = x[block.pixels]
        patches = _run(change, block, crop, *(image[block.pixels] for image in others))
        positions = block.positions(crop)
        total[block.pixels].add_(scatter_add(patches.unsqueeze(1), positions, crop.shape))
        weight[block.pixels].add_(coverage(x.new_ones(len(patches)), positions, window, crop.shape))
    return (x + total / weight)[..., :height, :width]


def filter_pixels(job: Callable[[Tensor], Tensor], x: Tensor, *, halo: int, floats: int) -> Tensor:
    """Run ``job``, which trims ``halo`` pixels off each side, on images with mirrored borders.

    It needs ``floats`` of working memory per pixel, and may return any number of channels.
    """
    padded, result = mirror(x, halo, halo, halo, halo), None
    for block in blocks(padded, 2 * halo + 1, 1, 0, floats):
        part = _run(job, padded[block.pixels])
        if result is None:
            result = part.new_empty(len(x), part.shape[1], *x.shape[2:])
        images, rows, columns = block.index
        result[images, :, rows, columns].copy_(part)
    assert result is not None
    return result


def mirror(x: Tensor, top: int, bottom: int, left: int, right: int) -> Tensor:
    """Pad ``(B, C, H, W)`` with its mirror images, however small it is.

    Example:
        >>> mirror(torch.arange(3).view(1, 1, 1, 3), 0, 0, 1, 4).flatten()
        tensor([1, 0, 1, 2, 1, 0, 1, 2])
    """
    for dim, before, after in ((2, top, bottom), (3, left, right)):
        if before or after:
            period = max(2 * x.shape[dim] - 2, 1)
            index = torch.arange(-before, x.shape[dim] + after, device=x.device).remainder(period)
            x = x.index_select(dim, torch.minimum(index, period - index))
    return x


def at_least(x: Tensor, size: int) -> Tensor:
    """Mirror images until they hold a patch of that size."""
    return mirror(x, 0, max(size - x.shape[2], 0), 0, max(size - x.shape[3], 0))


def _run(job: Callable[..., Tensor], *arguments: object) -> Tensor:
    """Call ``job``. A backward pass repeats the call, and so holds one block's work at a time."""
    if any(isinstance(a, Tensor) and a.requires_grad for a in arguments):
        return checkpoint(job, *arguments, use_reentrant=False, preserve_rng_state=False)
    return job(*arguments)
