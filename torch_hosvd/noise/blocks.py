"""The 8×8 DCT blocks that noise is measured in."""

import math

import torch
from torch import Tensor

from torch_hosvd import ops

SIDE = 8
STRIDE = 5  # odd, so that blocks meet a JPEG grid in every way
CROP = 128
MOST_PIXELS = 1 << 19
#: ``i + j`` for each of a block's 64 frequencies.
RING = (torch.arange(SIDE, device="cpu").unsqueeze(1) + torch.arange(SIDE, device="cpu")).flatten()


def sample(image: Tensor) -> Tensor:
    """``(C, H, W)`` as a batch of one, or a large image as a batch of evenly spread crops."""
    _, height, width = image.shape
    if height * width <= MOST_PIXELS:
        return image.unsqueeze(0)
    tall, wide = min(height, CROP), min(width, CROP)
    count = MOST_PIXELS // (tall * wide)
    rows = max(1, min(height // tall, count, round(math.sqrt(count * height / width))))
    columns = max(1, min(width // wide, count // rows))
    tops = torch.linspace(0, height - tall, rows, dtype=torch.float32, device="cpu").long().tolist()
    lefts = (
        torch.linspace(0, width - wide, columns, dtype=torch.float32, device="cpu").long().tolist()
    )
    return torch.stack([image[:, y : y + tall, x : x + wide] for y in tops for x in lefts])


def transform(x: Tensor) -> Tensor:
    """The orthonormal DCT of the blocks of ``(B, C, H, W)``: ``(B, rows, columns, C, 64)``."""
    cosines = ops.dct_basis(SIDE, x)
    return ops.patch_view(x, SIDE, STRIDE).flatten(4) @ torch.kron(cosines, cosines)
