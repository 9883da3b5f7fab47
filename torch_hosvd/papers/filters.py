"""Shared parts of the methods that filter single patches or pixels, and not whole groups."""

import math
from collections.abc import Callable
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.ops.decomposition import MAX_MEAN
from torch_hosvd.stage import Nearest
from torch_hosvd.tiling import Sums, Tile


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
        change: Maps a tile, its crop and those of the guides to what is to be added to its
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
    x, *padded_guides = (ops.at_least(image, size) for image in (x, *guides))
    weights = x.new_ones(size, size) if window is None else window

    def job(tile: Tile) -> Sums:
        crop = tile.crop(x)
        patches = _call(change, tile, crop, *map(tile.crop, padded_guides))
        positions = _positions(tile, crop)
        return Sums(
            ops.scatter_add(patches.unsqueeze(1), positions, crop.shape),
            ops.coverage(x.new_ones(len(patches)), positions, weights, crop.shape),
        )

    tiles = small_tiles(Tile.of_patches(x, size, stride, halo), floats, x)
    return tiling.aggregate(tiling.in_turn(job, tiles), x)[..., :height, :width]


def filter_pixels(job: Callable[[Tensor], Tensor], x: Tensor, *, halo: int, floats: int) -> Tensor:
    """Run ``job``, which trims ``halo`` pixels off each side, on images with mirrored borders.

    It needs ``floats`` of working memory per pixel, and may return any number of channels.
    """
    padded = ops.mirror(x, halo, halo, halo, halo)
    size = padded.shape[2], padded.shape[3]

    def run(tile: Tile) -> Tensor:  # in the padded images, each pixel is the corner of its window
        return _call(job, replace(tile, size=size, patch_size=2 * halo + 1).crop(padded))

    results = tiling.in_turn(run, small_tiles(Tile.of_cells(x, 1), floats, x))
    first = next(results)
    return tiling.stitch(
        chain([first], results), x.new_empty(len(x), first[1].shape[1], *x.shape[2:])
    )


def small_tiles(whole: Tile, floats: int, x: Tensor) -> list[Tile]:
    """Tiles that fit a sixth of the memory budget, if each reference needs that many ``floats``."""
    return whole.split(max(1, tiling.budget(x) // (6 * 4 * floats)), stretch=False)


def references(tile: Tile, crop: Tensor) -> Tensor:
    """The reference patches in a tile's crop, ``(B·G, C, p, p)``."""
    return ops.gather(crop, _positions(tile, crop), tile.patch_size).squeeze(1)


def similar_patches(tile: Tile, crop: Tensor, grouping: Nearest) -> tuple[Tensor, Tensor]:
    """The ``(G, K, C, p, p)`` group tensor of a tile's references, without a gradient, and its mask."""
    groups = grouping(crop.detach(), tile, None, True)
    return gather_large(crop.detach(), groups, tile.patch_size), groups.mask.flatten(0, 1)


def excess_mean(patches: Tensor) -> Tensor:
    """What to take off ``(..., p, p)`` patches for float32 to resolve the detail beside their mean.

    The papers decompose patches with their mean. As in the stage, ``MAX_MEAN`` sigmas stay.
    """
    mean = patches.mean((-2, -1), keepdim=True)
    return mean - mean.clamp(-MAX_MEAN, MAX_MEAN)


def gather_large(x: Tensor, groups: ops.Groups, patch_size: int) -> Tensor:
    """``ops.gather`` by whole patches: faster where groups hold far more of them than ``x`` does."""
    patches = ops.patch_view(x, patch_size)  # (B, rows, columns, C, p, p)
    batch, rows, columns = patches.shape[:3]
    index = groups.positions - groups.positions // x.shape[3] * (patch_size - 1)
    index = index + (torch.arange(batch, device=x.device) * (rows * columns)).view(-1, 1, 1)
    chosen = patches.reshape(batch * rows * columns, -1).index_select(0, index.flatten())
    return chosen.view(-1, index.shape[-1], *patches.shape[3:])


def thresholding_change(patches: Tensor, guide: Tensor, solver: ops.Solver) -> Tensor:
    """What a hard threshold adds to ``(G, C, p, p)`` patches, in the row and column factors of a guide.

    The threshold is the universal one, ``σ√(2 ln p²)``. The guide is ``(G, ..., p, p)``, and carries no
    gradient.
    """
    threshold = math.sqrt(2 * math.log(patches.shape[-1] ** 2))
    rows, columns = (
        solver(ops.unfold(guide.detach(), mode), None).unsqueeze(1) for mode in (-2, -1)
    )
    core = rows.mT @ patches @ columns
    return rows @ (ops.hard_threshold(core, threshold) - core) @ columns.mT


def _positions(tile: Tile, crop: Tensor) -> Tensor:
    """The references' positions in the crop, ``(B, G, 1)``, row by row."""
    rows, columns = (torch.tensor(starts, device="cpu") for starts in (tile.rows, tile.columns))
    positions = ops.send(rows.unsqueeze(1) * crop.shape[3] + columns, crop.device)
    return positions.view(1, -1, 1).expand(len(crop), -1, -1)


def _call(job: Callable[..., Tensor], *arguments: object) -> Tensor:
    if any(isinstance(a, Tensor) and a.requires_grad for a in arguments):
        return tiling.recomputed(job, *arguments)
    return job(*arguments)
