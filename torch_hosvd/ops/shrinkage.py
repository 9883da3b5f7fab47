"""The papers' rules for damping noise of unit variance in a core."""

import torch
from torch import Tensor


def hard_threshold(core: Tensor, threshold: Tensor | float) -> Tensor:
    """Zero the coefficients that are smaller in size than ``threshold``.

    Example:
        >>> hard_threshold(torch.tensor([-3.0, 1.0, 2.0]), 2.0)
        tensor([-3.,  0.,  2.])
    """
    return torch.where(core.abs() < threshold, 0.0, core)


def wiener(core: Tensor, pilot_core: Tensor) -> Tensor:
    """Scale each coefficient by ``c² / (c² + 1)``, where ``c`` is the pilot's."""
    energy = pilot_core.square()
    return core * (energy / (energy + 1))
