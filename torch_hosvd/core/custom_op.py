"""A whole denoiser as one custom op, which is how ``torch.compile`` and ``torch.export`` see it.

Tracing would unroll the loop over tiles for every image size, and cannot enter the CPU kernels. The
op takes the denoiser's tensors and its *recipe*, the constructor call as text, from which any process
can rebuild it. Its backward pass runs the denoiser again, under autograd.
"""

import ast
import functools
from importlib import import_module
from typing import Any

import torch
from torch import Tensor, nn

from torch_hosvd.core import opaque
from torch_hosvd.ops import subclasses

PLAIN = (bool, int, float, str, tuple)
TAGS = (torch.Tag.cudagraph_unsafe,)  # the ops wait for the device, which a CUDA graph cannot


def call(denoiser: Any, x: Tensor, sigma: Tensor | None) -> Tensor:
    """Denoise a batch in a way that tracers can record."""
    _refuse_onnx()
    recipe = _recipe(denoiser)
    if recipe is None:  # it holds someone else's object
        return torch.compiler.disable(denoiser._eager)(x, sigma)
    return _denoise(x, sigma, opaque.state_of(denoiser), recipe)


def _refuse_onnx() -> None:
    if torch.onnx.is_in_onnx_export():
        raise NotImplementedError(
            "ONNX has no operator for this denoiser. Make it a LearnedHOSVD or HOSVD with "
            'backend="portable", call it with a sigma, and export it with dynamo=True.'
        )


def _recipe(value: Any) -> str | None:
    if value is None or isinstance(value, PLAIN):
        return f"{value!r}"
    if not (hasattr(value, "_arguments") and type(value).__module__.startswith("torch_hosvd.")):
        return None
    arguments = []
    for name in (*value._arguments, *value._recipe_extras):
        if hasattr(value, name):
            text = _recipe(getattr(value, name))
            if text is None:
                return None
            arguments.append(f"{name}={text}")
    return f"{type(value).__name__}({', '.join(arguments)})"


@functools.lru_cache(maxsize=16)
def _build(recipe: str) -> Any:
    def evaluate(node: ast.expr) -> Any:
        if not isinstance(node, ast.Call):
            return ast.literal_eval(node)
        method = getattr(import_module("torch_hosvd"), ast.unparse(node.func))
        return method._from_recipe(**{str(k.arg): evaluate(k.value) for k in node.keywords})

    return evaluate(ast.parse(recipe, mode="eval").body)


def _rebuild(recipe: str, state: list[Tensor]) -> Any:
    """The recipe's denoiser, holding ``state`` in place of its own tensors."""
    template: nn.Module = _build(recipe)
    return opaque.holding(template, opaque.state_of(template), state)


@torch.library.custom_op("torch_hosvd::denoise", mutates_args=(), tags=TAGS)
def _denoise(x: Tensor, sigma: Tensor | None, state: list[Tensor], recipe: str) -> Tensor:
    with torch.no_grad():
        return _rebuild(recipe, state)._eager(*map(subclasses.plain, (x, sigma))).contiguous()


@torch.library.custom_op("torch_hosvd::denoise_backward", mutates_args=(), tags=TAGS)
def _gradients(
    grad: Tensor,
    x: Tensor,
    sigma: Tensor | None,
    state: list[Tensor],
    recipe: str,
    wanted: list[bool],
) -> list[Tensor]:
    def run(x: Tensor, sigma: Tensor | None, *state: Tensor) -> tuple[Tensor]:
        return (_rebuild(recipe, list(state))._eager(x, sigma),)

    keys = torch._C.DispatchKey  # the dispatcher has switched autograd off around this op
    with (
        torch._C._SetExcludeDispatchKeyGuard(keys.AutogradFunctionality, False),
        torch._C._SetExcludeDispatchKeyGuard(keys.ADInplaceOrView, False),
    ):
        gradients = opaque.gradients(run, wanted, *map(subclasses.plain, (grad, x, sigma)), *state)
    return [tensor.clone(memory_format=torch.contiguous_format) for tensor in gradients]


@_denoise.register_fake
def _(x: Tensor, sigma: Tensor | None, state: list[Tensor], recipe: str) -> Tensor:
    _refuse_onnx()  # a program that was exported earlier comes by here
    return x.new_empty(x.shape)


@_gradients.register_fake
def _(grad: Tensor, x: Tensor, sigma: Any, state: list, recipe: str, wanted: list) -> list[Tensor]:
    inputs = zip((x, sigma, *state), wanted, strict=True)
    return [t.new_empty(t.shape) for t, needed in inputs if needed and t is not None]


def _remember(ctx: Any, inputs: tuple, output: Tensor) -> None:
    x, sigma, state, ctx.recipe = inputs
    ctx.wanted = [t is not None and t.requires_grad for t in (x, sigma, *state)]
    ctx.save_for_backward(x, sigma, *state)


def _backward(ctx: Any, grad: Tensor) -> tuple:
    x, sigma, *state = ctx.saved_tensors
    gradients = iter(_gradients(grad, x, sigma, state, ctx.recipe, ctx.wanted))
    for_x, for_sigma, *for_state = (next(gradients) if needed else None for needed in ctx.wanted)
    return for_x, for_sigma, for_state, None


_denoise.register_autograd(_backward, setup_context=_remember)
