"""The base of the methods that run on the shared stage."""

import torch
from torch import Tensor

from torch_hosvd.denoisers.base import Denoiser
from torch_hosvd.names import BACKENDS
from torch_hosvd.ops.checks import check_choice
from torch_hosvd.stage import Engine


class StagedDenoiser(Denoiser):
    """A denoiser with a choice of back end, and of gradients through the factors."""

    _takes_sigma_map = True

    def __init__(self, backend: str, basis_gradient: bool) -> None:
        super().__init__()
        check_choice("backend", backend, BACKENDS)
        check_choice("basis_gradient", basis_gradient, (False, True))
        self.backend = backend
        self.basis_gradient = basis_gradient

    def _engine(self, x: Tensor, other: Tensor | None = None) -> Engine:
        """The back end for ``x``, given what else the result depends on."""
        tensors = (x, other, *self.parameters())
        needed = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)
        return Engine.choose(self.backend, x, needed, self.basis_gradient)

    def _working_dtype(self, x: Tensor, sigma: Tensor) -> torch.dtype:
        if self._engine(x, sigma).compiled:
            return torch.float32
        return super()._working_dtype(x, sigma)
