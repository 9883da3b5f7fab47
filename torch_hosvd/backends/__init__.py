"""The back ends that run a stage, and the one place that chooses between them."""

from torch import Tensor

from torch_hosvd.backends.protocol import Backend
from torch_hosvd.backends.torch import SvdBackend, TorchBackend
from torch_hosvd.ops.checks import is_real_cpu

__all__ = ["Backend", "choose"]


def choose(
    x: Tensor,
    name: str = "auto",
    *,
    needs_gradient: bool = False,
    basis_gradient: bool = False,
    recompute: bool = True,
    along: str = "",
) -> Backend:
    """The back end of that name for the input ``x``; for ``"auto"``, the fastest that applies."""
    if name == "fused" and not is_real_cpu(x):
        raise ValueError(
            f'backend="fused" runs on real CPU tensors, but the input is on {x.device}. '
            'Use backend="auto".'
        )
    # Whoever differentiates in float64 wants more than the kernels' float32.
    exact = x.element_size() == 8 and (needs_gradient or basis_gradient)
    kind = SvdBackend if name == "svd" else TorchBackend
    if name == "fused" or (name == "auto" and is_real_cpu(x) and not exact):
        from torch_hosvd.backends.cpu import FusedBackend  # only now, as it loads numba

        kind = FusedBackend
    return kind(needs_gradient, basis_gradient, recompute and needs_gradient, along)
