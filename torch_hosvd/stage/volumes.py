"""Filtering a volume along each of its three axes. The errors differ, so the mean is cleaner."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hosvd.ops.checks import has_values
from torch_hosvd.stage.sweep import Inputs

MIN_SIDE = 8  # the largest default patch; thinner side views would be mostly padding
_SIDE_VIEWS = ((2, 1, 0, 3), (3, 1, 2, 0))  # swap Z with Y or with X, so each is its own inverse


def from_all_sides(
    run: Callable[[Inputs], Tensor], run_from_side: Callable[[Inputs], Tensor], inputs: Inputs
) -> Tensor:
    """Average a stage over the three ways to slice ``(Z, C, H, W)``."""
    result, noisy = run(inputs), inputs.noisy
    thinnest = min(len(noisy), *noisy.shape[2:])
    if thinnest < MIN_SIDE or not (weight := _side_weight(result.detach())):
        return result
    for order in _SIDE_VIEWS:
        pilot, level = (x if x is None else x.permute(order).contiguous() for x in inputs[1:3])
        if (conditioning := inputs.conditioning) is not None:  # each cell spans several new slices
            dim, length = order[0] + 1, noisy.shape[order[0]]
            cells = torch.arange(length, device=noisy.device) * conditioning.shape[dim] // length
            conditioning = conditioning.transpose(0, dim).index_select(0, cells)
        view = Inputs(noisy.permute(order).contiguous(), pilot, level, conditioning)
        result = result.add(run_from_side(view).permute(order), alpha=weight)
    return result / (1 + 2 * weight)


def _side_weight(estimate: Tensor) -> float:
    """The weight of a side view, which falls as the slices lie further apart than the pixels.

    The spacing is judged from mean squared differences of neighbours. The line is empirical: it gives
    1 for isotropic voxels, and below 0.1 a view would add too little to be worth its time.
    """
    if not has_values(estimate):
        return 1.0
    steps = (estimate[:, 0].diff(dim=dim).square().mean(2).cpu().double() for dim in range(3))
    between, down, across = (float(step.mean()) for step in steps)
    weight = round(1.25 * (down + across) / (between + 1e-20) - 0.15, 2)
    return min(weight, 1.0) if weight >= 0.1 else 0.0
