"""The spatial spectrum of noise: power on a square grid of frequencies, from zero to Nyquist."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.blocks import RING, SIDE

FLOOR = 0.01  # of the peak: whitening beyond this would mostly amplify the estimate's errors
_FINE = 33


def block_variances(energies: Tensor) -> tuple[Tensor, Tensor]:
    """The noise's variance at each of 64 frequencies, and which blocks are smooth.

    ``energies`` are ``(N, 64)`` squared DCT coefficients. Each frequency is measured in the blocks
    that are smoothest at all the others, so that the choice does not bias the result.
    """
    emphasis = (RING > 0) / (1.0 + RING)
    variances = energies[:: max(1, len(energies) // 1000)].median(0).values
    for _ in range(2):
        shares = energies * (emphasis / variances.clamp_min(1e-20))
        score = shares.sum(1)
        limit = score.kthvalue(min(max(len(score) // 10, 80), len(score))).values
        chosen = score.unsqueeze(1) - shares <= limit
        variances = ((energies * chosen).sum(0, dtype=torch.float64) / chosen.sum(0)).float()
    return variances, score <= limit


def from_blocks(variances: Tensor) -> Tensor:
    """The ``(9, 9)`` spectrum whose blocks would have these variances.

    A block's frequency also picks up its neighbours' power. A few multiplicative steps undo that.
    """
    variances = variances.double()  # so that rounding the result hides the number of threads
    measured = variances.view(SIDE, SIDE).clamp_min(1e-20).log()
    # The lowest frequencies hold the picture, so they may be no stronger than the next ones suggest.
    measured[0, 1], measured[1, 0] = (
        torch.minimum(line[1], line[2] + (line[2] - line[3]).clamp_min(0) * 0.6)
        for line in (measured[0], measured[:, 0])
    )
    leakage = torch.fft.rfft(ops.dct_basis(SIDE, variances).mT, 2 * _FINE - 2).abs().square()
    leakage[:, [0, -1]] /= 2
    leakage /= leakage.sum(1, keepdim=True)

    def extended(grid: Tensor) -> Tensor:
        grid = F.pad(grid[None], (0, 1, 0, 1), mode="replicate")[0]
        grid[0, 0] = (grid[0, 1] + grid[1, 0]) / 2
        return grid

    log_power = extended(measured)
    for _ in range(4):
        seen = leakage @ resample(log_power.exp(), (_FINE, _FINE)) @ leakage.mT
        log_power += extended(measured - seen.log())
    return log_power.exp().float()


def smoothed(spectrum: Tensor) -> Tensor:
    """Fit the spectrum of a 3×3 filter to a measured one, and keep only the large departures from it.

    Texture can only add power, so the fit leans on the lower values. The lowest frequencies, which
    the picture hides, are measured low if anything, and have no say.
    """
    angles = torch.linspace(0, torch.pi, len(spectrum), dtype=torch.float64, device="cpu")
    down, across = torch.cartesian_prod(angles, angles).unbind(1)
    terms = torch.stack([1 + 0 * down, down.cos(), across.cos(), down.cos() * across.cos()], dim=1)
    peak, hidden = spectrum.max(), down + across < 1
    measured = (spectrum.double() / peak).clamp_min(1e-6).sqrt().flatten()
    trust = weights = ~hidden / (measured + 0.5)
    for _ in range(3):
        weighted = terms.mT * weights.square()
        fit = terms @ torch.linalg.solve(weighted @ terms, weighted @ measured)
        weights = trust * torch.where(measured > fit, 0.5, 1)
    least, most = 0.78 * measured, 1.28 * measured
    fit = torch.where(hidden, fit.maximum(measured), fit.clamp(least, most))
    return (fit.square() * peak).view_as(spectrum).float()


def from_kernel(kernel: Tensor) -> Tensor:
    """The spectrum of white noise convolved with a 2-D kernel, averaged with its mirror image."""
    size = 2 * max(_FINE - 1, *kernel.shape)
    power = sum(torch.fft.rfft2(k, (size, size)).abs().square() for k in (kernel, kernel.flip(0)))
    return power[: size // 2 + 1]  # type: ignore[index]


def mean_power(spectrum: Tensor) -> Tensor:
    """The variance of noise with this spectrum."""
    fine = resample(spectrum, (2 * _FINE + 1, 2 * _FINE + 1))
    return fine[1::2, 1::2].mean()


def resample(spectrum: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The spectrum on another grid."""
    logarithm = spectrum.clamp_min(spectrum.max() * 1e-6).log()
    return F.interpolate(logarithm[None, None], shape, mode="bilinear", align_corners=True)[
        0, 0
    ].exp()


def filtered(x: Tensor, gains: Tensor) -> Tensor:
    """Multiply the DCT of ``(B, C, H, W)`` by the first ``H × W`` of ``(H + 1, W + 1)`` gains."""
    height, width = x.shape[2:]
    gains = torch.cat([gains, gains[1:-1].flip(0)])

    def one(plane: Tensor) -> Tensor:  # the DCT is the FFT of the image beside its mirror images
        plane = torch.cat([plane, plane.flip(2)], dim=2)
        plane = torch.cat([plane, plane.flip(3)], dim=3)
        return torch.fft.irfft2(torch.fft.rfft2(plane) * gains, plane.shape[2:])[
            ..., :height, :width
        ].clone()

    return torch.cat([one(plane) for plane in x.split(1, dim=1)], dim=1)


def whitening_gains(spectrum: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The gains for :func:`filtered` that turn unit noise of this spectrum into unit white noise."""
    power = resample(spectrum / mean_power(spectrum), (shape[0] + 1, shape[1] + 1))
    return power.clamp_min(FLOOR * power.max()).rsqrt()
