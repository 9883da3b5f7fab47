"""The higher-order SVD, batched."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torch_hosvd.ops.derivatives import is_differentiated
from torch_hosvd.ops.devices import eigh, for_solver, full_precision, product

# Takes unfoldings (*batch, I, J) and an optional row mask (*batch, I) to factors (*batch, I, I).
Solver = Callable[[Tensor, Tensor | None], Tensor]
# The largest mean, in units of sigma, beside which a float32 Gram matrix still resolves the detail.
MAX_MEAN = 32.0


def hosvd(x: Tensor, modes: Sequence[int]) -> tuple[Tensor, list[Tensor]]:
    """Take the higher-order SVD of ``x`` along ``modes``, batched over its other dimensions.

    Gradients flow through core and factors, and stay finite at repeated singular values.

    Args:
        x: A real floating tensor on any device.
        modes: The dimensions to decompose; negative ones count from the end.

    Returns:
        The all-orthogonal core, shaped like ``x``, and one orthonormal factor per mode. For a mode
        of size ``I`` that is ``(*other dimensions, I, I)``, in columns by falling singular value.

    Example:
        >>> x = torch.randn(100, 4, 5, 6)
        >>> core, (u, v, w) = hosvd(x, modes=(1, 2, 3))
        >>> rebuilt = torch.einsum("gabc,gia,gjb,gkc->gijk", core, u, v, w)
        >>> torch.allclose(rebuilt, x, atol=1e-4)
        True
    """
    if not isinstance(x, Tensor) or not x.is_floating_point():
        kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
        raise TypeError(f"x must be a real floating tensor, not {kind}. Convert it first.")
    dims = [mode % x.ndim for mode in modes if -x.ndim <= mode < x.ndim]
    if not dims or len(set(dims)) != len(modes):
        raise ValueError(
            f"modes={tuple(modes)} must name one or more different dimensions of x, "
            f"which has shape {tuple(x.shape)}."
        )
    batch_ndim = x.ndim - len(dims)
    inner = list(range(batch_ndim, x.ndim))
    with full_precision(x):
        tensor = x.movedim(dims, inner).to(torch.promote_types(x.dtype, torch.float32))
        factors = [_factor(unfold(tensor, mode, batch_ndim), None, svd_factor) for mode in inner]
        for mode, factor in zip(inner, factors, strict=True):
            tensor = mode_product(tensor, factor.mT, mode)
    return tensor.movedim(inner, dims).to(x.dtype), [factor.to(x.dtype) for factor in factors]


def unfold(tensor: Tensor, mode: int, batch_ndim: int = 1) -> Tensor:
    """Lay one mode down the rows: ``(*batch, ..., I, ...)`` becomes ``(*batch, I, rest)``."""
    return tensor.movedim(mode, batch_ndim).unsqueeze(-1).flatten(batch_ndim + 1)


def mode_product(tensor: Tensor, matrix: Tensor, mode: int) -> Tensor:
    """Multiply one mode of a tensor, of size ``I``, by ``(*batch, J, I)`` matrices."""
    batch_ndim = matrix.ndim - 2
    rest = tensor.movedim(mode, batch_ndim).shape[batch_ndim + 1 :]
    result = product(matrix, unfold(tensor, mode, batch_ndim))
    return result.reshape(*matrix.shape[:-1], *rest).movedim(batch_ndim, mode)


def group_factors(
    tensor: Tensor, mask: Tensor, solver: Solver, priors: Sequence[Tensor] | None = None
) -> list[Tensor]:
    """The factors of ``(G, K, C, p, p)`` group tensors, one per mode.

    Padding must be zero. Its directions come last in the first factor and mix with no others, so
    that a padded group has the same core as the unpadded one, followed by zeros.

    ``priors`` holds a few more columns for each mode's unfolding. They decide the factor where the
    group itself shows no more than noise.
    """
    factors = []
    for mode in range(1, 5):
        unfolding = unfold(tensor, mode)
        if priors is not None:
            columns = priors[mode - 1].expand(tensor.shape[0], -1, -1)
            columns = columns * mask.unsqueeze(-1) if mode == 1 else columns
            unfolding = torch.cat([unfolding, columns], dim=-1)
        factors.append(_factor(unfolding, mask if mode == 1 else None, solver))
    return factors


def project(tensor: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """The core of ``(G, K, C, p, p)`` group tensors in their four factors."""
    return invert(tensor, [factor.mT for factor in factors])


def invert(core: Tensor, factors: Sequence[Tensor]) -> Tensor:
    """The group tensors that have this core: the inverse of :func:`project`."""
    result = core
    for factor in factors:  # each product moves its mode from the front to the back
        result = product(result.reshape(core.shape[0], factor.shape[-1], -1).mT, factor.mT)
    return result.reshape(core.shape)


def svd_factor(unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
    """Left singular vectors, by ``torch.linalg.svd``."""
    if mask is not None:  # raise all real rows' singular values equally, above the padding's zeros
        size = torch.linalg.vector_norm(unfolding, dim=(-2, -1)).clamp_min(1e-6).unsqueeze(-1)
        unfolding = torch.cat([unfolding, torch.diag_embed(mask * size * 1e-3)], dim=-1)
    rows, columns = unfolding.shape[-2:]
    finite = for_solver(unfolding.nan_to_num(0, 0, 0))  # one NaN would fail the whole batch
    return torch.linalg.svd(finite, full_matrices=rows > columns).U.to(unfolding.device)


def eigh_factor(unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
    """Left singular vectors, as eigenvectors of the Gram matrix: faster on small matrices."""
    gram = unit_gram(unfolding)
    # Without this ramp float32 eigh can fail on nearly flat groups, as from JPEG files.
    ramp = torch.linspace(2, 1, gram.shape[-1], dtype=gram.dtype, device=gram.device)
    diagonal = ramp * torch.finfo(gram.dtype).eps
    if mask is not None:
        diagonal = torch.where(mask, diagonal, -ramp)
    return eigh(gram + torch.diag_embed(diagonal))[1].flip(-1)


def unit_gram(unfolding: Tensor) -> Tensor:
    """``X Xᵀ`` divided by its trace, which changes no eigenvector."""
    gram = product(unfolding, unfolding.mT)
    trace = gram.detach().diagonal(dim1=-2, dim2=-1).sum(-1)
    return gram / trace.clamp_min(1e-18).view(*trace.shape, 1, 1)


def _factor(unfolding: Tensor, mask: Tensor | None, solver: Solver) -> Tensor:
    if unfolding.shape[-2] == 1:
        return unfolding.new_ones(*unfolding.shape[:-1], 1)
    return with_gradient(solver(unfolding.detach(), mask), unfolding)


def with_gradient(factor: Tensor, unfolding: Tensor) -> Tensor:
    """Make a factor differentiable in the unfolding that it was taken from."""
    if not is_differentiated(unfolding):
        return factor
    return _Eigenvectors.apply(unit_gram(unfolding), factor)


class _Eigenvectors(torch.autograd.Function):
    """Known eigenvectors of a matrix, with ``d / (d² + ε)`` for ``1 / d`` at eigenvalue gaps ``d``.

    Flat and padded groups have gaps of zero, where torch's own backward pass gives NaN.
    """

    generate_vmap_rule = True

    @staticmethod
    def forward(gram: Tensor, vectors: Tensor) -> Tensor:
        return vectors.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Tensor], output: Tensor) -> None:
        ctx.save_for_backward(inputs[0], output)  # through which higher derivatives come back here
        ctx.save_for_forward(inputs[0], output)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        gram, vectors = ctx.saved_tensors
        return vectors @ (_inverse_gaps(gram, vectors) * (vectors.mT @ grad)) @ vectors.mT, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: Tensor) -> Tensor:  # type: ignore[override]
        gram, vectors = ctx.saved_tensors
        return vectors @ (_inverse_gaps(gram, vectors) * (vectors.mT @ tangent @ vectors))


def _inverse_gaps(gram: Tensor, vectors: Tensor) -> Tensor:
    values = (vectors * (gram @ vectors)).sum(-2)
    gaps = values.unsqueeze(-2) - values.unsqueeze(-1)
    return gaps / (gaps.square() + torch.finfo(gaps.dtype).eps ** 1.5)
