"""Converting images to and from a refiner's layout: channels last, after a 2×2 pixel unshuffle."""

import torch
from torch import Tensor
from torch.nn import functional as F

# The stored weights were trained with these values.
SLOTS = (
    3  # the image channels that a refiner reads together; more are split into groups of this size
)
INPUT_LIMIT = 6  # in sigmas; inputs are soft-clipped to it
OUTPUT_UNIT, OUTPUT_LIMIT = 0.1, 40  # its unit in sigmas, and its largest size in that unit


def differences(
    noisy: Tensor,
    estimate: Tensor,
    local: Tensor,
    pilot: Tensor | None,
    level: Tensor | None,
    dtype: torch.dtype,
) -> Tensor:
    """``estimate − local``, ``noisy − estimate`` and ``pilot − estimate``, in units of the noise.

    The images are ``(B, C, H, W)``, and ``local`` holds the estimate's local means at half that size.
    The result is ``(B·groups, features, H/2, W/2)``.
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
    change = change.to(estimate.dtype, memory_format=torch.contiguous_format).clamp(
        -OUTPUT_LIMIT, OUTPUT_LIMIT
    )
    change = F.pixel_shuffle(change, 2).view(batch, -1, height, width).narrow(1, 0, channels)
    return (change if level is None else change * level).mul(OUTPUT_UNIT).add_(estimate)


def squashed(x: Tensor) -> Tensor:
    """Soft clipping: small values hardly change, and large ones approach ``INPUT_LIMIT``."""
    return x / x.abs().div(INPUT_LIMIT).add_(1)


def in_slots(x: Tensor, dtype: torch.dtype, side: int) -> Tensor:
    """Lay ``(B, C, N, H, W)`` out channels last, ``SLOTS`` channels × ``side``² pixels as features."""
    channels, features, height, width = x.shape[1:]
    slots = min(channels, SLOTS)
    if channels % slots:
        x = F.pad(x, (0, 0, 0, 0, 0, 0, 0, -channels % slots))
    x = x.to(dtype).reshape(-1, slots * features, height // side, side, width // side, side)
    return x.permute(0, 2, 4, 1, 3, 5).flatten(3).contiguous().permute(0, 3, 1, 2)
