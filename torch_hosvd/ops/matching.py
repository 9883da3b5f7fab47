"""Finding each reference's nearest patches, by batched distance matrices."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd.ops.devices import product, send
from torch_hosvd.ops.patches import gather, patch_view

BLOCK = 6  # references along each side of a block that shares one distance matrix
# A patch at this squared distance or more, or at a distance of NaN, is never a member. It is far
# beyond any image in units of sigma, and leaves float32 room for larger values that mean "too far".
MAX_DISTANCE = 1e29


class Groups(NamedTuple):
    """``G`` groups in each of ``B`` images, padded to ``K`` members.

    Attributes:
        positions: ``(B, G, K)`` integers, the reference first. Padding repeats the reference.
        mask: ``(B, G, K)`` booleans, true for real members. These come before the padding.
    """

    positions: Tensor
    mask: Tensor


@torch.no_grad()
def match(
    guide: Tensor,
    rows: Sequence[int],
    columns: Sequence[int],
    patch_size: int,
    group_size: int,
    radius: int,
    limit: Tensor | None = None,
) -> Groups:
    """Group every reference of a grid with its nearest patches, by rising squared distance.

    Args:
        guide: ``(B, C, H, W)``, the images to compare.
        rows: The rising rows at which references start.
        columns: Their columns. Groups are numbered row by row.
        patch_size: The side of a patch.
        group_size: ``K``, the largest number of members in a group.
        radius: How far a member may lie from its reference, along each axis.
        limit: ``(B, G)``; a member's squared distance must be below this.
    """
    batch, _, height, width = guide.shape
    reference_y, candidate_y = _blocks(rows, height - patch_size + 1, radius, guide.device)
    reference_x, candidate_x = _blocks(columns, width - patch_size + 1, radius, guide.device)
    # Most GPUs are very slow in float64, and Apple's have none.
    patches = patch_view(guide.double() if guide.is_cpu else guide, patch_size)
    references = _block_patches(patches, reference_y, reference_x)  # (B, Y, X, n, C·p·p)
    candidates = _block_patches(patches, candidate_y, candidate_x)  # (B, Y, X, N, C·p·p)
    distances = _distances(references, candidates, guide.shape[1])

    dy = (candidate_y.unsqueeze(1) - reference_y.unsqueeze(2)).abs()
    dx = (candidate_x.unsqueeze(1) - reference_x.unsqueeze(2)).abs()
    offset = torch.maximum(
        dy.view(-1, 1, dy.shape[1], 1, dy.shape[2], 1).int(),
        dx.view(1, -1, 1, dx.shape[1], 1, dx.shape[2]).int(),
    ).view(distances.shape[1:])
    # topk breaks ties in any order, and must not drop the reference.
    distances = distances.masked_fill_(offset > radius, torch.inf).masked_fill_(offset == 0, -1.0)
    nearest, choice = distances.topk(min(group_size, distances.shape[-1]), largest=False)
    places = candidate_y.view(len(candidate_y), 1, -1, 1) * width + candidate_x.view(
        1, len(candidate_x), 1, -1
    )
    positions = places.flatten(2).unsqueeze(2).expand(distances.shape).gather(-1, choice)

    def by_reference(blocked: Tensor) -> Tensor:
        grid = (
            blocked.unflatten(3, (reference_y.shape[1], -1))
            .transpose(2, 3)
            .flatten(3, 4)
            .flatten(1, 2)
        )
        grid = grid.narrow(1, 0, len(rows)).narrow(2, 0, len(columns))
        return grid.reshape(batch, -1, blocked.shape[-1])

    nearest, positions = by_reference(nearest), by_reference(positions)
    # The reference, at -1, is below any bound: a limit that is negative or NaN becomes zero.
    bound = MAX_DISTANCE**0.5
    mask = nearest < (bound if limit is None else limit.sqrt().nan_to_num(0, bound).unsqueeze(-1))
    missing = (0, group_size - mask.shape[-1])
    mask, positions = (torch.nn.functional.pad(part, missing) for part in (mask, positions))
    return Groups(torch.where(mask, positions, positions.narrow(-1, 0, 1)), mask)


class WindowSearch(NamedTuple):
    """A search for each reference's nearest patches, within windows that are given for each.

    Attributes:
        guide: ``(C, H, W)``, the image to compare.
        references: ``(G,)`` positions.
        corners: ``(G, F)``, the position of the first candidate of each window. A window is a square
            of candidates that all lie within the image.
        patch_size: The side of a patch.
        penalty: ``(F, side, side)``, a factor on each candidate's squared distance. It settles ties
            too, as 0.001 is first added to the distance.
        size: How many to keep; no more than there are candidates.
    """

    guide: Tensor
    references: Tensor
    corners: Tensor
    patch_size: int
    penalty: Tensor
    size: int


@torch.no_grad()
def match_windows(search: WindowSearch) -> tuple[Tensor, Tensor]:
    """``(G, size)`` positions and distances, nearest first.

    Candidates whose distance overflows or is NaN come last, and not below ``MAX_DISTANCE``.
    """
    guide, references, corners, patch_size, penalty, count = search
    side, width = penalty.shape[-1], guide.shape[2]
    guide = guide.unsqueeze(0).contiguous()
    patches = gather(guide, references.view(1, -1, 1), patch_size).unsqueeze(3)
    windows = gather(guide, corners.unsqueeze(0), side + patch_size - 1)  # (G, F, C, q, q)
    rows = windows.unfold(4, patch_size, 1).transpose(3, 4)  # (G, F, C, side, q, p)
    distances = [
        (rows.narrow(4, y, patch_size) - patches).square_().sum((2, 4, 5)) for y in range(side)
    ]
    keys = (torch.stack(distances, 2) + 1e-3) * penalty
    nearest, choice = keys.flatten(1).topk(count, largest=False)
    place = choice % side**2
    return corners.gather(1, choice // side**2) + place // side * width + place % side, nearest


def _distances(references: Tensor, candidates: Tensor, channels: int) -> Tensor:
    """``(..., n, N)`` Euclidean distances in float32, between ``(..., n or N, C·p·p)`` patches."""
    if references.dtype == torch.float64:
        return torch.cdist(references, candidates, compute_mode="use_mm_for_euclid_dist").float()
    # |a|² + |b|² − 2ab cancels badly in float32, so the channels' means are compared separately.
    a, b = (x.unflatten(-1, (channels, -1)) for x in (references, candidates))
    means, area = [x.mean(-1, keepdim=True) for x in (a, b)], a.shape[-1]
    a, b = ((x - mean).flatten(-2) for x, mean in zip((a, b), means, strict=True))
    squares = product(-2 * a, b.mT).add_(a.square().sum(-1, keepdim=True))
    squares.add_(b.square().sum(-1).unsqueeze(-2))
    for mean_a, mean_b in zip(*(mean.unbind(-2) for mean in means), strict=True):
        apart = mean_a - mean_b.mT
        squares.addcmul_(apart, apart, value=area)
    return squares.clamp_min_(0).sqrt_()


def _blocks(
    starts: Sequence[int], places: int, radius: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """Along one axis: each block's references, and a run of places that holds their matches."""
    size = min(BLOCK, len(starts))
    padded = [*starts, *[starts[-1]] * (-len(starts) % size)]
    blocks = [padded[first : first + size] for first in range(0, len(padded), size)]
    span = min(max(block[-1] - block[0] for block in blocks) + 2 * radius + 1, places)
    references = send(torch.tensor(blocks, device="cpu"), device)
    first = (references.narrow(1, 0, 1) - radius).clamp(0, places - span)
    return references, first + torch.arange(span, device=device)


def _block_patches(patches: Tensor, y: Tensor, x: Tensor) -> Tensor:
    """Pick ``(B, Y, X, n·m, C·p·p)`` from a patch view, at rows ``(Y, n)`` and columns ``(X, m)``."""
    index = [None, y.view(len(y), 1, -1, 1), x.view(1, len(x), 1, -1)]
    return torch.ops.aten.index(patches, index).flatten(5).flatten(3, 4)
