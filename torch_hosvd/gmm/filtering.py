"""The prior as a denoiser: each patch gets the Wiener filter of its component.

Its filters come from other images and the HOSVD's factors from this one, so their errors differ.
"""

import torch
from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.gmm.low_rank import QUICK, reduced
from torch_hosvd.gmm.mixture import PatchGMM
from torch_hosvd.tiling import Sums, Tile

STRIDE, PATCHES = 2, 1 << 15  # between patches; in a tile
# The fraction of the removed noise that is added back. With more, the prior would smooth away detail
# that only the image's self-similarity can recover.
RESTORED = 0.55
# The filters assume this fraction of sigma: less than what was restored, as averaging also smooths.
FILTER_SIGMA = 0.9 * RESTORED


def refiltered(
    noisy: Tensor, estimate: Tensor, level: Tensor | None, prior: PatchGMM, sigma: float, shift: int
) -> Tensor:
    """Give an ``estimate`` of ``(1, 1, H, W)`` some of its noise back, and filter that out again.

    The noise is 1, or ``level``. On the prior's scale that is ``sigma``.
    """
    p, low_rank = prior.patch_size, reduced(prior, QUICK)
    covariances, variance = prior.covariances.cpu().double(), (FILTER_SIGMA * sigma) ** 2
    covariances.diagonal(dim1=1, dim2=2).add_(variance)
    # σ²(Σ + σ²I)⁻¹ estimates a patch's noise. A component weighs 1 / (1 + its degrees of freedom).
    filters = torch.cholesky_inverse(torch.linalg.cholesky(covariances)) * variance
    class_weights = 1 / (p * p + 1 - filters.diagonal(dim1=1, dim2=2).sum(1))
    filters, class_weights, means = (
        ops.send(x.to(noisy.dtype), noisy.device) for x in (filters, class_weights, low_rank.means)
    )

    def job(tile: Tile) -> Sums:
        crop = tile.crop(noisy)
        rows, columns = (ops.indices(starts, noisy) for starts in (tile.rows, tile.columns))
        positions = (rows.unsqueeze(1) * crop.shape[3] + columns).view(1, -1, 1)

        def patches(x: Tensor) -> Tensor:
            return ops.gather(tile.crop(x), positions, p).flatten(1)

        unit = sigma if level is None else sigma / patches(level).mean(1, True).clamp_min(1e-3)
        mixed, smooth = ((x - x.mean(1, True)) * unit for x in map(patches, (noisy, estimate)))
        mixed = smooth.lerp(mixed, RESTORED)
        with torch.no_grad():
            labels = low_rank.scores(mixed, RESTORED * sigma).max(1).indices
        order, counts = labels.argsort(stable=True), labels.bincount().tolist()
        classes = ops.precise(mixed - means[labels])[order].split(counts)
        noise = [x @ f.to(x) for x, f in zip(classes, filters, strict=False)]
        change = mixed - torch.cat(noise).to(mixed)[order.argsort()] - smooth
        weights = class_weights[labels].unsqueeze(1)
        change = (change * (weights / unit)).view(-1, 1, 1, p, p)
        return Sums(
            ops.scatter_add(change, positions, crop.shape),
            ops.coverage(weights, positions, crop.new_ones(p, p), crop.shape),
        )

    tiles = Tile.of_patches(noisy, p, STRIDE, shift=shift % STRIDE).split(PATCHES)
    return tiling.aggregate(tiling.in_turn(job, tiles), estimate)
