"""Aligning a few neighbouring frames without interpolation, which would change their noise."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.noise import psd

CROP = 256  # pixels along a side of the middle part in which the shift is sought
BLUR = 1.2  # pixels: the width of a peak of the phase correlation, which keeps noise out of it
CLEAR = 5.0  # deviations by which a peak must exceed the value at no shift; chance gives up to 4


def aligned(frames: Tensor) -> tuple[Tensor, Tensor]:
    """``(F, C, H, W)`` shifted by whole pixels onto the middle one, and ``(H, W)``: where all overlap."""
    shifts = _shifts(frames[:, 0])
    overlap = torch.ones(frames.shape[2:], dtype=torch.float32, device="cpu")
    for dim, along in enumerate(zip(*shifts, strict=True)):
        before, after = max(along), -min(along)
        overlap.narrow(dim, 0, before).zero_()
        overlap.narrow(dim, overlap.shape[dim] - after, after).zero_()
    moved = [frame.roll(shift, (1, 2)) for frame, shift in zip(frames, shifts, strict=True)]
    return torch.stack(moved), overlap


def residuals(frames: Tensor, weight: Tensor) -> Tensor:
    """Each of ``(F, C, H, W)`` less their mean, as a fraction of a pixel's shift and flicker change it.

    This is a step of Lucas and Kanade's method: least squares with ``(H, W)`` weights on the mean, its
    gradients and a constant.
    """
    mean = frames.mean(0)
    padded = F.pad(mean, (1, 1, 1, 1), "replicate")
    down = padded[:, 2:, 1:-1] - padded[:, :-2, 1:-1]
    across = padded[:, 1:-1, 2:] - padded[:, 1:-1, :-2]
    centred = mean - mean.double().mean((1, 2), keepdim=True).float()
    terms = torch.stack([down, across, centred, torch.ones_like(mean)], 1).flatten(2).double()
    differences = (frames - mean).transpose(0, 1).flatten(2).double()  # (C, F, H·W)
    weighted = terms * weight.flatten()
    gram = weighted @ terms.mT
    gram = gram + torch.diag_embed(1e-6 * gram.diagonal(dim1=1, dim2=2) + 1e-9)
    fitted = torch.linalg.solve(gram, weighted @ differences.mT).mT @ terms
    return (differences - fitted).float().transpose(0, 1).reshape(frames.shape)


def _shifts(planes: Tensor) -> list[tuple[int, int]]:
    """What moves each of ``(F, H, W)`` onto the middle one, by phase correlation."""
    for dim, length in enumerate(planes.shape[1:], 1):
        planes = planes.narrow(dim, max(length - CROP, 0) // 2, min(length, CROP))
    height, width = planes.shape[1:]
    down, across = (torch.hann_window(n, False, device="cpu").sqrt() for n in (height, width))
    planes = planes.cpu().double()
    spectra = torch.fft.rfft2((planes - planes.mean((1, 2), True)) * down.unsqueeze(1) * across)
    rows, columns = (psd.frequencies(n, planes) for n in (height, width))
    squares = rows.square().unsqueeze(1) + columns[: width // 2 + 1].square()
    phases = (spectra[(len(planes) - 1) // 2] * spectra.conj()).sgn()
    low_pass = (-2 * (math.pi * BLUR) ** 2 * squares).exp()
    surfaces = torch.fft.irfft2(phases * low_pass, (height, width)).flatten(1)
    peaks, places = surfaces.max(1)
    chance = surfaces.abs().median(1).values / 0.6745
    places = places * (peaks - surfaces[:, 0] > CLEAR * chance)
    return [
        (round(float(rows[place // width]) * height), round(float(columns[place % width]) * width))
        for place in places.tolist()
    ]
