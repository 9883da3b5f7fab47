"""The twin of :func:`torch_hosvd.ops.convolution.convolve` in float32, with its backward pass."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosvd import threads
from torch_hosvd.backends.cpu import layers
from torch_hosvd.backends.cpu.layers import PAIR, ROWS, PackedEpilogue, Scratch, Sizes
from torch_hosvd.backends.cpu.simd import LANES, buffer, floats
from torch_hosvd.backends.cpu.winograd import PATCH, PLANES, TILE
from torch_hosvd.ops.convolution import PLAIN, Epilogue

BLOCK = 4 * ROWS  # tiles at a time, whose planes about fill the L2 cache
GRADIENT_BLOCK = 32 * ROWS  # larger, since each block costs a call to torch
JOB = 1 << 22  # multiplications in one job of a thread: enough to hide Python's overhead

_NONE = np.zeros(0, np.float32)
_plane_size = layers.plane_size.py_func


def supports(x: Tensor, weight: Tensor, stride: int) -> bool:
    """Whether the kernels implement this convolution."""
    known = (weight.shape[-1], stride) in ((1, 1), (2, 2), (3, 1))
    return known and x.dtype == torch.float32 and x.shape[2] % stride == x.shape[3] % stride == 0


def convolve(x: Tensor, weight: Tensor, bias: Tensor | None, epilogue: Epilogue = PLAIN) -> Tensor:
    """The result, with its features last in memory and no gradient."""
    in_vectors = len(weight) % (2 * LANES if epilogue.pixel_shuffle else LANES) == 0
    if in_vectors and not (epilogue.pixel_shuffle and weight.shape[-1] == 3):
        return _run(x, weight, bias, epilogue)
    return epilogue.apply(_run(x, weight, bias, PLAIN))


def _run(x: Tensor, weight: Tensor, bias: Tensor | None, epilogue: Epilogue) -> Tensor:
    s, upscale = _sizes(x, weight, BLOCK), 2 if epilogue.pixel_shuffle else 1
    height, width = x.shape[2:] if s.side == 3 else (s.down * upscale, s.across * upscale)
    shape, padded = (len(x), len(weight) // upscale**2, height, width), s.outputs // upscale**2
    assert all(y is None or y.shape == shape for y in (epilogue.skip, epilogue.gate))
    offsets = np.zeros((TILE, s.outputs), np.float32)
    offsets[:, : len(weight)] = 0 if bias is None else bias.detach().numpy()
    images, weights = _flat(x), _packed_weights(weight, s)
    skip, gate = _flat(epilogue.skip), _flat(epilogue.gate)
    slope = np.float32(epilogue.activation)
    packed = PackedEpilogue(offsets.ravel(), epilogue.pixel_shuffle, skip, slope, gate)
    # Memory that is in use already is much faster to write than new.
    out = skip if len(skip) else gate if len(gate) else floats(len(x) * height * width * padded)
    tiles, count = len(x) * s.down * s.across, _round_up(JOB // len(weights) + 1, BLOCK)

    def work(starts: Iterator[int]) -> None:
        scratch = _scratch(s)
        for start in starts:
            layers.convolve(
                images, weights, s, packed, out, scratch, start, min(start + count, tiles)
            )

    threads.share(work, range(0, tiles, count))
    # Not a view, which autograd would forbid an epilogue to overwrite.
    strides = height * width * padded, 1, width * padded, padded
    return x.new_empty(0).set_(torch.from_numpy(out).untyped_storage(), 0, shape, strides)


def _packed_weights(weight: Tensor, s: Sizes) -> np.ndarray:
    planes, terms = (PLANES, s.inputs) if s.side == 3 else (1, s.depth)
    out = floats(planes * _plane_size(terms, s.breadth))
    work = floats(9 * s.inputs * PAIR), floats(PLANES * LANES)
    layers.pack_weights(weight.detach().flatten(2).contiguous().numpy(), s, out, *work)
    return out


class Differentiable(torch.autograd.Function):
    """A 3×3 convolution. Second derivatives go through torch's own."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
        ctx.save_for_backward(x, weight)
        return convolve(x, weight, bias)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        (x, weight), wanted = ctx.saved_tensors, ctx.needs_input_grad
        if torch.is_grad_enabled():
            settings = [len(weight)], [1, 1], [1, 1], [1, 1], False, [0, 0], 1, wanted
            return torch.ops.aten.convolution_backward(gradient, x, weight, *settings)
        gradient = gradient.contiguous(memory_format=torch.channels_last)
        return (
            convolve(gradient, weight.transpose(0, 1).flip(2, 3), None) if wanted[0] else None,
            _weight_gradient(x, weight, gradient) if wanted[1] else None,
            gradient.permute(0, 2, 3, 1).sum((0, 1, 2)) if wanted[2] else None,
        )


def _weight_gradient(x: Tensor, weight: Tensor, gradient: Tensor) -> Tensor:
    """In each plane, the weights' gradient is a product of the images and the results' gradient."""
    s = _sizes(x, weight, GRADIENT_BLOCK)._replace(outputs=len(weight))
    scratch, tiles, images = _scratch(s), len(x) * s.down * s.across, (_flat(x), _flat(gradient))
    total = x.new_zeros(PLANES, s.inputs, _round_up(s.outputs, LANES))
    for start in range(0, tiles, s.block):
        count = min(s.block, tiles - start)
        layers.to_planes(*images, s, (start, start + count), scratch)
        before, after = (
            torch.from_numpy(planes).as_strided(
                (PLANES, count, n), (_plane_size(s.block, row), row, 1)
            )
            for planes, row, n in zip(scratch, (s.depth, s.breadth), total.shape[1:], strict=False)
        )
        total.baddbmm_(before.mT, after)
    out = x.new_empty(3, 3, *total.shape[1:])
    layers.to_filters(total.view(-1).numpy(), total[0].numel(), out.view(-1).numpy(), scratch.work)
    return out.permute(3, 2, 0, 1)[: s.outputs].contiguous()


def _sizes(x: Tensor, weight: Tensor, block: int) -> Sizes:
    (height, width), (outputs, inputs, side) = x.shape[2:], weight.shape[:3]
    down, across = (-(-n // TILE) if side == 3 else n // side for n in (height, width))
    depth = _round_up(inputs, LANES) if side == 3 else side**2 * inputs
    tiling = down, across, depth, _round_up(outputs, PAIR), block
    return Sizes(height, width, inputs, _round_up(outputs, LANES), side, *tiling)


def _scratch(s: Sizes) -> Scratch:
    """The planes start as zeros, since denormal garbage in their unused rows would slow the product."""
    planes = PLANES if s.side == 3 else 1
    before, after = (planes * _plane_size(s.block, n) + LANES for n in (s.depth, s.breadth))
    pixels = buffer(PATCH**2 * max(s.inputs, s.outputs) // LANES + 2)
    return Scratch(buffer(before // LANES), floats(after), pixels, floats(PLANES * LANES))


def _round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def _flat(x: Tensor | None) -> np.ndarray:
    return _NONE if x is None else x.detach().permute(0, 2, 3, 1).contiguous().view(-1).numpy()
