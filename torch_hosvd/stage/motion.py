"""Which frames of a stack are a frame's neighbours, and where its parts have moved to in each."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.backends import Backend

SPAN = 9  # the frames that a group draws from, its own included
SHRINK = (
    3  # motion is sought in frames this many times smaller, whose noise is as many times weaker
)
BLOCK, STEP, SWEEP = 8, 4, 23  # there: a block's side, their distance, and the side of a search
PITCH = SHRINK * STEP
_INERTIA = 0.01  # the share that each pixel off the expected place adds to a block's distance


def neighbours(frames: range, length: int, device: torch.device) -> Tensor:
    """``(frames, SPAN or length)``: each frame, those after it, and those before it going back.

    Near the ends of the stack, the other side makes up the number.
    """
    own = torch.arange(frames.start, frames.stop, device=device).unsqueeze(1)
    slot = torch.arange(min(SPAN, length), device=device)
    later = (own - SPAN // 2).clamp(0, length - len(slot)) + len(slot) - 1 - own
    return own + torch.where(slot <= later, slot, later - slot)


@torch.no_grad()
def motion(guide: Tensor, backend: Backend) -> Tensor:
    """``(F, h, w, neighbours, 2)``: the rows and columns that a point moves by, every ``PITCH`` pixels.

    It is read from the leading channel of ``(F, C, H, W)``. Each search starts from the speed so far.
    """
    small = F.avg_pool2d(guide.narrow(1, 0, 1), min(SHRINK, *guide.shape[2:]), ceil_mode=True)
    small = F.pad(small, ((BLOCK + SWEEP) // 2,) * 4, "replicate")  # so that each search is centred
    (count, _, height, width), device = small.shape, guide.device
    sheet, frames = small.reshape(1, -1, width), neighbours(range(count), count, device)
    rows, columns = (
        torch.arange(SWEEP // 2, n - BLOCK - SWEEP // 2 + 1, STEP, device=device)
        for n in (height, width)
    )
    place = torch.stack(torch.meshgrid(rows, columns, indexing="ij"), 2).expand(count, -1, -1, -1)
    off = (torch.arange(SWEEP, device=device) - SWEEP // 2).to(small.dtype)
    penalty = 1 + _INERTIA * torch.hypot(off, off.view(1, -1, 1))

    def position(frame: Tensor, at: Tensor, side: int) -> Tensor:
        top, left = (
            (own - side // 2).clamp(0, length - BLOCK - side + 1)
            for own, length in zip(at.unbind(3), (height, width), strict=True)
        )
        return ((frame.view(-1, 1, 1) * height + top) * width + left).view(-1, 1)

    own, *others = frames.unbind(1)
    references, moves = position(own, place, 1).squeeze(1), [torch.zeros_like(place)]
    for other in others:
        apart = (other - own).abs().view(-1, 1, 1, 1)
        expected = (moves[-1] * apart / (apart - 1).clamp_min(1)).round().long() * (apart > 1)
        corners = position(other, place + expected, SWEEP)
        found = backend.match_windows(sheet, references, corners, BLOCK, penalty, 1)[0]
        found = found.view(place.shape[:3])
        moves.append(torch.stack([found // width % height, found % width], 3) - place)
    return SHRINK * torch.stack(moves[1:], 3)
