"""Patterns that cross the whole frame: the offsets of rows and columns, and periodic interference.

What sets them apart from the scene is that every part of the frame shows the same offsets, and the same
sinusoid in the same phase. So each is measured in several parts, and counts as far as those agree.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

LEAST_SIDE = 24  # pixels
PARTS = 8  # of each row, for its offset
TILES = 4  # along each side, for a sinusoid
CANDIDATES = 24  # the most peaks of the spectrum that are tried
PEAK = 16.0  # against the power around it; noise passes this at one frequency in millions
GLANCE = 128  # the side of the square that a warning is decided in
EVIDENT = 0.4  # a pattern's root mean square, against the noise's
COHERENCE = 1.5  # a sinusoid's mean amplitude, against its deviation between the tiles


@torch.no_grad()
def pattern(x: Tensor) -> Tensor:
    """The stripes and the interference in each plane of floating ``(B, C, H, W)``."""
    result = torch.zeros_like(x, memory_format=torch.contiguous_format)
    if min(x.shape[2:]) >= LEAST_SIDE:
        for plane, out in zip(x.flatten(0, 1), result.flatten(0, 1), strict=True):
            plane = plane.cpu().double()
            if (span := plane.max() - plane.min()) > 0:
                out.copy_((_of_plane((plane - plane.mean()) / span) * span).to(x.dtype))
    return result


@torch.no_grad()
def are_evident(image: Tensor, sigma: float) -> bool:
    """Whether the middle of ``(C, H, W)`` holds a pattern that matters beside noise of that deviation."""
    if not sigma or min(image.shape[1:]) < GLANCE // 2:
        return False
    for dim in (1, 2):
        length = min(image.shape[dim], GLANCE)
        image = image.narrow(dim, (image.shape[dim] - length) // 2, length)
    plane = image.cpu().double().mean(0) / sigma
    # Most images are cleared at a tenth of the cost: few of their higher frequencies stand out.
    down, across = (torch.hann_window(n, dtype=plane.dtype, device="cpu") for n in plane.shape)
    power = (
        torch.fft.rfft2((plane - plane.mean()) * down.unsqueeze(1) * across, norm="forward")
        .abs()
        .square()
    )
    power[: len(power) // 10, : power.shape[1] // 5] = power[
        -len(power) // 10 :, : power.shape[1] // 5
    ] = 0
    variance = 2 * (8 / 3) ** 2 * power[power > PEAK * power.median()].sum()  # undoing the window
    return bool(variance > EVIDENT**2 / 2 and pattern(plane[None, None]).std() > EVIDENT)


def _of_plane(x: Tensor) -> Tensor:
    clean = x - _interference(x)
    clean = clean - _row_offsets(clean).unsqueeze(1)
    return x - clean + _row_offsets(clean.mT)


def _row_offsets(x: Tensor) -> Tensor:
    """``(H,)``: a Wiener estimate, for offsets that are independent from row to row."""
    # Each part's steps from row to row. Those at the scene's edges are cut down to a few deviations.
    steps = x.diff(dim=0)
    centre = steps.median(1, keepdim=True).values
    limit = 2 * (steps - centre).abs().median()
    if limit == 0:  # sparse counts, or no noise at all
        limit = 2 * (steps - centre).abs().mean()
    for _ in range(3):
        clipped = centre + (steps - centre).clamp(-limit, limit)
        centre = clipped.mean(1, keepdim=True)
    parts = torch.stack([part.mean(1) for part in clipped.tensor_split(PARTS, 1)])
    reach = 6 * centre.abs().median()  # a step beyond this is an edge across the frame
    parts = parts - centre.mT + centre.mT.clamp(-reach, reach)
    profiles = F.pad(parts.cumsum(1), (1, 0))
    spectra = torch.fft.rfft(torch.cat([profiles, profiles.flip(1)], 1), norm="ortho")
    mean = spectra.mean(0)
    # How far the parts differ gives the mean's error at each frequency. Clipping hides some of it.
    error = 2 * (spectra - mean).abs().square().sum(0) / (PARTS * (PARTS - 1))
    error = F.avg_pool1d(error[None], 5, 1, 2, count_include_pad=False)[0]
    upper = slice(len(mean) // 4, None)
    variance = (
        mean[upper].abs().square().median() / 0.455 - 1.5 * error[upper].median()
    ).relu()  # χ²'s median
    gains = variance / (variance + error).clamp_min(1e-30)
    gains[0] = 0
    return torch.fft.irfft(mean * gains, norm="ortho")[: len(x)]


def _interference(x: Tensor) -> Tensor:
    """The sum of the sinusoids that stand out of the spectrum, and are coherent over the frame."""
    down, across = (torch.arange(n, dtype=x.dtype, device="cpu") for n in x.shape)
    tapers = [((index + 0.5) * (math.pi / len(index))).sin() for index in (down, across)]
    window, total = tapers[0].unsqueeze(1) * tapers[1], torch.zeros_like(x)
    for frequency in _peaks(x * window):
        left = x - total
        rows, columns = _carriers(left * window, frequency, down, across)
        tiles = _tile_amplitudes(left, rows, columns)
        amplitude = tiles.mean()
        if amplitude.abs() > COHERENCE * (tiles - amplitude).abs().square().mean().sqrt():
            total += 2 * torch.outer(amplitude * rows.conj(), columns.conj()).real
    return total


def _peaks(windowed: Tensor) -> list[tuple[float, float]]:
    """The frequencies, in cycles per pixel, of the periodogram's clearest peaks."""
    height, width = windowed.shape
    log_power = (torch.fft.fft2(windowed).abs().square() + 1e-30).log()[None, None]
    padded = F.pad(log_power, (5, 5, 5, 5), "circular")
    around = F.avg_pool2d(F.avg_pool2d(padded, (11, 1), 1), (1, 11), 1) + 0.58  # Euler's constant
    is_top = log_power == F.max_pool2d(padded[..., 4:-4, 4:-4], 3, 1)
    excess = ((log_power - around) * is_top)[0, 0, :, : width // 2 + 1]
    excess[: TILES + 1, : TILES + 1] = excess[-TILES:, : TILES + 1] = 0  # under a period to a tile
    values, places = excess.flatten().topk(CANDIDATES)
    places = places[values > math.log(PEAK)].tolist()
    return [
        (place // excess.shape[1] / height, place % excess.shape[1] / width) for place in places
    ]


def _carriers(
    windowed: Tensor, frequency: tuple[float, float], down: Tensor, across: Tensor
) -> tuple[Tensor, Tensor]:
    """``exp(−2πi·f·n)`` along each axis, at the peak's frequency to a hundredth of a bin."""
    offsets, (f_down, f_across) = (
        torch.linspace(-1, 1, 17, dtype=down.dtype, device="cpu"),
        frequency,
    )
    for bins in (0.8, 0.1):
        tried = f_down + offsets * bins / len(down), f_across + offsets * bins / len(across)
        rows, columns = (
            torch.outer(f, n).mul(-2j * math.pi).exp()
            for f, n in zip(tried, (down, across), strict=True)
        )
        sums = torch.complex(rows.real @ windowed, rows.imag @ windowed) @ columns.mT
        row, column = divmod(int(sums.abs().argmax()), len(offsets))
        f_down, f_across = float(tried[0][row]), float(tried[1][column])
    return rows[row], columns[column]


def _tile_amplitudes(x: Tensor, rows: Tensor, columns: Tensor) -> Tensor:
    """``(TILES, TILES)``: the complex amplitude in each tile. At Nyquist, ``f`` and ``−f`` are one."""
    weights = []
    for carrier in (rows, columns):
        position = (torch.arange(len(carrier), dtype=x.dtype, device="cpu") + 0.5) * (
            (TILES + 1) / len(carrier)
        )
        distance = (
            (position - torch.arange(1, TILES + 1, device="cpu").unsqueeze(1)).abs().clamp_max(1)
        )
        window = (distance * math.pi / 2).cos().square()
        weights.append(carrier * window / window.sum(1, keepdim=True))
    down, across = weights
    overlap = (rows.square().mean() * columns.square().mean()).abs()
    return torch.complex(down.real @ x, down.imag @ x) @ across.mT / (1 + overlap)
