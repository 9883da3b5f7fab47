"""The prior as a denoiser: each patch gets the Wiener filter of its component.

Its filters come from other images and a stack's factors from this one, so the two err differently.
"""

import torch
from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.gmm.low_rank import QUICK, reduced
from torch_hosvd.gmm.mixture import PatchGMM
from torch_hosvd.tiling import Sums, Tile

STRIDE, PATCHES = 2, 1 << 15  # between patches; in a tile
# The share of what was removed that a patch gets back. With more, the prior would smooth away what
# only the image's own repeats can show.
RESTORED = 0.55
# The share of sigma that the filters are made for: averaging them smooths too.
TOLD = 0.9 * RESTORED


def refiltered(
    noisy: Tensor, estimate: Tensor, level: Tensor | None, prior: PatchGMM, sigma: float, shift: int
) -> Tensor:
    """Give an ``estimate`` of ``(1, 1, H, W)`` some of its noise back, and filter that out again.

    The noise is 1, or ``level``. On the prior's scale that is ``sigma``.
    """
    p, quick = prior.patch_size, reduced(prior, QUICK)
    covariances = prior.covariances.cpu().double()
    covariances.diagonal(dim1=1, dim2=2).add_((TOLD * sigma) ** 2)
    # Each takes a patch to the noise that it holds.
    filters = torch.cholesky_inverse(torch.linalg.cholesky(covariances)) * (TOLD * sigma) ** 2
    trust = 1 / (p * p + 1 - filters.diagonal(dim1=1, dim2=2).sum(1))
    filters, trust, means = (
        ops.send(x.to(noisy.dtype), noisy.device) for x in (filters, trust, quick.means)
    )

    def job(tile: Tile) -> Sums:
        crop = tile.crop(noisy)
        rows, columns = (ops.indices(starts, noisy) for starts in (tile.rows, tile.columns))
        positions = (rows.unsqueeze(1) * crop.shape[3] + columns).view(1, -1, 1)

        def patches(x: Tensor) -> Tensor:
            return ops.gather(tile.crop(x), positions, p).flatten(1)

        unit = sigma if level is None else sigma / patches(level).mean(1, True).clamp_min(1e-3)
        shot, known = ((x - x.mean(1, True)) * unit for x in map(patches, (noisy, estimate)))
        shot = known.lerp(shot, RESTORED)
        with torch.no_grad():
            labels = quick.scores(shot, RESTORED * sigma).max(1).indices
        order, counts = labels.argsort(stable=True), labels.bincount().tolist()
        classes = ops.precise(shot - means[labels])[order].split(counts)
        noise = [x @ f.to(x) for x, f in zip(classes, filters, strict=False)]
        change = shot - torch.cat(noise).to(shot)[order.argsort()] - known
        weights = trust[labels].unsqueeze(1)
        change = (change * (weights / unit)).view(-1, 1, 1, p, p)
        return Sums(
            ops.scatter_add(change, positions, crop.shape),
            ops.coverage(weights, positions, crop.new_ones(p, p), crop.shape),
        )

    tiles = Tile.of_patches(noisy, p, STRIDE, shift=shift % STRIDE).split(PATCHES)
    return tiling.aggregate(tiling.in_turn(job, tiles), estimate)
