"""The back end for exporters and ``torch.func``: no LAPACK, no wait for the host, no branch on values.

Its operations are standard in ONNX. It takes no length as a Python number, so lengths may be symbolic.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.backends.torch import TorchBackend
from torch_hosvd.ops.matching import MAX_DISTANCE
from torch_hosvd.ops.patches import pixel_index
from torch_hosvd.tiling import Sums, Tile


class PortableBackend(TorchBackend):
    """``backend="portable"``."""

    @property
    def exporting(self) -> bool:
        return torch.compiler.is_exporting()

    def match(
        self, guide: Tensor, tile: Tile, size: int, radius: int, limit: Tensor | None
    ) -> ops.Groups:
        (batch, _, height, width), p, side = guide.shape, tile.patch_size, 2 * radius + 1
        reach = torch.arange(-radius, radius + p, device=guide.device)
        y, x = (ops.indices(at, guide).unsqueeze(1) + reach for at in (tile.rows, tile.columns))
        distances = _distances(_windows(guide, y, x), p).view(batch, y.shape[0], x.shape[0], -1)

        y, x = y[:, None, :side, None], x[:, None, :side]  # where the candidates start
        inside = ((y >= 0) & (y <= height - p)) & ((x >= 0) & (x <= width - p))
        is_reference = torch.arange(side * side, device=guide.device) == radius * side + radius
        # topk breaks ties in any order, and must not drop the reference.
        distances = torch.where(inside.flatten(2), distances.clamp_min(0), MAX_DISTANCE)
        distances = torch.where(is_reference, -1.0, distances)
        if size > side * side:
            distances = F.pad(distances, (0, size - side * side), value=MAX_DISTANCE)
        nearest, choice = distances.topk(size, largest=False)

        corners = (y[:, :, 0] * width + x[:, :, 0]).unsqueeze(0)
        positions = (corners + choice // side * width + choice % side).flatten(1, 2)
        bound = MAX_DISTANCE if limit is None else limit.clamp(0.0, MAX_DISTANCE).unsqueeze(-1)
        mask = nearest.flatten(1, 2) < bound
        references = corners.flatten(1, 2) + radius * (width + 1)
        return ops.Groups(torch.where(mask, positions, references), mask)

    def factor(self, unfolding: Tensor, mask: Tensor | None = None) -> Tensor:
        return ops.jacobi_factor(unfolding, mask)

    image_factor = factor

    def sums(
        self, patches: Tensor, weights: Tensor, positions: Tensor, window: Tensor, shape: torch.Size
    ) -> Sums:
        (batch, _, height, width), p = shape, len(window)
        # index_add would become ScatterND, whose threads in ONNX Runtime race for repeated indices.
        index = pixel_index(shape, positions, p).flatten()
        change = patches.new_zeros(math.prod(shape)).scatter_add(0, index, patches.flatten())
        corners = weights.new_zeros(batch, height * width)
        corners = corners.scatter_add(1, positions.flatten(1), weights.reshape(batch, -1))
        corners = F.pad(corners.view(batch, 1, height, width), (p - 1, 0, p - 1, 0))
        return Sums(change.view(shape), F.conv2d(corners, window.flip(0, 1).view(1, 1, p, p)))


def _windows(images: Tensor, y: Tensor, x: Tensor) -> Tensor:
    """``(B·R·S, C, q, q)`` from the rows ``(R, q)`` and columns ``(S, q)``, clamped to the images."""
    for dim, index in ((3, x), (2, y)):
        inside = index.clamp(0, images.shape[dim] - 1).flatten()
        images = images.index_select(dim, inside).unflatten(dim, (-1, index.shape[1]))
    return images.permute(0, 2, 4, 1, 3, 5).flatten(0, 2)


def _distances(windows: Tensor, p: int) -> Tensor:
    """``(G, side, side)`` squared distances from each window's central patch to all of its patches."""
    channels, q = windows.shape[1:3]
    side, radius = q - p + 1, (q - p) // 2
    reference = windows.narrow(2, radius, p).narrow(3, radius, p)
    mean = reference.mean((2, 3), keepdim=True)  # without it, |a|² + |b|² − 2ab cancels badly
    windows, reference = windows - mean, reference - mean
    index = torch.arange(q, device=windows.device)
    rows = (index[:p, None] + index[:side]).flatten()
    strips = windows.index_select(2, rows).view(-1, channels * p, side * q)
    # The correlation of each of the reference's columns with each column of p pixels in the window.
    products = (reference.flatten(1, 2).mT @ strips).view(-1, p, side, q)
    first, *rest = (products[:, j, :, j : j + side] for j in range(p))
    offsets = index - index[:side, None]
    band = ((offsets >= 0) & (offsets < p)).to(windows.dtype)
    energy = band @ ((windows * windows).sum(1) @ band.mT)
    return energy + energy[:, radius, None, radius, None] - 2 * sum(rest, first)
