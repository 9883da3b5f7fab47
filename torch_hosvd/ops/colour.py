"""Orthonormal rotations of the channels. They keep white noise white."""

import math

import torch
from torch import Tensor

from torch_hosvd.ops.checks import is_real_cpu
from torch_hosvd.ops.decomposition import Solver, eigh_factor, with_gradient
from torch_hosvd.ops.devices import widest_dtype


def rotate_channels(x: Tensor, basis: Tensor) -> Tensor:
    """Express ``(B, C, H, W)`` in the columns of a ``(B, C, C)`` or ``(C, C)`` basis.

    Pass ``basis.mT`` to rotate back.
    """
    if x.shape[1] == 1:
        return x
    if not is_real_cpu(x) or x.dtype == torch.float64:
        return torch.bmm(basis.mT.expand(x.shape[0], -1, -1), x.flatten(2)).view(x.shape)
    # The last bits of a matrix product on the CPU depend on the number of threads.
    rows, planes = basis[..., None, None].unbind(-4), x.split(1, dim=1)
    result = rows[0] * planes[0]
    for row, plane in zip(rows[1:], planes[1:], strict=True):
        result += row * plane
    return result


def dct_basis(size: int, like: Tensor) -> Tensor:
    """The orthonormal DCT-II of that size, one frequency in each column."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    cosines = torch.cos((index.unsqueeze(1) + 0.5) * index * (math.pi / size))
    return cosines / torch.linalg.vector_norm(cosines, dim=0)


def opponent_basis(x: Tensor) -> Tensor:
    """``R + G + B``, ``R − B`` and ``R − 2G + B``; for any number of channels, the DCT across them."""
    return dct_basis(x.shape[1], x)


def principal_basis(x: Tensor, *, lag: int = 0, solver: Solver = eigh_factor) -> Tensor:
    """Each image's principal colour axes, ``(B, C, C)``, strongest first.

    Args:
        x: ``(B, C, H, W)``. A large image is sampled on a grid.
        lag: If not zero, take the axes of the differences between pixels this far apart: those of
            the image's detail and not of its broad areas.
        solver: What finds the axes.
    """
    batch, channels, height, width = x.shape
    if channels == 1:
        return x.new_ones(batch, 1, 1)
    # 256² samples determine a small covariance. An image whose size is symbolic gives all it has.
    step = max(1, math.isqrt(height * width // 65536)) if isinstance(height * width, int) else 1
    # In float64, so that the order of the sums, which depends on the thread count, has no effect.
    dtype = widest_dtype(x)

    def sample(top: int, left: int, bottom: int, right: int) -> Tensor:
        part = x.narrow(2, top, height - top - bottom).narrow(3, left, width - left - right)
        return (
            (part if step == 1 else part.unfold(2, 1, step).unfold(3, 1, step)).flatten(2).to(dtype)
        )

    if lag and height > lag and width > lag:
        down = sample(lag, 0, 0, 0) - sample(0, 0, lag, 0)
        pixels = torch.cat([down, sample(0, lag, 0, 0) - sample(0, 0, 0, lag)], dim=-1)
    else:
        pixels = sample(0, 0, 0, 0)
        pixels = pixels - pixels.mean(-1, keepdim=True)
    basis = with_gradient(solver(pixels.detach(), None), pixels)
    # An eigenvector's sign is arbitrary. Unequal weights also fix it for axes that sum to zero.
    weights = torch.linspace(2, 1, channels, dtype=dtype, device=x.device).square().unsqueeze(1)
    return torch.where((basis * weights).sum(1, keepdim=True) < 0, -basis, basis).to(x.dtype)
