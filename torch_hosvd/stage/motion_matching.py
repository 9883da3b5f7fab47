"""Motion-compensated matching: groups that also draw patches from neighbouring frames or slices.

The frames lie one below the other in a single image (see ``Tile.sheet``), so that a position also
identifies a frame. Everything after the matching treats that sheet as an ordinary image.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.backends import Backend
from torch_hosvd.ops.matching import MAX_DISTANCE
from torch_hosvd.stage.grouping import BackendGrouping, Nearest
from torch_hosvd.stage.motion import PITCH, neighbours
from torch_hosvd.tiling import Tile

WINDOW = (
    5  # the side of the search window in each other frame, which only corrects the motion vector
)
# The reference's frame is searched in a square of such windows, with this many along each side.
VOLUME_WINDOWS, VIDEO_WINDOWS = 2, 5
MAX_MOTION = 96  # in pixels; it bounds the halo that each tile has to read
SAME_FRAME_PENALTY = 1.1  # on distances within a frame, where overlapping patches share their noise


@dataclass(frozen=True)
class MotionCompensated(BackendGrouping):
    """Nearest patches from the reference's frame, and from along its path through the neighbours.

    Attributes:
        nearest: Gives the group size, the limit on the distance and the channels to compare.
        vectors: From ``estimate_motion``. Without them, as in a volume, the motion is zero.
    """

    nearest: Nearest
    vectors: Tensor | None

    @property
    def size(self) -> int:
        return self.nearest.size

    @property
    def radius(self) -> int:
        return VOLUME_WINDOWS * WINDOW if self.vectors is None else MAX_MOTION + WINDOW

    def match_with(
        self, backend: Backend, guide: Tensor, tile: Tile, level: Tensor | None
    ) -> ops.Groups:
        guide, limit = self.nearest.compared(guide, tile, level)
        references, corners, side = self._windows(guide, tile)
        windows = corners.shape[1]
        same_frame = (torch.arange(windows, device=guide.device) <= windows - tile.span).to(guide)
        penalty = (1 + (SAME_FRAME_PENALTY - 1) * same_frame).view(-1, 1, 1).expand(-1, side, side)
        size = min(self.size, penalty.numel())
        search = ops.WindowSearch(guide[0], references, corners, tile.patch_size, penalty, size)
        positions, distances = backend.match_windows(search)
        # The reference must come first even among identical patches, so it swaps with the best match.
        references = references.unsqueeze(1)
        reference_rank = (positions == references).byte().argmax(1, keepdim=True)
        others = positions.scatter(1, reference_rank, positions.narrow(1, 0, 1))[:, 1:]
        bound = MAX_DISTANCE if limit is None else limit.view(-1, 1).clamp_max(MAX_DISTANCE)
        mask = distances[:, 1:] < bound
        others, mask = (F.pad(x, (0, self.size - 1 - x.shape[1])) for x in (others, mask))
        positions = torch.cat([references, torch.where(mask, others, references)], 1)
        return ops.Groups(positions.unsqueeze(0), F.pad(mask, (1, 0), value=True).unsqueeze(0))

    def _windows(self, sheet: Tensor, tile: Tile) -> tuple[Tensor, Tensor, int]:
        """The ``(G,)`` references, their ``(G, windows)`` corners, same frame first, and the side."""
        height, width = sheet.shape[2] // len(tile.frames), sheet.shape[3]
        rows, columns = (length - tile.patch_size + 1 for length in (height, width))
        side, device = min(WINDOW, rows, columns), sheet.device
        frames = neighbours(tile.images, tile.length, device) - tile.frames.start
        frame_top, other_tops = (height * frames.view(len(frames), 1, 1, -1)).tensor_split([1], 3)
        y = ops.indices(tile.rows, sheet).view(1, -1, 1, 1)
        x = ops.indices(tile.columns, sheet).view(1, 1, -1, 1)

        def starts(centre: Tensor, places: int, count: int) -> Tensor:
            """Where ``count`` adjacent windows around ``centre`` start, moved to fit in the frame."""
            count = min(count, places // side)
            first = (centre - count * side // 2).clamp(0, places - count * side)
            return first + side * torch.arange(count, device=device)

        count = VOLUME_WINDOWS if self.vectors is None else VIDEO_WINDOWS
        tops, lefts = frame_top + starts(y, rows, count), starts(x, columns, count)
        in_frame = (tops.unsqueeze(4) * width + lefts.unsqueeze(3)).flatten(3)
        dy, dx = (0, 0) if self.vectors is None else _at_references(self.vectors, tile)
        in_others = (other_tops + starts(y + dy, rows, 1)) * width + starts(x + dx, columns, 1)
        corners = torch.cat([in_frame, in_others], 3).flatten(0, 2)
        return ((frame_top + y) * width + x).flatten(), corners, side


def _at_references(vectors: Tensor, tile: Tile) -> tuple[Tensor, ...]:
    """The vertical and horizontal motion of each reference: ``(frames, rows, columns, neighbours)``."""
    vectors = vectors.narrow(0, tile.images.start, len(tile.images))
    for dim, starts in ((1, tile.grid_rows), (2, tile.grid_columns)):
        centres = ((start + (tile.patch_size + PITCH) // 2) // PITCH for start in starts)
        cells = [min(centre, vectors.shape[dim] - 1) for centre in centres]
        vectors = vectors.index_select(dim, ops.indices(cells, vectors))
    return vectors.clamp(-MAX_MOTION, MAX_MOTION).unbind(4)
