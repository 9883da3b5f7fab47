"""A Gaussian mixture over patches: the prior, its training, and grouping by its classes."""

from torch_hosvd.gmm.mixture import PatchGMM
from torch_hosvd.gmm.training import Status, fit

__all__ = ["PatchGMM", "Status", "fit"]
