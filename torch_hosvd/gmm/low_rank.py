"""A mixture whose covariances are of low rank plus a multiple of the identity.

Under noise, directions that are much weaker than it all look alike. So this form classifies noisy patches
as the full one does, in a fraction of the time.
"""

import functools
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops

if TYPE_CHECKING:
    from torch_hosvd.gmm.mixture import PatchGMM

QUICK = 12  # the rank that noisy patches are classified with
CHUNK = 1 << 20  # projections held at once on the CPU; other devices take 64 times as many


def chunk_size(patches: Tensor, projections: int) -> int:
    """How many of the patches to take at a time, if each has that many projections."""
    return max(1, CHUNK * (1 if patches.is_cpu else 64) // max(1, projections))


class LowRank(NamedTuple):
    """Each covariance is ``directions @ directions.mT + floor·I``.

    Attributes:
        weights: ``(K,)``.
        means: ``(K, D)``.
        directions: ``(K, D, R)``, with orthogonal columns, the longest first.
        floors: ``(K,)``.
    """

    weights: Tensor
    means: Tensor
    directions: Tensor
    floors: Tensor

    @classmethod
    def of(cls, prior: "PatchGMM", rank: int) -> "LowRank":
        """Approximate a full mixture, in float32 on the CPU. A floor is the mean discarded variance."""
        weights, means = prior.weights, prior.means
        scale, rank = prior.scale_tril.cpu().double(), min(rank, means.shape[1] - 1)
        variances, axes = (x.flip(-1) for x in torch.linalg.eigh(scale @ scale.mT))
        floors = variances[:, rank:].mean(1, keepdim=True)
        directions = axes[..., :rank] * (variances[:, :rank] - floors).relu().sqrt().unsqueeze(1)
        return cls(*(x.cpu().float() for x in (weights, means, directions, floors.squeeze(1))))

    def covariances(self) -> Tensor:
        """``(K, D, D)`` in float64."""
        directions, floors = self.directions.double(), self.floors.double()
        return directions @ directions.mT + torch.diag_embed(floors[:, None].expand_as(self.means))

    def scores(self, patches: Tensor, sigma: float) -> Tensor:
        """``(N, K)``: for ``(N, D)``, each component's log weight and log density, less a constant."""
        count, size, rank = self.directions.shape
        floors, excess = self.floors + sigma**2, self.directions.square().sum(1)
        totals = excess + floors.unsqueeze(1)
        axes = self.directions / (2 * totals * floors.unsqueeze(1)).sqrt().unsqueeze(1)
        volumes = totals.log().sum(1) + (size - rank) * floors.log()
        constants = self.weights.log() - (volumes + self.means.square().sum(1) / floors) / 2
        # The rank comes first in the projections, so that their squares are summed over whole rows.
        offsets = -(self.means.unsqueeze(1) @ axes).squeeze(1).T.flatten()
        isotropic = torch.cat([self.means.T / floors, -0.5 / floors[None]])
        parts = offsets, axes.permute(1, 2, 0).flatten(1), constants, isotropic
        offsets, axes, constants, isotropic = (
            ops.send(x.to(patches.dtype), patches.device) for x in parts
        )
        augmented = torch.cat([patches, patches.square().sum(1, keepdim=True)], 1)
        scores = torch.addmm(constants, augmented, isotropic)
        chunk = chunk_size(patches, count * rank)
        for part, score in zip(patches.split(chunk), scores.split(chunk), strict=True):
            score += torch.addmm(offsets, part, axes).square_().view(len(part), rank, count).sum(1)
        return scores


@functools.lru_cache(8)
def reduced(prior: "PatchGMM", rank: int) -> LowRank:
    """:meth:`LowRank.of`, remembered for a prior that does not change."""
    with torch.inference_mode(False):  # it outlives this call
        return LowRank.of(prior, rank)
