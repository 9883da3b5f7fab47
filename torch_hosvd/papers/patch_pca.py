"""Patch PCA: global, hierarchical and local."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops, tiling
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.ops.checks import check_choice, check_integer, check_positive
from torch_hosvd.papers.filters import filter_patches, references, small_tiles
from torch_hosvd.tiling import Tile

THRESHOLDS = {"hard": 2.75, "soft": 1.25, "keep-or-kill": 1.5, "wiener": 1.0}
TABLES = 8  # the tables, of one matrix per window, that are held at once during the fit


class _Model(NamedTuple):
    """A PCA: its mean ``(..., n, 1)``, axes ``(..., n, n)`` and their variances ``(..., n, 1)``."""

    mean: Tensor
    axes: Tensor
    variances: Tensor


class _PatchPCA(Denoiser):
    """Shrink the patches of square windows, each window in its own model."""

    def __init__(
        self, patch_size: int, shrinkage: str, threshold: float | None, components: int | None
    ) -> None:
        super().__init__()
        check_integer("patch_size", patch_size)
        check_choice("shrinkage", shrinkage, THRESHOLDS)
        if threshold is not None:
            check_positive("threshold", threshold, or_zero=True)
        if components is not None:
            check_integer("components", components, least=0)
            if shrinkage != "keep-or-kill" or threshold is not None:
                raise ValueError(
                    f'components={components} needs shrinkage="keep-or-kill", and no threshold.'
                )
        self.patch_size = patch_size
        self.shrinkage = shrinkage
        self.threshold = threshold
        self.components = components

    def _channel_basis(self, noisy: Tensor) -> Tensor:
        return ops.opponent_basis(noisy)

    def _pooled(self, mean: Tensor, covariance: Tensor) -> _Model:
        """Map the moments of a ``(B, rows, columns)`` grid of windows to their models."""
        raise NotImplementedError

    def _filter(self, noisy: Tensor, window: int, local: bool) -> Tensor:
        """Filter windows of ``window²`` patches; ``local`` ones overlap and share nothing."""
        p, (height, width) = self.patch_size, noisy.shape[2:]
        window = min(window, max(min(height, width) - p + 1, p))
        planes = ops.at_least(noisy.flatten(0, 1).unsqueeze(1), window + p - 1)
        batch_size = len(planes) if local else max(1, self._planes_in_budget(planes, window))
        parts = [self._filter_planes(x, window, local) for x in planes.split(batch_size)]
        result = parts[0] if len(parts) == 1 else torch.cat(parts)
        return result[..., :height, :width].reshape(noisy.shape)

    def _planes_in_budget(self, x: Tensor, window: int) -> int:
        """For how many planes the tables of all windows fit into the memory budget."""
        windows = math.prod(math.ceil(length / window) for length in x.shape[2:])
        return tiling.budget(x) // (TABLES * windows * self.patch_size**4 * 8)

    def _filter_planes(self, x: Tensor, window: int, local: bool) -> Tensor:
        p = self.patch_size
        side, stride = window + p - 1, max((window - 1) // 2, 1) if local else window
        floats = 5 * (window * p) ** 2 + 8 * p**4
        table = (
            None if local else self._pooled(*self._all_moments(x.detach(), side, stride, floats))
        )

        def change(tile: Tile, crop: Tensor) -> Tensor:
            patches = F.unfold(references(tile, crop), p)  # (windows, p², window²)
            if table is None:
                model = _pca(*_moments(patches.detach()))
            else:
                model = _Model(*(part[_windows(tile, stride)].flatten(0, 2) for part in table))
            mean, axes, variances = (part.to(crop.dtype).to(crop.device) for part in model)
            return F.fold(-axes @ self._removed(axes.mT @ (patches - mean), variances), side, p)

        counts = F.fold(x.new_ones(1, p * p, window**2), side, p).view(side, side)
        return filter_patches(change, x, size=side, stride=stride, floats=floats, window=counts)

    def _all_moments(self, x: Tensor, side: int, stride: int, floats: int) -> tuple[Tensor, Tensor]:
        """The mean and the covariance of every window's patches; on the CPU, if they are too many."""
        n = self.patch_size**2
        grid = [len(ops.reference_grid(length, side, stride)) for length in x.shape[2:]]
        device = x.device if self._planes_in_budget(x, stride) else torch.device("cpu")
        tables = [
            x.new_empty(len(x), *grid, n, m, dtype=ops.widest_dtype(x), device=device)
            for m in (1, n)
        ]
        for tile in small_tiles(Tile.of_patches(x, side, stride), floats, x):
            moments = _moments(F.unfold(references(tile, tile.crop(x)), self.patch_size))
            for table, moment in zip(tables, moments, strict=True):
                part = table[_windows(tile, stride)]
                part.copy_(moment.view(part.shape))
        return tables[0], tables[1]

    def _removed(self, coefficients: Tensor, variances: Tensor) -> Tensor:
        """The part of ``(windows, n, patches)`` coefficients that is taken for noise."""
        threshold = THRESHOLDS[self.shrinkage] if self.threshold is None else self.threshold
        if self.shrinkage == "hard":
            return coefficients - F.hardshrink(coefficients, threshold)
        if self.shrinkage == "soft":
            return coefficients.clamp(-threshold, threshold)
        if self.shrinkage == "wiener":
            return coefficients * (threshold**2 / variances.clamp_min(1e-12)).clamp_max(1)
        if self.components is None:
            return coefficients * (variances < threshold**2)
        rank = torch.arange(coefficients.shape[1], device=coefficients.device).unsqueeze(1)
        return coefficients * (rank >= self.components)


class GlobalPCA(_PatchPCA):
    """Shrink every patch in the principal axes of all the image's patches (PGPCA).

    From Deledalle, Salmon and Dalalyan, "Image denoising with patch based PCA: local versus global"
    (BMVC 2011). Each opponent channel is denoised alone.

    Args:
        patch_size: The side of a patch.
        shrinkage: ``"hard"`` and ``"soft"`` threshold each coefficient. ``"keep-or-kill"`` keeps the
            axes whose deviation is above the threshold, and ``"wiener"`` damps each axis as if
            sigma were the threshold.
        threshold: In units of sigma; more is smoother. Each shrinkage has its own default.
        components: With ``"keep-or-kill"``, keep this many leading axes, as the paper does.

    References:
        - Deledalle, Salmon and Dalalyan (2011), https://doi.org/10.5244/C.25.25
    """

    def __init__(
        self,
        patch_size: int = 7,
        shrinkage: str = "hard",
        threshold: float | None = None,
        components: int | None = None,
    ) -> None:
        super().__init__(patch_size, shrinkage, threshold, components)

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        return self._filter(noisy, 46, local=False)  # the windows only divide up the work

    def _pooled(self, mean: Tensor, covariance: Tensor) -> _Model:
        model = _pca(*_merge(mean, covariance, max(mean.shape[1:3])))
        return _Model(*(part.expand(*mean.shape[:3], -1, -1) for part in model))


class HierarchicalPCA(_PatchPCA):
    """Patch PCA on a quadtree, whose every node fixes one more axis for those below it (PHPCA).

    Args:
        leaf_size: The side of a leaf, in patches. Its own PCA completes the axes.

    The other arguments, and the paper, are those of :class:`GlobalPCA`.
    """

    def __init__(
        self,
        patch_size: int = 7,
        shrinkage: str = "hard",
        threshold: float | None = None,
        components: int | None = None,
        leaf_size: int = 32,
    ) -> None:
        super().__init__(patch_size, shrinkage, threshold, components)
        check_integer("leaf_size", leaf_size, least=2)
        self.leaf_size = leaf_size

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        return self._filter(noisy, self.leaf_size, local=False)

    def _pooled(self, mean: Tensor, covariance: Tensor) -> _Model:
        n = mean.shape[3]
        depth = min((max(mean.shape[1:3]) - 1).bit_length(), n - 1)
        axes = torch.eye(n, dtype=mean.dtype, device=mean.device).expand_as(covariance)
        for fixed in range(depth + 1):
            node_mean, node = _merge(mean, covariance, 2 ** (depth - fixed))
            rows, columns = node.shape[1:3]
            if fixed:  # each node starts from its parent's axes
                axes = axes.repeat_interleave(2, 1).repeat_interleave(2, 2)
            axes = axes[:, :rows, :columns]
            free = axes[..., fixed:]  # solving within these cannot find an ancestor's axis again
            rotated = free @ _pca(node_mean, free.mT @ node @ free).axes
            axes = torch.cat([axes[..., :fixed], rotated], dim=-1)
        return _Model(mean, axes, (axes * (covariance @ axes)).sum(-2).unsqueeze(-1))


class LocalPCA(_PatchPCA):
    """Patch PCA in windows that overlap by half (PLPCA): the best of the three.

    Args:
        window_size: The side of a window, in patches. Smaller ones suit weaker noise.

    The other arguments, and the paper, are those of :class:`GlobalPCA`.

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(1, 48, 48, generator=torch.Generator().manual_seed(0))
        >>> bool(LocalPCA()(noisy, sigma=0.1).std() < 0.03)
        True
    """

    def __init__(
        self,
        patch_size: int = 7,
        shrinkage: str = "hard",
        threshold: float | None = None,
        components: int | None = None,
        window_size: int = 23,
    ) -> None:
        super().__init__(patch_size, shrinkage, threshold, components)
        check_integer("window_size", window_size, least=2)
        self.window_size = window_size

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        return self._filter(noisy, self.window_size, local=True)


def _windows(tile: Tile, stride: int) -> tuple[slice, ...]:
    """A tile's part of a ``(B, rows, columns)`` table of all windows."""
    axes = (tile.images, 1), (tile.grid_rows, stride), (tile.grid_columns, stride)
    return tuple(slice(-(-starts[0] // step), -(-starts[-1] // step) + 1) for starts, step in axes)


def _moments(patches: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and the covariance of ``(..., n, count)`` patches."""
    mean = patches.mean(-1, keepdim=True)
    centred = patches - mean
    return mean, (centred @ centred.mT).to(ops.widest_dtype(patches)) / patches.shape[-1]


def _merge(mean: Tensor, covariance: Tensor, span: int) -> tuple[Tensor, Tensor]:
    """The moments of ``span × span`` squares of a grid of windows, from those of the windows."""

    def pool(table: Tensor) -> Tensor:
        pooled = F.avg_pool2d(table.flatten(3).movedim(3, 1), span, ceil_mode=True)
        return pooled.movedim(1, 3).unflatten(3, table.shape[3:])

    centre = pool(mean)
    return centre, pool(covariance + mean * mean.mT) - centre * centre.mT


def _pca(mean: Tensor, covariance: Tensor) -> _Model:
    variances, axes = ops.eigh(covariance)
    return _Model(mean, axes.flip(-1), variances.flip(-1).unsqueeze(-1))
