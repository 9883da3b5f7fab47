"""Groupings for the shared stage that draw on the classes of :func:`classify`."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.stage import Grouping
from torch_hosvd.tiling import Tile


@dataclass(frozen=True)
class SameClass:
    """GKGLM: the ``size`` patches of the reference's class that lie nearest to it in the image.

    Attributes:
        labels: ``(B, 1, H, W)``, the class of the patch that starts at each pixel.
        radius: How far a member may lie. A group is smaller if its class is rare within that.
    """

    labels: Tensor
    size: int
    radius: int

    def __call__(
        self, guide: Tensor, tile: Tile, level: Tensor | None, compiled: bool
    ) -> ops.Groups:
        r, device = self.radius, guide.device
        labels = F.pad(tile.crop(self.labels), (r, r, r, r), value=-1)
        steps = torch.arange(-r, r + 1, device=device)
        moves = torch.cartesian_prod(steps, steps)
        moves = moves[moves.square().sum(1).argsort(stable=True)]  # nearest first
        starts = (torch.tensor(axis, device=device) for axis in (tile.rows, tile.columns))
        references = torch.cartesian_prod(*starts)

        def flat(places: Tensor, image: Tensor) -> Tensor:
            return places[..., 0] * image.shape[3] + places[..., 1]

        index = flat(references + r, labels).int().unsqueeze(1) + flat(moves, labels).int()
        seen = torch.stack([image.flatten().index_select(0, index.flatten()) for image in labels])
        seen = seen.view(-1, *index.shape)  # (B, G, moves)
        found = (seen == seen[..., :1]).cumsum(2, dtype=torch.int32)
        ranks = torch.arange(1, self.size + 1, device=device).to(found).repeat(*found.shape[:2], 1)
        mask = ranks <= found[..., -1:]
        chosen = torch.searchsorted(found, ranks) * mask
        return ops.Groups(flat(references, guide).unsqueeze(1) + flat(moves, guide)[chosen], mask)


@dataclass(frozen=True)
class ClassFirst:
    """The first ``size`` of another grouping's members, favouring those of the reference's class.

    Attributes:
        labels: As in :class:`SameClass`.
        candidates: A grouping of more than ``size`` members, the best first.
        handicap: How many places a candidate of another class falls back.
    """

    labels: Tensor
    size: int
    candidates: Grouping
    handicap: int

    @property
    def radius(self) -> int:
        """How far a member may lie from its reference, along each axis."""
        return self.candidates.radius

    def __call__(
        self, guide: Tensor, tile: Tile, level: Tensor | None, compiled: bool
    ) -> ops.Groups:
        positions, mask = self.candidates(guide, tile, level, compiled)
        labels = tile.crop(self.labels).flatten(1)
        seen = labels.gather(1, positions.flatten(1).long()).view(positions.shape)
        count = positions.shape[2]
        places = torch.arange(count, device=seen.device) + self.handicap * (seen != seen[..., :1])
        order = places.masked_fill(~mask, count + self.handicap).argsort(dim=2, stable=True)
        return ops.Groups(*(part.gather(2, order[..., : self.size]) for part in (positions, mask)))
