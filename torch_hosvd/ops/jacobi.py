"""Eigenvectors of small symmetric matrices, by a fixed number of matrix products.

Jacobi's method turns two vectors at a time, by the angle ``θ`` with ``tan 2θ = 2·bᵢⱼ / (bⱼⱼ − bᵢᵢ)``,
where ``B = Vᵀ A V``. Here all pairs turn at once: the angles form a skew-symmetric matrix ``K``, and
``V ← V·exp(K)``. That converges quadratically too, and takes a tenth of the operations in a graph.
"""

import math

import torch
from torch import Tensor

from torch_hosvd.ops.devices import product

# The bound on the spectral norm of K. Up to here, one Newton–Schulz step repairs what cutting the
# exponential's series short does to orthogonality.
MAX_ANGLE = 1.2
# Times √(side − 1), and twice that in float64. On photographs, more would change the PSNR by under
# 0.01 dB.
ITERATIONS = 2.8
TIE = 1e-30  # takes the place of a gap of zero


def jacobi_factor(unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
    """As :func:`eigh_factor`, without LAPACK and without a look at the values."""
    size = unfolding.shape[-2]
    gram = unfolding.reshape(-1, *unfolding.shape[-2:])
    gram = product(gram, gram.mT)
    index = torch.arange(size, device=gram.device)
    identity = (index == index.unsqueeze(1)).to(gram.dtype)
    gram = gram / (gram * identity).sum((1, 2), keepdim=True).clamp_min(1e-18)
    ties = (index >= index.unsqueeze(1)).to(gram.dtype) * (2 * TIE) - TIE
    half, three_halves = identity * 0.5, identity * 1.5
    # Start from the reflection whose first vector is constant, as a group's strongest nearly is.
    real = (
        torch.ones_like(gram[:, :1]) if mask is None else mask.reshape(-1, 1, size).to(gram.dtype)
    )
    normal = real * real.sum(2, keepdim=True).rsqrt() + identity[0]
    vectors = identity - normal.transpose(1, 2) * normal / normal[:, :, :1]

    def orthogonalised(x: Tensor) -> Tensor:
        return x.bmm(three_halves.baddbmm(x.transpose(1, 2), x, alpha=-0.5))

    for _ in range(round(ITERATIONS * math.sqrt(size - 1)) * gram.element_size() // 4):
        rotated = vectors.transpose(1, 2).bmm(gram.bmm(vectors))
        halves = (rotated * half).sum(1, keepdim=True)
        gaps = halves - halves.transpose(1, 2) + ties
        angles = (rotated / gaps).tanh()  # near 2θ, and cheaper than atan
        skew = angles - angles.transpose(1, 2)  # 4K, before it is bounded
        square = skew.bmm(skew)
        # The Frobenius norm of the square bounds the square of the spectral norm.
        bound = torch.linalg.vector_norm(square, dim=(1, 2), keepdim=True) / MAX_ANGLE**2
        bound = bound.clamp_min(4**2)
        vectors = orthogonalised(vectors.bmm(identity + skew / bound.sqrt() + square / (2 * bound)))
    vectors = orthogonalised(vectors)
    values = (vectors * gram.bmm(vectors)).sum(1)
    if mask is not None:
        values = torch.where(mask.reshape(-1, size), values, -1.0)
    order = values.topk(size).indices.unsqueeze(1).expand_as(vectors)
    return vectors.gather(2, order).view(*unfolding.shape[:-1], size)
