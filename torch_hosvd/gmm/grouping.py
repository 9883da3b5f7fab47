"""Groupings for the shared stage that draw on the classes of :func:`classify`."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.backends import Backend
from torch_hosvd.stage.grouping import BackendGrouping, Grouping, find_groups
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
        offsets = torch.cartesian_prod(steps, steps)
        offsets = offsets[offsets.square().sum(1).argsort(stable=True)]  # nearest first
        starts = (torch.tensor(axis, device=device) for axis in (tile.rows, tile.columns))
        references = torch.cartesian_prod(*starts)

        def flat(places: Tensor, image: Tensor) -> Tensor:
            return places[..., 0] * image.shape[3] + places[..., 1]

        index = flat(references + r, labels).int().unsqueeze(1) + flat(offsets, labels).int()
        by_image = [image.flatten().index_select(0, index.flatten()) for image in labels]
        classes = torch.stack(by_image).view(-1, *index.shape)  # (B, G, offsets)
        counts = (classes == classes[..., :1]).cumsum(2, dtype=torch.int32)
        ranks = (
            torch.arange(1, self.size + 1, device=device).to(counts).repeat(*counts.shape[:2], 1)
        )
        mask = ranks <= counts[..., -1:]
        chosen = torch.searchsorted(counts, ranks) * mask
        return ops.Groups(flat(references, guide).unsqueeze(1) + flat(offsets, guide)[chosen], mask)


@dataclass(frozen=True)
class ClassFirst(BackendGrouping):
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

    def match_with(
        self, backend: Backend, guide: Tensor, tile: Tile, level: Tensor | None
    ) -> ops.Groups:
        positions, mask = find_groups(self.candidates, backend, guide, tile, level)
        labels = tile.crop(self.labels).flatten(1)
        classes = labels.gather(1, positions.flatten(1).long()).view(positions.shape)
        count = positions.shape[2]
        places = torch.arange(count, device=classes.device) + self.handicap * (
            classes != classes[..., :1]
        )
        order = places.masked_fill(~mask, count + self.handicap).argsort(dim=2, stable=True)
        return ops.Groups(*(part.gather(2, order[..., : self.size]) for part in (positions, mask)))
