"""Between images and a refiner's layout: channels last, with 2×2 pixels of a few channels in a place."""

import torch
from torch import Tensor
from torch.nn import functional as F

SLOTS = 3  # channels that are seen together
LIMIT = 6  # what a refiner sees is squashed to less than this many sigma
UNIT, MOST = 0.1, 40  # of what it returns, in sigma; the most of those that it may move a pixel


def differences(
    noisy: Tensor,
    estimate: Tensor,
    local: Tensor,
    pilot: Tensor | None,
    level: Tensor | None,
    dtype: torch.dtype,
) -> Tensor:
    """The estimate's detail, what it removed, and where any pilot differs, in units of the noise.

    ``local`` holds the estimate's local means, at half its size.
    """
    blocks = estimate.unflatten(3, (-1, 2)).unflatten(2, (-1, 2))
    detail = (blocks - local.unsqueeze(3).unsqueeze(5)).view(estimate.shape)
    others = [x - estimate for x in (noisy, pilot) if x is not None]
    pixels = torch.stack([detail, *others], dim=2)
    return in_slots(squashed(pixels if level is None else pixels / level.unsqueeze(2)), dtype, 2)


def corrected(estimate: Tensor, change: Tensor, level: Tensor | None) -> Tensor:
    """Add a refiner's output, ``(B·groups, 4·SLOTS, H/2, W/2)``, to ``(B, C, H, W)``."""
    batch, channels, height, width = estimate.shape
    change = change.narrow(1, 0, 4 * min(channels, SLOTS))
    change = change.to(estimate.dtype, memory_format=torch.contiguous_format).clamp(-MOST, MOST)
    change = F.pixel_shuffle(change, 2).view(batch, -1, height, width).narrow(1, 0, channels)
    return (change if level is None else change * level).mul(UNIT).add_(estimate)


def squashed(x: Tensor) -> Tensor:
    """Small values as they are, and large ones below ``LIMIT``."""
    return x / x.abs().div(LIMIT).add_(1)


def in_slots(x: Tensor, dtype: torch.dtype, side: int) -> Tensor:
    """Lay ``(B, C, N, H, W)`` out channels last, ``SLOTS`` channels and ``side``² pixels to a place."""
    channels, features, height, width = x.shape[1:]
    slots = min(channels, SLOTS)
    if channels % slots:
        x = F.pad(x, (0, 0, 0, 0, 0, 0, 0, -channels % slots))
    x = x.to(dtype).reshape(-1, slots * features, height // side, side, width // side, side)
    return x.permute(0, 2, 4, 1, 3, 5).flatten(3).contiguous().permute(0, 3, 1, 2)
