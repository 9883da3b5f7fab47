"""Choosing a back end."""

from dataclasses import dataclass

from torch import Tensor
from torch._subclasses import FakeTensor

from torch_hosvd import ops


@dataclass(frozen=True)
class Engine:
    """How one call runs its stages.

    Attributes:
        name: ``"svd"``, ``"eigh"``, ``"fused"``, or ``"mixed"``: the torch path, with the compiled
            kernels for the matches and factors, which need no autograd.
        basis_gradient: Whether gradients also flow through the factors.
        recompute: Whether to prepare for a backward pass that repeats each tile's work, which
            bounds its memory.
    """

    name: str
    basis_gradient: bool = False
    recompute: bool = False

    @classmethod
    def choose(
        cls, backend: str, x: Tensor, needs_gradient: bool, basis_gradient: bool = False
    ) -> "Engine":
        """Resolve a user's ``backend`` for the input ``x``."""
        on_cpu = x.is_cpu and not isinstance(x, FakeTensor)
        if backend == "fused" and not on_cpu:
            raise ValueError(
                f'backend="fused" runs on real CPU tensors, but the input is on {x.device}. '
                'Use backend="auto".'
            )
        if backend == "fused" and needs_gradient:
            raise ValueError(
                'backend="fused" has no gradient, but the input, sigma or a parameter requires '
                'one. Use backend="auto", or call under torch.no_grad().'
            )
        if backend == "auto":
            # Whoever differentiates in float64 wants more than the kernels' float32.
            exact = x.element_size() == 8 and (needs_gradient or basis_gradient)
            backend = "eigh" if exact or not on_cpu else "mixed" if needs_gradient else "fused"
        return cls(backend, basis_gradient, recompute=needs_gradient)

    @property
    def compiled(self) -> bool:
        """Whether the compiled kernels may be used."""
        return self.name in ("fused", "mixed")

    @property
    def solver(self) -> ops.Solver:
        """The function that takes unfoldings to factors on the torch path."""
        if self.compiled:
            from torch_hosvd.backends import cpu as kernels

            return kernels.eigh_factor
        return ops.svd_factor if self.name == "svd" else ops.eigh_factor
