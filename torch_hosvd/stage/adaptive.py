"""The adaptive weighted threshold of Guo et al."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hosvd.backends.protocol import Twin
from torch_hosvd.ops import dct_basis
from torch_hosvd.stage.rules import Rule

SMOOTHNESS = 30.0  # the DCT prior's strength, relative to the noise in a Gram matrix's eigenvalues


@dataclass(frozen=True)
class AdaptiveThreshold(Rule):
    """Give each coefficient ``c`` the threshold ``strength·√K / |c|``, so strong ones lose least.

    Those below it become zero; the others are kept, or if ``soft`` are shrunk by it. A group weighs
    ``1 / (1 + retained coefficients)``, which favours sparse groups and is never zero.

    Attributes:
        smooth: If set to the groups' ``(K, p)``, the spatial factors tend towards the DCT wherever
            a group holds little but noise.
    """

    strength: float
    soft: bool = False
    smooth: tuple[int, int] | None = None

    def shrink(
        self, core: Tensor, pilot_core: Tensor | None, mask: Tensor
    ) -> tuple[Tensor, Tensor]:
        limit = self.strength * mask.sum(1).to(core.dtype).sqrt().view(-1, 1, 1, 1, 1)
        kept = core.square() > limit
        shrunk = core - limit / torch.where(kept, core, 1) if self.soft else core
        return shrunk * kept, 1 / (1 + kept.flatten(1).sum(1, keepdim=True).to(core.dtype))

    def priors(self, like: Tensor) -> list[Tensor] | None:
        if self.smooth is None:
            return None
        (members, p), channels = self.smooth, like.shape[1]
        frequency = torch.arange(p, dtype=like.dtype, device=like.device)
        energy = SMOOTHNESS * math.sqrt(members * channels * p * p) / (1 + frequency)
        spatial = dct_basis(p, like) * energy.sqrt()
        return [like.new_zeros(members, 0), like.new_zeros(channels, channels), spatial, spatial]

    def twin(self) -> Twin:
        return Twin("adaptive", (self.strength, self.soft))
