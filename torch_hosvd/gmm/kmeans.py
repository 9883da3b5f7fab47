"""k-means, which starts the training and splits the classes of an image."""

import torch
from torch import Tensor


def squared_distances(points: Tensor, centres: Tensor) -> Tensor:
    """``(N, M)`` squared distances, less each point's squared norm, which changes no ranking."""
    return torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2)


def refine(points: Tensor, centres: Tensor, rounds: int) -> Tensor:
    """Move ``(M, D)`` centres by Lloyd's algorithm. One without points stays where it is."""
    for _ in range(rounds):
        nearest = squared_distances(points, centres).min(1, keepdim=True).indices
        # A product, because index_add_ on CUDA sums in no fixed order.
        members = points.new_zeros(len(points), len(centres)).scatter_(1, nearest, 1.0)
        counts = members.sum(0).unsqueeze(1)
        centres = torch.where(counts > 0, members.T @ points / counts, centres)
    return centres


def spread_centres(points: Tensor, count: int, generator: torch.Generator) -> Tensor:
    """Pick points that lie far apart, by greedy k-means++."""
    chosen, gaps = [], torch.full_like(points[:, 0], torch.inf)
    for _ in range(count):
        odds = gaps.nan_to_num(posinf=1.0) + 1e-30
        tries = points[torch.multinomial(odds, 4, replacement=True, generator=generator)]
        after = torch.minimum(torch.cdist(tries, points).square(), gaps)
        best = after.sum(1).argmin()
        chosen.append(tries[best])
        gaps = after[best]
    return torch.stack(chosen)
