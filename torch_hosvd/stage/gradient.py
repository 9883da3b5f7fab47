"""A whole stage as one node of autograd, for back ends whose kernels have their own backward pass."""

from typing import Any

import torch
from torch import Tensor

from torch_hosvd import tiling
from torch_hosvd.backends.protocol import Adjoint, Backend
from torch_hosvd.stage.sweep import Sweep
from torch_hosvd.tiling import Sums, Tile


class CompiledGradient(torch.autograd.Function):
    """Keeps the images and the matches. The backward pass finds the factors again.

    After the noisy images, the pilot and the level come the adjoint's parameters, and then the rule's
    own, which only second derivatives go through.
    """

    @staticmethod
    def forward(
        ctx: Any, sweep: Sweep, backend: Backend, adjoint: Adjoint, noisy: Tensor, *others: Any
    ) -> Tensor:
        pilot, level = (x if x is None else x.detach() for x in others[:2])
        ctx.sweep, ctx.backend, ctx.adjoint, ctx.groups = sweep, backend, adjoint, {}
        ctx.own = others[2 + len(adjoint.parameters) :]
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
        sweep, adjoint, everything = ctx.sweep, ctx.adjoint, any(ctx.needs_input_grad[5:])
        shared = grad.detach() / weight
        of_sums = Sums(shared, -(shared * change).sum(1, keepdim=True))

        def job(tile: Tile) -> tuple[Tensor | None, ...]:
            crop = sweep.crop(tile, ctx.groups[sweep.start(tile)], noisy, pilot, level)
            return adjoint.run(crop, Sums(*map(tile.sheet, of_sums)), everything)

        rest = (pilot, level, *adjoint.parameters)
        totals = [grad.clone(), *(x if x is None else torch.zeros_like(x) for x in rest)]
        for tile, parts in ctx.backend.run(job, sweep.whole, sweep.most):
            for index, (total, part) in enumerate(zip(totals, parts, strict=True)):
                if total is not None and part is not None:
                    own = (
                        tile.crop(total)
                        if index < 2
                        else sweep.part(tile, total)
                        if index == 2
                        else total
                    )
                    if index < 2:
                        part = tile.unfolded(part.reshape(tile.sheet(total).shape))
                    tiling.add_into(own, part.reshape(own.shape))
        return None, None, None, *totals, *[None] * len(ctx.own)


def _differentiable(ctx: Any, grad: Tensor) -> list[Tensor | None]:
    """The gradients with a graph of their own, from a repeat of the stage in plain torch."""
    # Views keep each derivative partial, though the pilot itself depends on the noisy images.
    views: list[Any] = [x if x is None else x.view_as(x) for x in ctx.saved_tensors[:3]]
    noisy, pilot, level = views
    result = tiling.aggregate(ctx.sweep.run(ctx.backend.fallback(), noisy, pilot, level), noisy)
    inputs: list[Any] = [noisy, pilot, level, *[None] * len(ctx.adjoint.parameters), *ctx.own]
    wanted = [x is not None and x.requires_grad for x in inputs]
    leaves = [x for x, needed in zip(inputs, wanted, strict=True) if needed]
    found = iter(
        torch.autograd.grad(
            result, leaves, grad, retain_graph=True, create_graph=True, allow_unused=True
        )
    )
    return [next(found) if needed else None for needed in wanted]
