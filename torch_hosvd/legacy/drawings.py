"""Text and line art, where every block holds ink, and would pass for noise."""

import math

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise.blocks import RING, SIDE


def is_clean(coefficients: Tensor, has_flat: Tensor) -> bool:
    """Whether ``(N, C, 64)`` DCT blocks are strokes on a ground without any noise.

    Nearly all that vary then have a constant part. So do those of sparse photons, whose spectrum is flat.
    """
    energies = coefficients.square().sum(1)
    low, high = energies[:, (RING > 0) & (RING < 6)].mean(1), energies[:, RING > 8].mean(1)
    varied = low + high > 1e-9
    strokes = varied & has_flat & (low > 2 * high)
    return bool(strokes.sum() > 0.7 * varied.sum())


def sigma_in_gaps(coefficients: Tensor) -> float | None:
    """The sigma of white noise between the strokes, if even the smoothest DCT blocks hold strokes.

    It comes from the quietest fifth of the 3×3 windows in those ``(N, C, 64)`` blocks.
    """
    cosines = ops.dct_basis(SIDE, coefficients)
    pixels = cosines @ coefficients.unflatten(2, (SIDE, SIDE)) @ cosines.mT
    windows, cosines = ops.patch_view(pixels, 3).flatten(0, 2), ops.dct_basis(3, pixels)
    energies = (windows.flatten(2) @ torch.kron(cosines, cosines)).square().mean(1)[:, 1:]
    variances = energies.mean(1)
    limit = variances.kthvalue(len(variances) // 5 + 1).values
    quiet = energies[variances <= limit].mean(0)
    is_white = quiet[[0, 2]].mean() < 1.2 * quiet.mean()  # a camera's noise is mostly slopes
    spread = 2 / (9 * 8 * coefficients.shape[1])
    fifth = (1 - spread - 0.84 * math.sqrt(spread)) ** 3  # of χ² (Wilson and Hilferty)
    sigma = math.sqrt(limit / fifth)
    in_blocks = coefficients[..., RING >= 4].square().mean().sqrt()
    return sigma if is_white and sigma > 1e-4 and in_blocks > max(1.2 * sigma, 0.02) else None
