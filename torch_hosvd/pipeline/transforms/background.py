"""The exact zeros around a masked object, or in a rotated image's corners, stay exactly zero.

Later tools find the mask by them. Among sparse counts, or where noise is clipped, zeros are data
instead: there, the values beside them stand alone and do not form a smooth outline.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.ops.checks import has_values, is_traced
from torch_hosvd.pipeline.frames import Frames, Prepared, Result

SEED = 5  # the side of a square of zeros that noise does not leave by chance
RAGGED = 0.1  # the share of the outline's pixels that may have six or more zeros for neighbours


def keep_zeros(frames: Frames) -> Prepared | None:
    """The transform, which changes only the result."""
    x = frames.pixels.detach()
    if x.shape[2] < SEED or x.shape[3] < SEED:
        return None
    may_return = not is_traced()  # a traced program cannot leave early
    if may_return and (not has_values(x) or x[:, 0].numel() - x[:, 0].count_nonzero() < SEED**2):
        return None
    zeros = (x == 0).all(1, keepdim=True)
    if may_return and zeros.count_nonzero() < SEED**2:
        return None
    seeds = F.avg_pool2d(zeros.float(), SEED, 1, SEED // 2) > 1 - 0.5 / SEED**2
    for dim in (2, 3):  # as many in a line, for the thin corners that a slight rotation leaves
        seeds = seeds | (_sum_over_runs(zeros, zeros, dim) >= SEED**2)
    if may_return and not seeds.any():
        return None
    background = seeds
    for dim in (2, 3, 2, 3):  # twice along each axis reaches round the corners of an outline
        background = _sum_over_runs(background, zeros, dim) > 0
    neighbours = 9 * ops.box(background.float(), 3) * ~zeros
    dims = (0, 1, 2, 3) if frames.stack_axis else (1, 2, 3)
    lone, outline = ((neighbours > count).sum(dims, keepdim=True) for count in (5.5, 0.5))
    background = background & (lone <= RAGGED * outline)

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        return Result(torch.where(background, frames.pixels, image), reports)

    return [frames], restore


def _sum_over_runs(marked: Tensor, zeros: Tensor, dim: int) -> Tensor:
    """For each of the zeros, how many marked ones its run along ``dim`` holds."""
    runs = (~zeros).long().cumsum(dim).clamp_max(zeros.shape[dim] - 1)
    return torch.zeros_like(runs).scatter_add(dim, runs, marked.long()).gather(dim, runs) * zeros
