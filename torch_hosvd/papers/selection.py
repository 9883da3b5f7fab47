"""Choosing settings without the clean image: the best residual is the one most like noise.

The criterion is that of Rajwade, Rangarajan and Banerjee (TPAMI 2013, section 6).
"""

from collections.abc import Iterable

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.ops.checks import as_batch, check_positive
from torch_hosvd.papers.nlsvd import NLSVD
from torch_hosvd.pipeline.transforms.complex_values import parts

SIDES = range(8, 17)  # of the residual's patches
LARGEST = 512  # the pairs of patches grow with the square of the area


@torch.no_grad()
def select_patch_size(
    x: Tensor, sigma: Tensor | float | None = None, sizes: Iterable[int] = range(3, 17)
) -> int:
    """The patch size at which :class:`NLSVD` leaves the least correlated residual.

    It denoises the image, or the central 512² of a larger one, once for each size.

    Args:
        x: Floating ``(C, H, W)``, or ``(B, C, H, W)`` for one size that suits all; 32² or larger.
        sigma: The noise's deviation, in the units of ``x``. Left out, it is measured.
        sizes: The candidates.

    References:
        - Rajwade, Rangarajan and Banerjee (2013), https://doi.org/10.1109/TPAMI.2012.140
    """
    x = _centre(x)
    denoisers = [_denoiser(size) for size in _listed("sizes", sizes)]
    return min(denoisers, key=lambda f: residual_correlation(x - f(x, sigma))).patch_size


@torch.no_grad()
def select_sigma(x: Tensor, sigmas: Iterable[float]) -> float:
    """The one of ``sigmas`` at which :class:`NLSVD` leaves the least correlated residual.

    It denoises once for each, and tends to read high: the correlation is nearly flat above the true
    sigma. :func:`estimate_sigma` is far faster, and needs no candidates.
    """
    x, candidates, denoiser = _centre(x), _listed("sigmas", sigmas), _denoiser(8)
    for sigma in candidates:
        check_positive("sigma", sigma)
    return float(min(candidates, key=lambda sigma: residual_correlation(x - denoiser(x, sigma))))


@torch.no_grad()
def residual_correlation(residual: Tensor) -> float:
    """The mean absolute correlation between disjoint patches, summed over sides of 8 to 16.

    White noise has about 0.63, and structure raises it. A constant patch counts as fully correlated,
    so that removing nothing does not win. Of a large image the central 512² is measured.
    """
    planes = parts(_centre(residual)).flatten(0, 1)
    planes = planes.to(torch.promote_types(planes.dtype, torch.float32))
    planes = planes / planes.abs().amax((1, 2), keepdim=True).clamp_min(1e-36)
    total = 0.0
    for side in SIDES:
        for plane in planes:
            patches = ops.patch_view(plane[None, None], side, side).reshape(-1, side * side)
            patches = patches - patches.mean(1, keepdim=True)
            varied = F.normalize(patches[patches.norm(dim=1) > 1e-5], dim=1)
            summed = float((varied @ varied.mT).abs_().sum()) + len(patches) ** 2 - len(varied) ** 2
            total += (summed - len(patches)) / (len(patches) * (len(patches) - 1))
    return total / len(planes)


def _denoiser(patch_size: int) -> NLSVD:
    return NLSVD(patch_size, stride=1 if patch_size in (1, 2, 3) else 2, weights="equal")


def _listed(name: str, values: Iterable) -> list:
    if not (listed := list(values)):
        raise ValueError(f"{name} is empty. Give at least one candidate.")
    return listed


def _centre(x: Tensor) -> Tensor:
    x = as_batch(x)
    if min(x.shape[2:]) < 2 * SIDES[-1] or x.numel() == 0:
        raise ValueError(
            f"x has shape {tuple(x.shape)}, too small to compare patches of its residual. "
            f"Pass an image of at least {2 * SIDES[-1]}×{2 * SIDES[-1]} pixels."
        )
    top, left = (max(length - LARGEST, 0) // 2 for length in x.shape[2:])
    return x[..., top : top + LARGEST, left : left + LARGEST]
