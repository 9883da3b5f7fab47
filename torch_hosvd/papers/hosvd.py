"""HOSVD and HOSVD2, as published."""

import torch
from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.core.denoiser import StagedDenoiser
from torch_hosvd.ops.checks import check_choice, check_patches, check_positive
from torch_hosvd.stage import HardThreshold, Nearest, Stage, Wiener

# The paper's limit on a member's squared distance, in noise variances per value. Two noisy copies of
# one patch differ by 2 on average.
MATCH_LIMIT = 3.0


class HOSVD(StagedDenoiser):
    """Threshold the HOSVD of groups of similar patches, then Wiener-filter by that result.

    The method of Rajwade, Rangarajan and Banerjee, "Image Denoising using the Higher Order Singular
    Value Decomposition" (TPAMI 2013), with the stride and the two scales of Feschet (IPOL 2019).
    It has no trained part. :class:`LearnedHOSVD` is both faster and cleaner.

    Args:
        patch_size: The side of a patch. Larger ones suit stronger noise.
        group_size: The most patches in a group. Time grows faster than in proportion.
        search_radius: How far from its reference a patch may lie.
        stride: The distance between references. Time falls with its square. The paper has 1.
        wiener: Run the second step (HOSVD2), which doubles the time.
        color: ``"joint"`` makes the channels a fourth mode (4D-HOSVD). ``"pca"`` denoises each
            principal component as a grey image (3D-IHOSVD). ``"opp"`` is Feschet's variant: 4D
            group tensors in opponent colours, matched on brightness alone.
        match_scale: Scales the limit on a member's squared distance, ``3σ²p²C``.
        threshold_scale: Scales the threshold, ``σ√(2 ln(p²KC))``. More is smoother.
        backend: ``"svd"``, ``"eigh"``, ``"fused"``, ``"cuda"``, ``"opencl"``, ``"portable"`` for
            export and ``torch.func``, or ``"auto"`` for the fastest that applies.
        basis_gradient: Also differentiate through the factors.

    References:
        - Rajwade, Rangarajan and Banerjee (2013), https://doi.org/10.1109/TPAMI.2012.140
        - Feschet (2019), https://doi.org/10.5201/ipol.2019.226

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))
        >>> bool(HOSVD()(noisy, sigma=0.1).std() < 0.02)
        True
    """

    def __init__(
        self,
        patch_size: int = 8,
        group_size: int = 30,
        search_radius: int = 20,
        stride: int = 3,
        wiener: bool = True,
        color: str = "joint",
        match_scale: float = 1.0,
        threshold_scale: float = 1.0,
        backend: str = "auto",
        *,
        basis_gradient: bool = False,
    ) -> None:
        super().__init__(backend, basis_gradient)
        check_patches(patch_size, stride, group_size, search_radius)
        check_choice("wiener", wiener, (False, True))
        check_choice("color", color, ("joint", "pca", "opp"))
        check_positive("match_scale", match_scale)
        check_positive("threshold_scale", threshold_scale, or_zero=True)
        self.patch_size = patch_size
        self.group_size = group_size
        self.search_radius = search_radius
        self.stride = stride
        self.wiener = wiener
        self.color = color
        self.match_scale = match_scale
        self.threshold_scale = threshold_scale

    def _channel_basis(self, noisy: Tensor) -> Tensor | None:
        if self.color == "pca":
            return self._principal_basis(noisy)
        return ops.opponent_basis(noisy) if self.color == "opp" else None

    def _stages(self, noisy: Tensor, backend: backends.Backend, level: Tensor | None) -> Tensor:
        if self.color != "pca":
            return self._two_steps(noisy, level, backend)
        results = []
        for plane in noisy.split(1, dim=1):
            floor = plane.amin((2, 3), keepdim=True)  # a grey image's mean is positive
            results.append(self._two_steps(plane - floor, level, backend) + floor)
        return torch.cat(results, dim=1)

    def _two_steps(self, noisy: Tensor, level: Tensor | None, backend: backends.Backend) -> Tensor:
        matched_channels = 1 if self.color == "opp" else None
        limit = MATCH_LIMIT * self.match_scale
        grouping = Nearest(self.group_size, self.search_radius, limit, matched_channels)
        first = Stage(self.patch_size, self.stride, grouping, HardThreshold(self.threshold_scale))
        pilot = first(noisy, backend, level=level)
        if not self.wiener:
            return pilot
        return Stage(self.patch_size, self.stride, grouping, Wiener())(noisy, backend, pilot, level)
