"""Non-local means."""

import math

import torch
from torch import Tensor

from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.ops.checks import check_choice, check_integer, check_positive
from torch_hosvd.ops.windows import check_odd, patch_distances, trim, weighted_change, window_sum
from torch_hosvd.papers.filters import filter_pixels

CUTOFF = 30.0  # a pixel whose neighbours all weigh less than exp(−CUTOFF) keeps its value


class NLMeans(Denoiser):
    """Average each pixel with those whose surrounding patches resemble its own.

    The method of Buades, Coll and Morel (CVPR 2005), and its patchwise form (IPOL 2011).

    Args:
        patch_size: The odd side of a patch. Larger ones suit stronger noise.
        search_radius: How far a neighbour may lie. Time grows with its square.
        bandwidth: The ``h`` of the weights, in units of sigma; more is smoother. The default is 0.5
            for the patchwise form and 1 for the other.
        patchwise: Average whole patches, with weights ``exp(−max(d² − 2σ², 0)/h²)`` for a mean
            squared difference ``d²``. Otherwise average the other pixels with ``exp(−d²/h²)``, where
            ``d²`` is weighted by a Gaussian.

    References:
        - Buades, Coll and Morel (2005), https://doi.org/10.1109/CVPR.2005.38
    """

    def __init__(
        self,
        patch_size: int = 5,
        search_radius: int = 10,
        bandwidth: float | None = None,
        patchwise: bool = True,
    ) -> None:
        super().__init__()
        check_odd("patch_size", patch_size)
        check_integer("search_radius", search_radius)
        if bandwidth is not None:
            check_positive("bandwidth", bandwidth)
        check_choice("patchwise", patchwise, (False, True))
        self.patch_size = patch_size
        self.search_radius = search_radius
        self.bandwidth = bandwidth
        self.patchwise = patchwise

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        side = 2 * self.search_radius + 1
        halo = self.search_radius + self.patch_size // 2 * (2 if self.patchwise else 1)
        floats = 3 * side * (side + noisy.shape[1])
        return noisy + filter_pixels(self._change, noisy, halo=halo, floats=floats)

    def _change(self, x: Tensor) -> Tensor:
        p, half, radius = self.patch_size, self.patch_size // 2, self.search_radius
        deviation = math.inf if self.patchwise else p / 3
        taps = [math.exp(-0.5 * (i / deviation) ** 2) for i in range(-half, half + 1)]
        taps = [tap / sum(taps) for tap in taps]
        bandwidth = self.bandwidth or (0.5 if self.patchwise else 1.0)
        scale, allowance = -1 / bandwidth**2, 2 if self.patchwise else 0

        distances = patch_distances(x, radius, taps)
        logits = distances.mul_(scale / x.shape[1]).sub_(scale * allowance).clamp(-2 * CUTOFF, 0)
        centre = logits[:, radius, radius].fill_(-CUTOFF)
        if self.patchwise:  # the reference weighs as much as the best of the others
            centre.copy_(logits.clone().amax((1, 2)) if x.requires_grad else logits.amax((1, 2)))
        weights = logits.flatten(1, 2).softmax(1).view(logits.shape)
        if not self.patchwise:
            return weighted_change(trim(x, half), weights)
        weights = torch.stack([window_sum(row, taps) for row in weights.unbind(1)], dim=1)
        return weighted_change(trim(x, 2 * half), weights)
