"""Optimal spatial adaptation."""

import math
from functools import partial

import torch
from torch import Tensor

from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.ops import mirror
from torch_hosvd.ops.checks import check_integer
from torch_hosvd.ops.windows import check_odd, patch_distances, trim, weighted_change
from torch_hosvd.papers.filters import filter_pixels

MOST_ROUNDS = 6


class OptimalSpatialAdaptation(Denoiser):
    """Average over a window that grows at each pixel while the result agrees with the earlier ones.

    The method of Kervrann and Boulanger (IEEE TIP 2006). All channels share weights and windows.

    Args:
        patch_size: The odd side of the patches that are compared.
        rounds: Round ``n`` searches a window of side ``2ⁿ + 1``, so each takes four times the last.
    """

    def __init__(self, patch_size: int = 9, rounds: int = 4) -> None:
        super().__init__()
        check_odd("patch_size", patch_size)
        check_integer("rounds", rounds, least=2)
        if rounds > MOST_ROUNDS:
            raise ValueError(
                f"rounds={rounds} would search windows of side {2**rounds + 1}. "
                f"Lower it to {MOST_ROUNDS} or less."
            )
        self.patch_size = patch_size
        self.rounds = rounds

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        channels, half_width = noisy.shape[1], self._confidence(noisy.detach())
        estimate, variance = noisy, torch.ones_like(noisy[:, :1])
        low, high = torch.full_like(noisy, -math.inf), torch.full_like(noisy, math.inf)
        growing = torch.ones_like(variance, dtype=torch.bool)
        for radius in (2**n for n in range(self.rounds)):
            proposal, proposal_variance = filter_pixels(
                partial(self._propose, radius),
                torch.cat([noisy, estimate, variance], dim=1),
                halo=radius + self.patch_size // 2,
                floats=3 * (2 * radius + 1) * (2 * radius + 1 + channels),
            ).split([channels, 1], dim=1)
            growing = growing & ((low <= proposal) & (proposal <= high)).all(1, keepdim=True)
            estimate = torch.where(growing, proposal, estimate)
            variance = torch.where(growing, proposal_variance, variance)
            margin = half_width * variance.detach().sqrt()
            low, high = (
                low.maximum(estimate.detach() - margin),
                high.minimum(estimate.detach() + margin),
            )
        return estimate

    def _confidence(self, noisy: Tensor) -> Tensor:
        """By how many deviations a new estimate may differ from an old one: more in smooth images."""
        x = mirror(noisy, 0, 1, 0, 1)
        residual = (2 * noisy - x[..., 1:, :-1] - x[..., :-1, 1:]) / math.sqrt(6)
        rough = (residual.abs() > 1).to(noisy.dtype).mean((1, 2, 3), keepdim=True)
        tests = self.rounds * (self.rounds - 1) * noisy.shape[1]
        return (2 * (tests / rough.clamp_min(0.01)).log()).sqrt()

    def _propose(self, radius: int, state: Tensor) -> Tensor:
        """The weighted mean of the noisy pixels in each window, and its variance."""
        channels, half = state.shape[1] // 2, self.patch_size // 2
        noisy, estimate, variance = state.split([channels, channels, 1], dim=1)
        limit = _chi_squared_99(channels * self.patch_size**2)
        distances = patch_distances(estimate, radius, [1.0] * self.patch_size, 0.5 / variance)
        logits = distances.mul_(-0.5 / limit).clamp_min(-40)
        weights = logits.flatten(1, 2).softmax(1)
        mean = trim(noisy, half + radius) + weighted_change(
            trim(noisy, half), weights.view_as(logits)
        )
        return torch.cat([mean, weights.square().sum(1, keepdim=True)], dim=1)


def _chi_squared_99(degrees: int) -> float:
    """The 0.99 quantile of χ², by Wilson and Hilferty's approximation.

    Example:
        >>> round(_chi_squared_99(81), 1)
        113.5
    """
    spread = 2 / (9 * degrees)
    return degrees * (1 - spread + 2.3263 * math.sqrt(spread)) ** 3
