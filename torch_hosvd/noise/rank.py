"""The principal directions of many channels that hold more than noise."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops

MANY = 12  # directions, above which the weaker half of them is taken to be noise


def signal_directions(whitened: Tensor) -> tuple[Tensor, float]:
    """The directions in which noise of 1 cannot explain the variance, and the variance of the rest."""
    channels = whitened.shape[1]
    complement, kept, floor = (
        torch.eye(channels, dtype=whitened.dtype, device="cpu"),
        list[Tensor](),
        1.0,
    )
    for side in (min(n, *whitened.shape[2:]) for n in (4, 2, 1)):  # weak signal stands out in means
        pixels = (F.avg_pool2d(whitened, side) if side > 1 else whitened).transpose(0, 1).flatten(1)
        covariance = pixels @ pixels.mT * (side**2 / pixels.shape[1])
        values, vectors = torch.linalg.eigh(complement.mT @ covariance @ complement)
        if not len(values):
            break
        floor = min(max(float(values.median()), 1.0), 2.0) if len(values) > MANY else 1.0
        counts = _effective_counts((complement @ vectors).mT @ pixels)
        edges = 1.05 * floor * (1 + (len(values) / counts).sqrt()) ** 2  # Marchenko–Pastur
        strong = (values > edges).flip(0).cumprod(0).flip(0).bool()
        strong[-1] |= not kept
        kept.append((complement @ vectors[:, strong]).flip(1))
        complement = complement @ vectors[:, ~strong]
    if not complement.shape[1]:
        return torch.eye(channels, dtype=whitened.dtype, device="cpu"), 1.0
    basis = torch.cat(kept, 1)
    basis = basis * torch.where(basis.sum(0) < 0, -1, 1)
    # Each channel gets a share of every direction, so that they look like an image's colours.
    return basis @ ops.dct_basis(basis.shape[1], basis).mT, floor


def _effective_counts(scores: Tensor) -> Tensor:
    """``(C,)``: how many equally noisy pixels ``(C, N)`` are worth, judged by the rows before each.

    Where noise grows with the signal, a small bright object has fewer than the frame.
    """
    if len(scores) <= MANY:
        return scores.new_full((len(scores),), scores.shape[1])
    energy = scores.square_().cumsum_(0)
    most = energy[-1].topk(1 + energy.shape[1] // 1000).indices  # rare materials and cosmic rays
    energy[:, most] = 0
    counts = energy.sum(1).square() / energy.square_().sum(1).clamp_min(1e-300)
    return counts[
        (torch.arange(len(scores), device="cpu") - 1).clamp_min(len(scores) // 2)
    ].clamp_min(1)
