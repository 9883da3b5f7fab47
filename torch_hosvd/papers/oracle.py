"""Oracles: how well SVD and HOSVD would denoise if they knew the clean image's factors."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hosvd import backends, ops
from torch_hosvd.ops.checks import as_batch, check_patches, check_positive, check_values
from torch_hosvd.papers.filters import excess_mean, filter_patches, references, thresholding_change
from torch_hosvd.papers.hosvd import MATCH_LIMIT
from torch_hosvd.stage import HardThreshold, Nearest, Stage
from torch_hosvd.stage.grouping import BackendGrouping
from torch_hosvd.tiling import Tile


def oracle_svd(
    noisy: Tensor, clean: Tensor, sigma: float, patch_size: int = 8, stride: int = 1
) -> Tensor:
    """Threshold each noisy patch, at ``σ√(2 ln p²)``, in the singular vectors of the clean one.

    The bound of Rajwade, Rangarajan and Banerjee (TPAMI 2013, section 3.2). Both images are floating
    ``(B, C, H, W)`` or ``(C, H, W)``; each channel is filtered alone. The result has no gradient.

    References:
        - Rajwade, Rangarajan and Banerjee (2013), https://doi.org/10.1109/TPAMI.2012.140
    """
    check_patches(patch_size, stride)

    def change(tile: Tile, *crops: Tensor) -> Tensor:
        patches, truth = (references(tile, crop) for crop in crops)
        excess = excess_mean(truth)
        return thresholding_change(patches - excess, truth - excess, ops.svd_factor)

    def run(*images: Tensor) -> Tensor:
        planes = (image.flatten(0, 1).unsqueeze(1) for image in images)
        floats = 16 * patch_size**2
        return filter_patches(change, *planes, size=patch_size, stride=stride, floats=floats)

    return _in_noise_units(run, noisy, clean, sigma)


def oracle_hosvd(
    noisy: Tensor,
    clean: Tensor,
    sigma: float,
    patch_size: int = 8,
    group_size: int = 30,
    search_radius: int = 20,
    stride: int = 3,
) -> Tensor:
    """``HOSVD``'s first step, with matches from the noisy image and factors from the clean one.

    The bound of Feschet (IPOL 2019, section 5.3). Both images are floating ``(B, C, H, W)`` or
    ``(C, H, W)``. The result has no gradient.

    References:
        - Feschet (2019), https://doi.org/10.5201/ipol.2019.226
    """
    check_patches(patch_size, stride, group_size, search_radius)

    def run(x: Tensor, truth: Tensor) -> Tensor:
        height, width = x.shape[2:]
        x, truth = ops.at_least(x, patch_size), ops.at_least(truth, patch_size)
        grouping = _MatchedOn(group_size, search_radius, x)
        stage = Stage(patch_size, stride, grouping, HardThreshold())
        return stage(x, backends.choose(x), truth)[..., :height, :width]

    return _in_noise_units(run, noisy, clean, sigma)


@dataclass(frozen=True)
class _MatchedOn(BackendGrouping):
    """HOSVD's grouping, on a given image in place of the stage's guide."""

    size: int
    radius: int
    image: Tensor

    def match_with(
        self, backend: backends.Backend, guide: Tensor, tile: Tile, level: Tensor | None
    ) -> ops.Groups:
        nearest = Nearest(self.size, self.radius, MATCH_LIMIT)
        return nearest.match_with(backend, tile.crop(self.image), tile, level)


@torch.no_grad()
def _in_noise_units(
    run: Callable[..., Tensor], noisy: Tensor, clean: Tensor, sigma: float
) -> Tensor:
    check_positive("sigma", sigma)
    x, truth = as_batch(noisy), as_batch(clean)
    if noisy.shape != clean.shape:
        raise ValueError(
            f"noisy has shape {tuple(noisy.shape)} and clean {tuple(clean.shape)}. They must be equal."
        )
    if x.numel() == 0:
        return noisy.clone()
    check_values(x)
    check_values(truth)
    dtype = torch.promote_types(x.dtype, torch.float32)
    offset = x.amin((2, 3), keepdim=True).to(dtype)
    x, truth = (((image - offset) / sigma).float().contiguous() for image in (x, truth))
    change = (run(x, truth).reshape(x.shape) - x).to(dtype) * sigma
    return (noisy + change.view(noisy.shape)).to(noisy.dtype)
