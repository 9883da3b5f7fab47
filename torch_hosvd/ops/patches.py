"""Cutting patches out of images, and adding them back.

A patch's *position* is ``row * W + column`` of its top left pixel.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.ops.devices import send


def reference_grid(length: int, patch_size: int, stride: int, shift: int = 0) -> list[int]:
    """Where reference patches start along one axis; the first and last place are always taken.

    Example:
        >>> reference_grid(20, patch_size=8, stride=4, shift=2)
        [0, 2, 6, 10, 12]
    """
    last = length - patch_size
    return sorted({0, last, *range(shift, last, stride)})


def indices(values: Sequence[int] | Tensor, like: Tensor) -> Tensor:
    """Integers on the device of ``like``, without waiting for it."""
    if isinstance(values, Tensor):
        return values
    return send(torch.tensor(values, device="cpu"), like.device)


def sheet(frames: Tensor) -> Tensor:
    """Lay ``(F, C, H, W)`` one below the other, as the single image ``(1, C, F·H, W)``."""
    return frames.transpose(0, 1).flatten(1, 2).unsqueeze(0)


def unfolded(sheet: Tensor, frames: int) -> Tensor:
    """View a :func:`sheet` as its frames."""
    return sheet.squeeze(0).unflatten(1, (frames, -1)).transpose(0, 1)


def patch_view(x: Tensor, patch_size: int, stride: int = 1) -> Tensor:
    """View ``(B, C, H, W)`` as its patches, ``(B, rows, columns, C, p, p)``, without a copy."""
    return x.unfold(2, patch_size, stride).unfold(3, patch_size, stride).movedim(1, 3)


def gather(x: Tensor, positions: Tensor, patch_size: int) -> Tensor:
    """Cut the patches at ``(B, G, K)`` positions out of ``(B, C, H, W)``: ``(B·G, K, C, p, p)``."""
    index = pixel_index(x.shape, positions, patch_size)
    return x.flatten().index_select(0, index.flatten()).view(index.shape)


def scatter_add(patches: Tensor, positions: Tensor, shape: torch.Size) -> Tensor:
    """Sum ``(B·G, K, C, p, p)`` into images of ``shape``: the adjoint of :func:`gather`."""
    index = pixel_index(shape, positions, patches.shape[-1])
    return (
        patches.new_zeros(shape.numel())
        .index_add(0, index.flatten(), patches.flatten())
        .view(shape)
    )


def coverage(weights: Tensor, positions: Tensor, window: Tensor, shape: torch.Size) -> Tensor:
    """Total weight on each pixel, ``(B, 1, H, W)``, of patches with ``(B·G, K)`` weights.

    Each patch spreads its weight by the ``(p, p)`` window.
    """
    batch, _, height, width = shape
    corners = weights.new_zeros(batch, height * width)
    corners = corners.scatter_add(1, positions.flatten(1), weights.reshape(batch, -1))
    spread = window.reshape(1, -1, 1) * corners.view(batch, 1, height, width)[
        ..., : height - len(window) + 1, : width - len(window) + 1
    ].flatten(2)
    return F.fold(spread, (height, width), len(window))


def mirror(
    x: Tensor, top: int, bottom: int, left: int, right: int, *, symmetric: bool = False
) -> Tensor:
    """Pad ``(B, C, H, W)`` with its mirror images, however small it is.

    If ``symmetric``, they repeat the pixels at the edge, as in ``numpy.pad``.

    Example:
        >>> mirror(torch.arange(3).view(1, 1, 1, 3), 0, 0, 1, 4).flatten()
        tensor([1, 0, 1, 2, 1, 0, 1, 2])
    """
    for dim, before, after in ((2, top, bottom), (3, left, right)):
        if before or after:
            period = 2 * x.shape[dim] if symmetric else max(2 * x.shape[dim] - 2, 1)
            index = torch.arange(-before, x.shape[dim] + after, device=x.device).remainder(period)
            x = x.index_select(dim, torch.minimum(index, period - symmetric - index))
    return x


def at_least(x: Tensor, size: int) -> Tensor:
    """Mirror images until they hold a patch of that size."""
    return mirror(x, 0, max(size - x.shape[2], 0), 0, max(size - x.shape[3], 0))


def resized(x: Tensor, height: int, width: int) -> Tensor:
    """Crop ``(B, C, H, W)``, or mirror it up to twice its size, without comparing any lengths."""
    for dim, length in ((2, height), (3, width)):
        index = torch.arange(length, device=x.device)
        x = x.index_select(dim, torch.minimum(index, 2 * x.shape[dim] - 2 - index))
    return x


def pixel_index(shape: torch.Size, positions: Tensor, patch_size: int) -> Tensor:
    """``(B·G, K, C, p, p)``: where each pixel of the patches lies in the flattened images."""
    batch, channels, height, width = shape
    plane = height * width
    steps = torch.arange(patch_size, device=positions.device)
    planes = torch.arange(channels, device=positions.device) * plane
    images = torch.arange(batch, device=positions.device) * (channels * plane)
    within = planes.view(-1, 1, 1) + steps.view(-1, 1) * width + steps  # (C, p, p)
    return (positions + images.view(-1, 1, 1)).view(-1, positions.shape[-1], 1, 1, 1) + within
