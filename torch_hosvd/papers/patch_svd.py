"""The SVD of each patch by itself."""

import math

import torch
from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.ops.checks import check_choice, check_integer, check_patches, check_positive
from torch_hosvd.papers.filters import excess_mean, filter_patches, references
from torch_hosvd.tiling import Tile


class PatchSVD(Denoiser):
    """Drop the small singular values of each patch, in each opponent channel.

    The baseline of Rajwade, Rangarajan and Banerjee (TPAMI 2013, section 3.1). It denoises poorly,
    which is their point: the singular vectors of a noisy patch are noisy too.

    Args:
        rule: ``"residual"`` drops as many as brings the patch's residual nearest to sigma;
            ``"rank"`` keeps the first ``rank``; ``"threshold"`` keeps those above ``threshold``.
        rank: How many singular values the rule ``"rank"`` keeps.
        threshold: In units of sigma. The default is the ``√(2 ln p²)`` of the paper's text; the
            3 of its caption reproduces Figure 2.
        patch_size: The side of a patch.
        stride: The distance between patches. The paper has 1.

    References:
        - Rajwade, Rangarajan and Banerjee (2013), https://doi.org/10.1109/TPAMI.2012.140
    """

    def __init__(
        self,
        rule: str = "residual",
        rank: int = 1,
        threshold: float | None = None,
        patch_size: int = 8,
        stride: int = 2,
    ) -> None:
        super().__init__()
        check_choice("rule", rule, ("residual", "rank", "threshold"))
        check_patches(patch_size, stride)
        check_integer("rank", rank)
        if rank > patch_size:
            raise ValueError(
                f"rank={rank} exceeds that of any patch. Lower it to {patch_size} or less."
            )
        if threshold is not None:
            check_positive("threshold", threshold, or_zero=True)
        self.rule = rule
        self.rank = rank
        self.threshold = threshold
        self.patch_size = patch_size
        self.stride = stride

    def _channel_basis(self, noisy: Tensor) -> Tensor:
        return ops.opponent_basis(noisy)

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        floats = 12 * noisy.shape[1] * self.patch_size**2
        return filter_patches(
            self._change, noisy, size=self.patch_size, stride=self.stride, floats=floats
        )

    def _change(self, tile: Tile, crop: Tensor) -> Tensor:
        patches = references(tile, crop)
        patches = patches - excess_mean(patches)
        left = backends.choose(crop).factor(patches.detach(), None)
        rows = left.mT @ patches  # each is a singular value times its right vector
        return -left @ (rows * self._dropped(rows.detach().square().sum(-1)).unsqueeze(-1))

    def _dropped(self, energy: Tensor) -> Tensor:
        """Which of the falling squared singular values ``(..., p)`` go."""
        p = self.patch_size
        if self.rule == "rank":
            return torch.arange(p, device=energy.device) >= self.rank
        if self.rule == "threshold":
            return energy < (2 * math.log(p * p) if self.threshold is None else self.threshold**2)
        residual = energy.flip(-1).cumsum(-1).flip(-1)  # if this one goes, with all after it
        return residual - energy / 2 < p * p
