"""A whole stage as one node of autograd, for back ends whose kernels have a backward pass."""

from typing import Any

import torch
from torch import Tensor

from torch_hosvd import tiling
from torch_hosvd.backends import Backend
from torch_hosvd.backends.protocol import Adjoint
from torch_hosvd.stage.sweep import Sweep
from torch_hosvd.tiling import Sums, Tile


class CompiledGradient(torch.autograd.Function):
    """Saves the images and the matches. The backward pass computes the factors again.

    ``others`` are the pilot, the level, the adjoint's packed parameters, and then the rule's original
    parameters, which only second derivatives go through.
    """

    @staticmethod
    def forward(
        ctx: Any, sweep: Sweep, backend: Backend, adjoint: Adjoint, noisy: Tensor, *others: Any
    ) -> Tensor:
        pilot, level = (x if x is None else x.detach() for x in others[:2])
        ctx.sweep, ctx.backend, ctx.adjoint, ctx.groups = sweep, backend, adjoint, {}
        ctx.rule_parameters = others[2 + len(adjoint.parameters) :]
        change, weight = tiling.total(
            sweep.run(backend, noisy.detach(), pilot, level, ctx.groups), noisy
        )
        ctx.save_for_backward(noisy, *others[:2], change.div_(weight), weight)
        return noisy + change

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            return None, None, None, *_differentiable(ctx, grad)
        saved: list[Any] = [x if x is None else x.detach() for x in ctx.saved_tensors]
        noisy, pilot, level, change, weight = saved
        sweep, adjoint, beyond_pixels = ctx.sweep, ctx.adjoint, any(ctx.needs_input_grad[5:])
        # The result is noisy + (sum of changes) / (sum of weights), and change is that quotient.
        grad_change = grad.detach() / weight
        grad_sums = Sums(grad_change, -(grad_change * change).sum(1, keepdim=True))

        def job(tile: Tile) -> tuple[Tensor | None, ...]:
            crop = sweep.crop(tile, ctx.groups[sweep.start(tile)], noisy, pilot, level)
            return adjoint.run(crop, Sums(*map(tile.sheet, grad_sums)), beyond_pixels)

        rest = (pilot, level, *adjoint.parameters)
        totals = [grad.clone(), *(x if x is None else torch.zeros_like(x) for x in rest)]
        for tile, parts in ctx.backend.run(job, sweep.whole, sweep.max_groups):
            for index, (total, part) in enumerate(zip(totals, parts, strict=True)):
                if total is None or part is None:
                    continue
                if index < 2:  # the noisy images and the pilot
                    tiling.add_into(tile.crop(total), tile.unfolded(part))
                else:  # the level at each reference, and then the parameters
                    target = sweep.part(tile, total) if index == 2 else total
                    tiling.add_into(target, part.reshape(target.shape))
        return None, None, None, *totals, *[None] * len(ctx.rule_parameters)


def _differentiable(ctx: Any, grad: Tensor) -> list[Tensor | None]:
    """Gradients that can be differentiated again, from a rerun of the stage in plain torch."""
    # Views keep each derivative partial, though the pilot itself depends on the noisy images.
    views: list[Any] = [x if x is None else x.view_as(x) for x in ctx.saved_tensors[:3]]
    noisy, pilot, level = views
    result = tiling.aggregate(ctx.sweep.run(ctx.backend.fallback(), noisy, pilot, level), noisy)
    inputs: list[Any] = [
        noisy,
        pilot,
        level,
        *[None] * len(ctx.adjoint.parameters),
        *ctx.rule_parameters,
    ]
    wanted = [x is not None and x.requires_grad for x in inputs]
    leaves = [x for x, needed in zip(inputs, wanted, strict=True) if needed]
    gradients = iter(
        torch.autograd.grad(
            result, leaves, grad, retain_graph=True, create_graph=True, allow_unused=True
        )
    )
    return [next(gradients) if needed else None for needed in wanted]
