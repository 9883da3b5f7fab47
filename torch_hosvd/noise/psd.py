"""The noise's power spectral density (PSD) in two dimensions, which may vary slowly over the frame.

Spectra lie on a square grid of frequencies in the order of ``torch.fft.fft2``: zero comes first, and
the grid wraps around. They hold the shape alone, with a mean power of 1; the map holds the level.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops

SIDE = 32  # frequencies along a side, which resolve correlations over ±16 pixels
COARSE = 16  # the same for the variation over the frame, which fewer pixels tell
RINGS = 12  # of equal width, from zero to the grid's corner
FAINTEST = 0.03  # of the mean power: how much deeper a spectrum's valleys go makes no difference


class Spectrum(NamedTuple):
    """The logarithm of each component's PSD, and what is added to all of them in each part of the frame.

    Attributes:
        overall: ``(B, C, n, n)``. A measured one has ``n = SIDE``.
        variation: ``(B, h, w, COARSE, COARSE)``, at the centres of equal parts of the frame.
        weight: ``(B, C)``, from 0 to 1: how far denoising heeds it, beyond the map's scales.
    """

    overall: Tensor
    variation: Tensor
    weight: Tensor

    def power(self) -> Tensor:
        """``(B, C, h, w, n, n)``: the PSD at those centres."""
        variation = resampled(self.variation, self.overall.shape[-1]).unsqueeze(1)
        return normalised(self.overall[:, :, None, None] + variation).exp()


def colouredness(power: Tensor) -> Tensor:
    """``(...)``: the Kullback–Leibler divergence of ``(..., n, n)`` spectra from white, per frequency."""
    wide = ops.precise(power).clamp_min(1e-9)
    return (wide * wide.log()).mean((-2, -1)).to(power.dtype)


def anisotropy(power: Tensor) -> Tensor:
    """``(...)``: how far ``(..., n, n)`` spectra are from those that a map's scales describe.

    Like a camera's, those fall with frequency, and a flip or a quarter turn leaves them as they are.
    This is the Kullback–Leibler divergence from the nearest one, per frequency: about ``ρ² / 2`` for a
    correlation ``ρ`` between neighbours in one direction.
    """
    wide = ops.precise(power) + FAINTEST
    even = wide + wide.flip(-1).roll(1, -1)
    even, flat = (even + even.mT).flatten(-2), wide.flatten(-2)
    weights = rings(power.shape[-1], wide)
    by_ring = flat @ weights.mT / weights.sum(1)
    even = even / ((by_ring / by_ring.cummin(-1).values) @ weights)
    even = even * (flat.sum(-1, keepdim=True) / even.sum(-1, keepdim=True))
    return (flat * (flat / even).log()).mean(-1).to(power.dtype)


def strongest_correlation(power: Tensor) -> tuple[float, float]:
    """The strongest correlation between neighbouring pixels, and the noise's direction.

    That is in degrees from along the rows towards down the columns, as a picture shows it clockwise.
    """
    correlation = torch.fft.ifft2(power / power.mean()).real
    neighbours = correlation[[0, 1, 1, 1], [1, 0, 1, -1]]
    lags = frequencies(len(power), power)
    turns = torch.atan2(lags.unsqueeze(1), lags) * 2
    near = correlation * (radius(len(power), power) * len(power) - 1.5).abs().le(1.4)
    degrees = math.degrees(math.atan2((near * turns.sin()).sum(), (near * turns.cos()).sum())) / 2
    return float(neighbours[neighbours.abs().argmax()]), round(degrees) % 180


def scale_variances(power: Tensor) -> Tensor:
    """``(..., 4)``: the variance of each scale's Haar details under ``(..., n, n)`` spectra."""
    wide = ops.precise(power)
    return (wide.flatten(-2) @ wavelet_bands(power.shape[-1], wide).flatten(1).mT).to(power.dtype)


def normalised(log_power: Tensor) -> Tensor:
    """The logarithms of ``(..., n, n)`` spectra, shifted so that each has a mean power of 1."""
    mean = ops.precise(log_power).exp().mean((-2, -1), keepdim=True)
    return log_power - mean.log().to(log_power.dtype)


def frequencies(side: int, like: Tensor) -> Tensor:
    """``(side,)``, in cycles per pixel."""
    index = torch.arange(side, dtype=like.dtype, device=like.device)
    return ((index + side // 2) % side - side // 2) / side


def radius(side: int, like: Tensor) -> Tensor:
    """``(side, side)``: each frequency's distance from zero."""
    squares = frequencies(side, like).square()
    return (squares + squares.unsqueeze(1)).sqrt()


def rings(side: int, like: Tensor) -> Tensor:
    """``(RINGS, side²)``: overlapping rings around zero, whose weights sum to 1 at each frequency."""
    position = radius(side, like).flatten() * ((RINGS - 1) / math.sqrt(0.5))
    return (1 - (position - torch.arange(RINGS, device=like.device).unsqueeze(1)).abs()).relu()


def wavelet_bands(side: int, like: Tensor) -> Tensor:
    """``(4, side, side)``: the frequency response of each scale's Haar details, with a sum of 1."""
    f = frequencies(side, like)
    # The variance of the means of squares of side 1, 2, 4 and so on drops by each scale's details.
    lines = torch.stack([(torch.sinc(n * f) / torch.sinc(f)).square() for n in (1, 2, 4, 8, 16)])
    bands = -(lines.unsqueeze(1) * lines.unsqueeze(2)).diff(dim=0).clamp_max(0)
    return bands / bands.sum((1, 2), keepdim=True)


def resampled(x: Tensor, side: int) -> Tensor:
    """``(..., n, n)`` on a grid of another side: interpolated, or averaged if that is coarser."""
    wide = ops.precise(x)
    down, across = (_resampling(length, side, wide) for length in x.shape[-2:])
    return (down @ wide @ across.mT).to(x.dtype)


def _resampling(old: int, new: int, like: Tensor) -> Tensor:
    distance = (frequencies(new, like).unsqueeze(1) - frequencies(old, like)).abs()
    weights = (1 - torch.minimum(distance, 1 - distance) * min(old, new)).relu()
    return weights / weights.sum(1, keepdim=True)


def block_stride(x: Tensor) -> int:
    """The distance between the blocks of :func:`periodograms`. They overlap unless there are many."""
    return SIDE // 2 if x.shape[-2:].numel() <= 400**2 else SIDE


def periodograms(x: Tensor, centred: bool = True) -> Tensor:
    """Those of the Hann-windowed blocks of ``(N, H, W)``: ``(N, rows, columns, SIDE, SIDE / 2 + 1)``.

    A ``centred`` block has lost its mean, which would leak into the lowest frequencies.
    """
    taper = (
        torch.arange(SIDE, dtype=x.dtype, device=x.device)
        .add(0.5)
        .mul(math.pi / SIDE)
        .sin()
        .square()
    )
    window = taper * taper.unsqueeze(1) / (3 * SIDE / 8)  # of unit energy
    blocks = x.unfold(1, SIDE, block_stride(x)).unfold(2, SIDE, block_stride(x))
    if centred:
        blocks = blocks - blocks.mean((3, 4), keepdim=True)
    real, imaginary = torch.view_as_real(torch.fft.rfft2(blocks * window)).square().unbind(-1)
    return real + imaginary


def whole_plane(half: Tensor) -> Tensor:
    """``(..., n, n / 2 + 1)`` as ``(..., n, n)``. The power is the same at ``f`` and ``−f``."""
    return torch.cat([half, half[..., 1:-1].flip(-2, -1).roll(1, -2)], -1)


def symmetric(x: Tensor) -> Tensor:
    """The mean of ``(..., n, n)`` at ``f`` and ``−f``."""
    return (x + x.flip(-2, -1).roll((1, 1), (-2, -1))) / 2
