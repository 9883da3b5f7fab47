"""Linear filters that change slowly over the frame, by the short-time Fourier transform."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.ops.devices import precise
from torch_hosvd.ops.patches import mirror


def block_centres(start: int, length: int, side: int) -> range:
    """The centres, along one axis, of the blocks that cover ``length`` pixels from ``start``.

    Blocks of that side overlap by half, on a grid that is fixed to the frame.
    """
    hop = side // 2
    return range(start // hop * hop, start + length + hop, hop)


def filter_blocks(x: Tensor, gains: Tensor, corner: tuple[int, int] = (0, 0)) -> Tensor:
    """Filter ``(B, C, H, W)``, which lies at ``corner`` of a frame, with mirrored borders.

    ``gains`` are ``(B, C, rows, columns, side, side / 2 + 1)``: real factors for the ``rfft2`` of each of
    the blocks at :func:`block_centres`. If all are 1, ``x`` comes back.
    """
    side, size = gains.shape[-2], x.shape[2:]
    dtype, hop, x = x.dtype, side // 2, precise(x)
    top, left = (hop + start % hop for start in corner)
    height, width = (hop * (blocks + 1) for blocks in gains.shape[2:4])
    x = mirror(x, top, height - top - size[0], left, width - left - size[1], symmetric=True)
    taper = ((torch.arange(side, dtype=x.dtype, device=x.device) + 0.5) * (math.pi / side)).sin()
    window = taper * taper.unsqueeze(1)  # applied twice, and the squares of neighbours sum to 1
    spectra = torch.fft.rfft2(x.unfold(2, side, hop).unfold(3, side, hop) * window)
    blocks = torch.fft.irfft2(spectra * gains, (side, side)) * window
    upper, lower = blocks.chunk(2, 4)
    blocks = F.pad(upper, (0,) * 6 + (0, 1)) + F.pad(lower, (0,) * 6 + (1, 0))
    first, second = blocks.chunk(2, 5)
    blocks = F.pad(first, (0,) * 4 + (0, 1)) + F.pad(second, (0,) * 4 + (1, 0))
    x = blocks.transpose(3, 4).flatten(4).flatten(2, 3)
    return x.narrow(2, top, size[0]).narrow(3, left, size[1]).to(dtype)
