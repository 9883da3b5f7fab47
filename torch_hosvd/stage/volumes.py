"""A volume can be sliced three ways. The three results err differently, so their mean is cleaner."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_hosvd.ops.checks import has_values

LEAST_SIDE = 8
_SIDES = ((2, 1, 0, 3), (3, 1, 2, 0))  # each is its own inverse


def from_all_sides(
    run: Callable[..., Tensor],
    run_from_side: Callable[..., Tensor],
    noisy: Tensor,
    pilot: Tensor | None,
    level: Tensor | None,
    context: Tensor | None,
) -> Tensor:
    """Average a stage over the ways to slice ``(Z, C, H, W)``. Each run takes the tensors."""
    result = run(noisy, pilot, level, context)
    if min(len(noisy), *noisy.shape[2:]) < LEAST_SIDE or not (weight := _weight(result.detach())):
        return result
    for order in _SIDES:
        turned = [x if x is None else x.permute(order).contiguous() for x in (noisy, pilot, level)]
        told = None
        if context is not None:  # its cells span several of the new slices
            dim, length = order[0] + 1, noisy.shape[order[0]]
            cells = torch.arange(length, device=noisy.device) * context.shape[dim] // length
            told = context.transpose(0, dim).index_select(0, cells)
        result = result.add(run_from_side(*turned, told).permute(order), alpha=weight)
    return result / (1 + 2 * weight)


def _weight(estimate: Tensor) -> float:
    """What a view from the side is worth: less as slices lie further apart than pixels, then nothing."""
    if not has_values(estimate):
        return 1.0
    steps = (estimate[:, 0].diff(dim=dim).square().mean(2).cpu().double() for dim in range(3))
    between, down, across = (float(step.mean()) for step in steps)
    weight = round(1.25 * (down + across) / (between + 1e-20) - 0.15, 2)
    return min(weight, 1.0) if weight >= 0.1 else 0.0
