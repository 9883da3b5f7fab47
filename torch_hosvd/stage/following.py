"""Groups that draw their patches from neighbouring frames or slices too.

The frames lie one below the other on a *sheet* (see ``Tile.sheet``), so that a position names a frame
as well. All that comes after the matching treats the sheet as it would any image.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.ops.matching import MAX_DISTANCE
from torch_hosvd.stage.grouping import Nearest, matcher
from torch_hosvd.stage.motion import PITCH, neighbours
from torch_hosvd.tiling import Tile

SIDE = 5  # of the window of candidates in each other frame
OWN = (2, 5)  # such windows along each side of the search at home: in a volume, and in a clip
FURTHEST = 96  # the most pixels that motion is followed over
_HOME = 1.1  # the factor on distances within a frame: nearby patches share their pixels' noise


@dataclass(frozen=True)
class Following:
    """The size, limit and channels of ``nearest``, with candidates from the neighbouring frames.

    Attributes:
        moves: From :func:`motion`. Without it, the search is at the same place in each frame.
    """

    nearest: Nearest
    moves: Tensor | None

    @property
    def size(self) -> int:
        return self.nearest.size

    @property
    def radius(self) -> int:
        return OWN[0] * SIDE if self.moves is None else FURTHEST + SIDE

    def __call__(
        self, guide: Tensor, tile: Tile, level: Tensor | None, compiled: bool
    ) -> ops.Groups:
        guide, limit = self.nearest.compared(guide, tile, level)
        references, corners, side = self._windows(guide, tile)
        at_home = (
            torch.arange(corners.shape[1], device=guide.device) <= corners.shape[1] - tile.span
        )
        penalty = (1 + (_HOME - 1) * at_home.to(guide)).view(-1, 1, 1).expand(-1, side, side)
        positions, distances = matcher(guide, compiled).match_windows(
            guide[0], references, corners, tile.patch_size, penalty, min(self.size, penalty.numel())
        )
        # The reference comes first, even where other patches are just the same.
        references = references.unsqueeze(1)
        own = (positions == references).byte().argmax(1, keepdim=True)
        others = positions.scatter(1, own, positions.narrow(1, 0, 1))[:, 1:]
        bound = MAX_DISTANCE if limit is None else limit.view(-1, 1).clamp_max(MAX_DISTANCE)
        mask = distances[:, 1:] < bound
        others, mask = (F.pad(x, (0, self.size - 1 - x.shape[1])) for x in (others, mask))
        positions = torch.cat([references, torch.where(mask, others, references)], 1)
        return ops.Groups(positions.unsqueeze(0), F.pad(mask, (1, 0), value=True).unsqueeze(0))

    def _windows(self, sheet: Tensor, tile: Tile) -> tuple[Tensor, Tensor, int]:
        """The references' positions; their windows' corners, those at home first; and their side."""
        height, width = sheet.shape[2] // len(tile.frames), sheet.shape[3]
        places = [length - tile.patch_size + 1 for length in (height, width)]
        side, device = min(SIDE, *places), sheet.device
        frames = neighbours(tile.images, tile.length, device) - tile.frames.start
        home, away = (height * frames.view(len(frames), 1, 1, -1)).tensor_split([1], 3)
        y = ops.indices(tile.rows, sheet).view(1, -1, 1, 1)
        x = ops.indices(tile.columns, sheet).view(1, 1, -1, 1)

        def around(at: Tensor, room: int, count: int) -> Tensor:
            first = (at - count * side // 2).clamp(0, room - count * side)
            return first + side * torch.arange(count, device=device)

        tops, lefts = (
            around(at, n, min(OWN[self.moves is not None], n // side))
            for at, n in zip((y, x), places, strict=True)
        )
        near = ((home + tops).unsqueeze(4) * width + lefts.unsqueeze(3)).flatten(3)
        down, across = self._moves(tile) if self.moves is not None else (0, 0)
        far = (away + around(y + down, places[0], 1)) * width + around(x + across, places[1], 1)
        return ((home + y) * width + x).flatten(), torch.cat([near, far], 3).flatten(0, 2), side

    def _moves(self, tile: Tile) -> tuple[Tensor, ...]:
        assert self.moves is not None
        moves = self.moves.narrow(0, tile.images.start, len(tile.images))
        for dim, starts in ((1, tile.grid_rows), (2, tile.grid_columns)):
            centres = ((start + (tile.patch_size + PITCH) // 2) // PITCH for start in starts)
            cells = [min(centre, moves.shape[dim] - 1) for centre in centres]
            moves = moves.index_select(dim, ops.indices(cells, moves))
        return moves.clamp(-FURTHEST, FURTHEST).unbind(4)
