"""The HOSVD stage with fixed factors."""

import math

import torch
from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.ops.checks import check_patches, check_positive
from torch_hosvd.papers.hosvd import MATCH_LIMIT
from torch_hosvd.stage import HardThreshold, Nearest, Stage


class DCT3D(Denoiser):
    """Threshold groups of similar patches in the DCT of every mode.

    The control of Rajwade, Rangarajan and Banerjee (TPAMI 2013, section 4.2): :class:`HOSVD`'s first
    step, with fixed factors in place of the group's.

    Args:
        patch_size: The side of a patch.
        group_size: The most patches in a group.
        search_radius: How far from its reference a patch may lie.
        stride: The distance between references. The paper has 1.
        threshold_scale: Scales the threshold, ``σ√(2 ln(p²KC))``. The paper prints it without the 2,
            but this reading reproduces its table.

    References:
        - Rajwade, Rangarajan and Banerjee (2013), https://doi.org/10.1109/TPAMI.2012.140
    """

    _takes_sigma_map = True

    def __init__(
        self,
        patch_size: int = 8,
        group_size: int = 30,
        search_radius: int = 20,
        stride: int = 3,
        threshold_scale: float = 1.0,
    ) -> None:
        super().__init__()
        check_patches(patch_size, stride, group_size, search_radius)
        check_positive("threshold_scale", threshold_scale, or_zero=True)
        self.patch_size = patch_size
        self.group_size = group_size
        self.search_radius = search_radius
        self.stride = stride
        self.threshold_scale = threshold_scale

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        grouping = Nearest(self.group_size, self.search_radius, MATCH_LIMIT)
        rule = HardThreshold(self.threshold_scale)
        stage = Stage(self.patch_size, self.stride, grouping, rule, basis=dct_factors)
        needs_gradient = torch.is_grad_enabled() and noisy.requires_grad
        return stage(noisy, backends.choose(noisy, needs_gradient=needs_gradient), level=level)


def dct_factors(group_tensor: Tensor, mask: Tensor) -> list[Tensor]:
    """The DCT of each mode of a ``(G, K, C, p, p)`` group tensor; along ``K``, without the padding."""
    index = torch.arange(mask.shape[1], dtype=group_tensor.dtype, device=group_tensor.device)
    count = mask.sum(1).to(group_tensor.dtype).view(-1, 1, 1)
    cosines = torch.cos((index.unsqueeze(1) + 0.5) * index * (math.pi / count))
    cosines = cosines * ((1 + index.sign()) / count).sqrt()
    members = cosines * (mask.unsqueeze(1) & mask.unsqueeze(2))
    others = [ops.dct_basis(n, group_tensor) for n in group_tensor.shape[2:]]
    return [members, *(factor.expand(len(mask), -1, -1) for factor in others)]
