"""Which frames of a stack are a frame's neighbours, and motion estimation by block matching."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.backends import Backend
from torch_hosvd.ops import WindowSearch

SPAN = 9  # the frames that a group draws from, including the reference's
DOWNSCALE = 3  # motion is estimated on reduced frames, whose noise is weaker by the same factor
BLOCK, STEP, SEARCH = 8, 4, 23  # in those frames: the blocks' side and spacing, a search's side
PITCH = DOWNSCALE * STEP  # the spacing of the motion vectors, in full-size pixels
# A block's distance grows by this fraction per pixel from its predicted place, so that flat areas, where
# all candidates are alike, keep their velocity.
DEVIATION_PENALTY = 0.01


def neighbours(frames: range, length: int, device: torch.device) -> Tensor:
    """``(frames, SPAN or length)``: each frame, those after it, and those before it going back.

    Near the ends of the stack, the other side makes up the number.
    """
    frame = torch.arange(frames.start, frames.stop, device=device).unsqueeze(1)
    slot = torch.arange(min(SPAN, length), device=device)
    later = (frame - SPAN // 2).clamp(0, length - len(slot)) + len(slot) - 1 - frame
    return frame + torch.where(slot <= later, slot, later - slot)


@torch.no_grad()
def estimate_motion(guide: Tensor, backend: Backend) -> Tensor:
    """``(F, h, w, neighbours, 2)``: the displacement in rows and columns, every ``PITCH`` pixels.

    It is estimated on the leading channel of ``(F, C, H, W)``. The search in each neighbour is centred
    on the place that a constant velocity predicts from the previous neighbour.
    """
    small = F.avg_pool2d(guide.narrow(1, 0, 1), min(DOWNSCALE, *guide.shape[2:]), ceil_mode=True)
    small = F.pad(small, ((BLOCK + SEARCH) // 2,) * 4, "replicate")  # centres every search
    (count, _, height, width), device = small.shape, guide.device
    sheet, frames = small.reshape(1, -1, width), neighbours(range(count), count, device)
    rows, columns = (
        torch.arange(SEARCH // 2, n - BLOCK - SEARCH // 2 + 1, STEP, device=device)
        for n in (height, width)
    )
    place = torch.stack(torch.meshgrid(rows, columns, indexing="ij"), 2).expand(count, -1, -1, -1)
    offsets = (torch.arange(SEARCH, device=device) - SEARCH // 2).to(small.dtype)
    penalty = 1 + DEVIATION_PENALTY * torch.hypot(offsets, offsets.view(1, -1, 1))

    def position(frame: Tensor, at: Tensor, side: int) -> Tensor:
        top, left = (
            (coordinate - side // 2).clamp(0, length - BLOCK - side + 1)
            for coordinate, length in zip(at.unbind(3), (height, width), strict=True)
        )
        return ((frame.view(-1, 1, 1) * height + top) * width + left).view(-1, 1)

    current, *others = frames.unbind(1)
    references, vectors = position(current, place, 1).squeeze(1), [torch.zeros_like(place)]
    for other in others:
        apart = (other - current).abs().view(-1, 1, 1, 1)
        predicted = (vectors[-1] * apart / (apart - 1).clamp_min(1)).round().long() * (apart > 1)
        corners = position(other, place + predicted, SEARCH)
        search = WindowSearch(sheet, references, corners, BLOCK, penalty, size=1)
        best = backend.match_windows(search)[0].view(place.shape[:3])
        vectors.append(torch.stack([best // width % height, best % width], 3) - place)
    return DOWNSCALE * torch.stack(vectors[1:], 3)
