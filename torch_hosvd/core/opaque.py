"""A whole denoiser as one node of ``torch.func``, whose tensors the kernels cannot read.

The transforms hand an ``autograd.Function`` ordinary tensors. Its backward pass runs the denoiser again,
under autograd, and ``vmap`` runs it once for each sample.
"""

import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

#: Maps tensors, any of which may be None, to a tuple of tensors.
Function = Callable[..., tuple[Tensor, ...]]
UNSUPPORTED = (
    "Only reverse-mode first derivatives pass through this call under torch.func. For forward-mode "
    'and higher ones, use backend="portable" on real 2-D images, with sigma and no other argument.'
)


def call(denoiser: nn.Module, method: Callable[..., Tensor], *inputs: Tensor | None) -> Tensor:
    """``method(denoiser, *inputs)``, under any of the transforms."""
    state = state_of(denoiser)
    denoiser = holding(denoiser, state, state)  # functional_call takes its tensors back too soon

    def run(*tensors: Any) -> tuple[Tensor, ...]:
        unwrapped = holding(denoiser, state, tensors[len(inputs) :])
        return (method(unwrapped, *tensors[: len(inputs)]),)

    return _Opaque.apply(run, True, *inputs, *state)[0]


def state_of(module: nn.Module) -> list[Tensor]:
    """A module's parameters and buffers."""
    return [*module.parameters(), *module.buffers()]


def holding(module: nn.Module, old: Sequence[Tensor], new: Sequence[Tensor]) -> Any:
    """A copy of a module, with ``new`` tensors in place of the ``old``. It shares all else."""
    replaced = {id(a): b for a, b in zip(old, new, strict=True)}
    copied = copy.copy(module)
    for kind in ("_parameters", "_buffers"):
        vars(copied)[kind] = {k: replaced.get(id(x), x) for k, x in vars(module)[kind].items()}
    vars(copied)["_modules"] = {
        name: None if child is None else holding(child, old, new)
        for name, child in module._modules.items()
    }
    return copied


def gradients(
    function: Function, wanted: Sequence[bool], grad: Tensor, *inputs: Tensor | None
) -> tuple[Tensor, ...]:
    """Run a function with one result, and take ``grad`` back to the ``wanted`` inputs."""
    with torch.enable_grad():
        detached = [
            x if x is None else x.detach().requires_grad_(needed)
            for x, needed in zip(inputs, wanted, strict=True)
        ]
        leaves = [x for x in detached if x is not None and x.requires_grad]
        return torch.autograd.grad(function(*detached), leaves, grad, materialize_grads=True)


class _Opaque(torch.autograd.Function):
    """Calls a function on ordinary tensors. A gradient is such a call too, but not ``differentiable``."""

    @staticmethod
    def forward(function: Function, differentiable: bool, *inputs: Any) -> tuple[Tensor, ...]:
        return function(*(x if x is None else x.detach() for x in inputs))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        ctx.function, ctx.differentiable, *tensors = inputs
        ctx.save_for_backward(*tensors)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        if not ctx.differentiable:
            raise NotImplementedError(UNSUPPORTED)
        backward = functools.partial(gradients, ctx.function, ctx.needs_input_grad[2:])
        results = iter(_Opaque.apply(backward, False, *grads, *ctx.saved_tensors))
        return tuple(next(results) if needed else None for needed in ctx.needs_input_grad)

    @staticmethod
    def jvp(ctx: Any, *tangents: Any) -> Any:
        raise NotImplementedError(UNSUPPORTED)

    @staticmethod
    def vmap(info: Any, dims: tuple[int | None, ...], *arguments: Any) -> tuple[Any, int]:
        def sample(index: int) -> list[Any]:
            pairs = zip(arguments, dims, strict=True)
            return [x if dim is None else x.select(dim, index) for x, dim in pairs]

        results = (_Opaque.apply(*sample(index)) for index in range(info.batch_size))
        return tuple(map(torch.stack, zip(*results, strict=True))), 0
