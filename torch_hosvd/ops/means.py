"""Local means of ``(B, C, H, W)``.

On the CPU, sums of whole rows are several times faster than ``avg_pool2d``. Elsewhere it is the number
of calls that counts.
"""

from functools import reduce

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.ops.checks import is_real_cpu


def halved(x: Tensor) -> Tensor:
    """Means of 2×2 pixels, for even sides."""
    if not is_real_cpu(x):
        return F.avg_pool2d(x, 2)
    for dim in (2, 3):
        x = torch.add(*x.unflatten(dim, (-1, 2)).unbind(dim + 1))
    return x / 4


def block_means(x: Tensor, side: int) -> Tensor:
    """Means of squares that tile the image. Those at its far edges may be cut short."""
    height, width = x.shape[2:]
    if not is_real_cpu(x) or side == 1 or height < side:
        return F.avg_pool2d(x, side, ceil_mode=True)
    if rest := height % side:
        return torch.cat([block_means(part, side) for part in x.split([height - rest, rest], 2)], 2)
    if side == 2 and width % 2 == 0:
        return halved(x)
    first, second, *others = x.unflatten(2, (-1, side)).unbind(3)
    rows = reduce(Tensor.add_, others, first + second)
    return F.avg_pool2d(rows, (1, side), ceil_mode=True) / side


def box(x: Tensor, side: int, border: str = "replicate") -> Tensor:
    """The mean of the square of an odd side around each pixel."""
    x = F.pad(x, (side // 2,) * 4, border)
    if not is_real_cpu(x):
        return F.avg_pool2d(x, side, 1)
    for dim in (2, 3):
        first, *rest = (x.narrow(dim, start, x.shape[dim] - side + 1) for start in range(side))
        x = reduce(Tensor.add_, rest[1:], first + rest[0])
    return x.div_(side**2)
