"""The non-local SVD."""

import math

import torch
from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.ops.checks import check_choice, check_patches, is_real_cpu
from torch_hosvd.papers.filters import (
    excess_mean,
    filter_patches,
    references,
    similar_patches,
    thresholding_change,
)
from torch_hosvd.papers.hosvd import MATCH_LIMIT
from torch_hosvd.stage import Nearest
from torch_hosvd.tiling import Tile


class NLSVD(Denoiser):
    """Threshold each patch in the row and column factors of the patches that resemble it.

    The step between :class:`PatchSVD` and :class:`HOSVD` in Rajwade, Rangarajan and Banerjee (TPAMI
    2013, sections 3.3 and 3.4). Only the reference is filtered, at ``σ√(2 ln p²)``.

    Args:
        patch_size: The side of a patch.
        group_size: The most patches that shape the factors. The paper takes all that are near enough.
        search_radius: How far from its reference a patch may lie.
        stride: The distance between references. The paper has 1.
        weights: ``"ks"`` weighs a patch by the Kolmogorov–Smirnov p-value of its difference from the
            reference being noise. ``"equal"`` skips the test, which takes most of the time.

    References:
        - Rajwade, Rangarajan and Banerjee (2013), https://doi.org/10.1109/TPAMI.2012.140
    """

    def __init__(
        self,
        patch_size: int = 8,
        group_size: int = 64,
        search_radius: int = 20,
        stride: int = 2,
        weights: str = "ks",
    ) -> None:
        super().__init__()
        check_patches(patch_size, stride, group_size, search_radius)
        check_choice("weights", weights, ("ks", "equal"))
        self.patch_size = patch_size
        self.group_size = group_size
        self.search_radius = search_radius
        self.stride = stride
        self.weights = weights

    def _channel_basis(self, noisy: Tensor) -> Tensor:
        return ops.opponent_basis(noisy)

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        p, radius = self.patch_size, self.search_radius
        floats = 8 * self.group_size * noisy.shape[1] * p * p + 4 * (2 * radius + 1) ** 2
        return filter_patches(
            self._change, noisy, size=p, stride=self.stride, halo=radius, floats=floats
        )

    def _change(self, tile: Tile, crop: Tensor) -> Tensor:
        grouping = Nearest(self.group_size, self.search_radius, MATCH_LIMIT)
        group_tensor, mask = similar_patches(tile, crop, grouping)
        weights = mask.to(crop.dtype)
        if self.weights == "ks":  # the reference fails its own test, and counts only when alone
            differences = (group_tensor - group_tensor[:, :1]).flatten(2).div_(math.sqrt(2))
            weights *= ks_p_value(differences).clamp_min(1e-9)
        patches = references(tile, crop)
        excess = excess_mean(patches)
        group_tensor -= excess.detach().unsqueeze(1)
        group_tensor *= weights.sqrt().view(*mask.shape, 1, 1, 1)
        return thresholding_change(patches - excess, group_tensor, backends.choose(crop).factor)


def ks_p_value(samples: Tensor) -> Tensor:
    """The Kolmogorov–Smirnov test of ``(..., n)`` samples against the standard normal distribution.

    It uses the asymptotic series, with Stephens's correction for small samples.
    """
    n = samples.shape[-1]
    middles = (torch.arange(n, dtype=samples.dtype, device=samples.device) + 0.5) / n
    statistic = torch.special.ndtr(_sorted(samples)).sub_(middles).abs_().amax(-1) + 0.5 / n
    scaled = (statistic * (math.sqrt(n) + 0.12 + 0.11 / math.sqrt(n))).clamp_min(0.3).unsqueeze(-1)
    terms = torch.arange(1, 9, dtype=samples.dtype, device=samples.device)
    series = (-2 * (terms * scaled).square()).clamp_min(-60).exp() * (2 * (terms % 2) - 1)
    return (2 * series.sum(-1)).clamp(0, 1)


def _sorted(samples: Tensor) -> Tensor:
    if not is_real_cpu(samples):
        return samples.sort().values
    copy = samples.clone()
    copy.numpy().sort()  # numpy's is vectorised, and many times faster than torch's on the CPU
    return copy
