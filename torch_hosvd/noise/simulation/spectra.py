"""Random power spectra, as scanning and reconstructing instruments have them.

None has stripes or sharp peaks: in one picture, those look the same as a lattice or a bar code.
"""

import math

import torch
from torch import Tensor

from torch_hosvd.noise.simulation.fields import Rng, gaussian_field, log_uniform


def coloured(noise: Tensor, rng: Rng) -> Tensor:
    """Give square white noise a random spectrum, which may change across the frame."""
    side = noise.shape[-1]
    first = filtered(noise, random_spectrum(side, rng))
    if rng.random() > 0.12:
        return first
    field = gaussian_field((side, side), side * rng.uniform(0.2, 0.5), rng)
    share = ((field - field.mean()) / field.std() * rng.uniform(1, 4)).sigmoid()
    mixed = torch.lerp(first, filtered(noise, random_spectrum(side, rng)), share)
    return mixed * noise.std() / mixed.std().clamp_min(1e-12)


def filtered(noise: Tensor, power: Tensor) -> Tensor:
    """Filter white noise, around its borders, by the root of a spectrum in the layout of ``rfft2``."""
    gains = (power / power.mean()).sqrt()
    return torch.fft.irfft2(torch.fft.rfft2(noise) * gains, noise.shape[-2:])


def random_spectrum(side: int, rng: Rng) -> Tensor:
    """One or two of the kinds below, mostly over some white noise."""
    makers, shares = zip(*_KINDS.items(), strict=True)
    power = torch.zeros(side, side // 2 + 1)
    for index in range(1 + (rng.random() < 0.2)):
        part = makers[rng.choice(len(makers), p=shares)](side, rng)
        power += part / part.mean() * (log_uniform(0.1, 1, rng) if index else 1)
    draw = rng.random()
    return power + (
        0
        if draw < 0.25
        else log_uniform(0.002, 0.1, rng)
        if draw < 0.6
        else log_uniform(0.1, 3, rng)
    )


def polar_frequencies(side: int) -> tuple[Tensor, Tensor]:
    """Each frequency's radius, in cycles per pixel, and its angle."""
    down, across = torch.fft.fftfreq(side).unsqueeze(1), torch.fft.rfftfreq(side)
    return torch.hypot(down, across), torch.atan2(down, across)


def ramp_filter(side: int, rng: Rng) -> Tensor:
    """The noise of filtered back-projection: a ramp, windowed by the filter and the interpolation."""
    radius = polar_frequencies(side)[0]
    cutoff = 0.5 if rng.random() < 0.5 else log_uniform(0.17, 0.7, rng)
    window = torch.sinc(radius / cutoff / 2).abs() ** rng.uniform(0, 8)
    return (
        (radius + 0.005) * window * ((cutoff - radius) / cutoff * log_uniform(6, 60, rng)).sigmoid()
    )


def random_angle(rng: Rng) -> float:
    """Half of all instruments scan along rows or columns."""
    return math.pi * (rng.integers(2) / 2 if rng.random() < 0.5 else rng.random())


def beam(side: int, length: float, width: float, angle: float) -> Tensor:
    """The spectrum that an elliptical Gaussian kernel gives."""
    along, across = _rotated(side, angle)
    return _of_kernel(
        (-0.5 * ((along / length).square() + (across / width).square())).clamp_min(-30).exp()
    )


def _gaussian(side: int, rng: Rng) -> Tensor:
    width = rng.uniform(0.25, 0.6) if rng.random() < 0.6 else log_uniform(0.5, 1.8, rng)
    return beam(side, max(width, log_uniform(0.5, 5, rng)), width, random_angle(rng))


def _drift(side: int, rng: Rng) -> Tensor:
    """A fixed pattern that is drawn out when drifting frames are aligned and averaged."""
    angle = math.pi * (rng.integers(4) / 4 if rng.random() < 0.4 else rng.random())
    along, across = _rotated(side, angle)
    line = (1 - across.abs() / rng.uniform(0.6, 1.2)).relu()
    return _of_kernel(line * (log_uniform(2, 15, rng) - along.abs()).clamp(0, 1))


def _scan_line(side: int, rng: Rng) -> Tensor:
    """A detector that lags or rings: an autoregressive or a short filter along the rows or columns."""

    def response(f: Tensor) -> Tensor:
        delay = torch.polar(torch.ones_like(f), -2 * math.pi * f)
        if (draw := rng.random()) < 0.45:
            return (1 - rng.uniform(0.1, 0.9) * delay).abs() ** -2
        if draw < 0.75:
            return (1 + rng.uniform(-0.5, 1) * delay).abs() ** 2 + 1e-4
        taps = [1, rng.uniform(0, 1.5), *rng.normal(0, 0.35, rng.integers(1, 4))]
        return sum((tap * delay**n for n, tap in enumerate(taps)), 0 * delay).abs() ** 2 + 1e-4

    lines = [torch.fft.fftfreq(side).unsqueeze(1), torch.fft.rfftfreq(side)]
    chosen = lines if rng.random() < 0.15 else [lines[rng.integers(2)]]
    return math.prod(map(response, chosen), start=torch.ones(side, side // 2 + 1))


def _power_law(side: int, rng: Rng) -> Tensor:
    radius, angle = polar_frequencies(side)
    stretch = 1 + log_uniform(0.05, 20, rng) * (angle - random_angle(rng)).cos().square()
    return (radius.square() * stretch + log_uniform(0.01, 0.1, rng) ** 2) ** -rng.uniform(0.2, 1)


def _band_pass(side: int, rng: Rng) -> Tensor:
    radius, angle = polar_frequencies(side)
    centre = rng.uniform(0.1, 0.45)
    ring = (
        (-0.5 * ((radius - centre) / (centre * rng.uniform(0.2, 0.6))).square())
        .clamp_min(-30)
        .exp()
    )
    return ring * (log_uniform(0.02, 2, rng) * (2 * (angle - random_angle(rng))).cos()).exp()


def _band_limited(side: int, rng: Rng) -> Tensor:
    """Interpolation by zeros in the spectrum, as in MRI and radar."""
    if rng.random() < 0.3:
        return (
            (rng.uniform(0.25, 0.6) - polar_frequencies(side)[0]) * log_uniform(15, 150, rng)
        ).sigmoid()
    down, across = (
        ((rng.uniform(0.15, 0.65) - f.abs()) * log_uniform(15, 150, rng)).sigmoid()
        for f in (torch.fft.fftfreq(side), torch.fft.rfftfreq(side))
    )
    return down.unsqueeze(1) * across


def _rotated(side: int, angle: float) -> tuple[Tensor, Tensor]:
    offsets = torch.fft.fftfreq(side) * side
    y, x, cos, sin = offsets.unsqueeze(1), offsets, math.cos(angle), math.sin(angle)
    return cos * x + sin * y, cos * y - sin * x


def _of_kernel(kernel: Tensor) -> Tensor:
    return torch.fft.rfft2(kernel).abs().square()


_KINDS = {
    _gaussian: 0.33,
    _scan_line: 0.25,
    _drift: 0.16,
    ramp_filter: 0.07,
    _power_law: 0.07,
    _band_pass: 0.06,
    _band_limited: 0.06,
}
