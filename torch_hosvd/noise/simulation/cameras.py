"""The noise of colour cameras, from the mosaic to the stored picture."""

import math

import torch
from torch import Tensor

from torch_hosvd.noise.simulation.fields import (
    Rng,
    blur,
    log_uniform,
    normal,
    unevenness,
)
from torch_hosvd.noise.simulation.shots import (
    GREY_LEVEL,
    Shots,
    clipped,
    compressed,
    mean_above_zero,
    resampled,
    rounded,
)


def colour_camera(scene: Tensor, count: int, rng: Rng) -> Shots:
    """A Bayer sensor's frame, developed plainly or by a camera's own smoothing and JPEG."""
    retouched = rng.random() < 0.55
    if rng.random() < 0.35:
        scene = scene * log_uniform(0.15, 1, rng)
    sigma = GREY_LEVEL * (log_uniform(1.5, 20, rng) if retouched else log_uniform(3, 45, rng))
    shots = developed(scene, sigma, count, rng)
    if retouched:
        shots = smoothed(shots, sigma, rng)
    if rng.random() < 0.1:
        shots = resampled(shots, rng)
    return (
        compressed(shots, rng) if rng.random() < (0.85 if retouched else 0.12) else rounded(shots)
    )


def developed(scene: Tensor, sigma: float, count: int, rng: Rng, linear: bool = False) -> Shots:
    """Mosaic, shot and read noise, clipping, demosaicing, white balance, colour matrix and tone."""
    balance = torch.tensor([rng.uniform(1.2, 2.5), 1.0, rng.uniform(1.2, 2.5)]).view(3, 1, 1)
    saturation, toe, gamma = (
        rng.uniform(1.0, 2.0),
        log_uniform(0.02, 0.25, rng),
        rng.uniform(1.8, 2.6),
    )
    if linear:
        saturation, toe, gamma = 1.0, 0.0, 1.0

    def saturated(x: Tensor, amount: float) -> Tensor:
        grey = 0.2 * x[..., :1, :, :] + 0.6 * x[..., 1:2, :, :] + 0.2 * x[..., 2:, :, :]
        return grey + (x - grey) * amount

    def toned(raw: Tensor) -> Tensor:
        linear = saturated((raw * balance).clamp_min(lowest), saturation).clamp_min(0)
        return ((linear + toe**gamma) ** (1 / gamma) - toe).clamp(0, 1)

    raw = saturated((scene + toe) ** gamma - toe**gamma, 1 / saturation) / balance
    variance = raw.clamp_min(0) + (float(raw.mean()) + 1e-3) * log_uniform(
        0.02, 3 / (1 + 5 * linear), rng
    )
    slope = gamma * (scene.mean() + toe) ** (gamma - 1)
    deviation = (variance / variance.mean()).sqrt() * sigma * slope / 2
    if rng.random() < 0.2:  # the correction for a lens's dark corners
        deviation = deviation * unevenness(scene.shape[1:], rng).sqrt()
    noise, mean = deviation * normal((count, 1, *scene.shape[1:]), rng), raw
    lowest = 0.0 if rng.random() < 0.75 else -math.inf
    if lowest == 0:  # the black level was subtracted, and what fell below it is lost
        noise, mean = (raw + noise).clamp_min(0) - raw, mean_above_zero(raw, deviation)
    noise = _demosaiced(noise - (mean - raw), rng)
    return Shots(toned(mean), toned(mean + noise))


def _demosaiced(values: Tensor, rng: Rng) -> Tensor:
    """Keep one colour at each site, and interpolate the others, borrowing that colour's curvature."""
    sites = torch.zeros_like(values[0])
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    sites = sites.roll(rng.integers(2, size=2).tolist(), (1, 2))
    known = values * sites

    def around(x: Tensor, dim: int, step: int = 1) -> Tensor:
        return (x.roll(step, dim) + x.roll(-step, dim)) / 2

    filled = known + around(known, -1)
    filled = filled + around(filled, -2)
    filled[:, 1] = known[:, 1] + (around(known[:, 1], -1) + around(known[:, 1], -2)) / 2
    mosaic = known.sum(1, keepdim=True)
    curvature = mosaic - (around(mosaic, -1, 2) + around(mosaic, -2, 2)) / 2
    return filled + (1 - sites) * curvature * min(rng.uniform(0, 1.1), rng.uniform(0.5, 0.8))


def smoothed(shots: Shots, sigma: float, rng: Rng) -> Shots:
    """A camera's own denoising, which leaves the coarse noise and that at edges, and sharpening."""
    noise = shots.noisy - shots.clean
    noise = noise - blur(noise, 24)
    luma = noise.mean(1, keepdim=True)
    chroma = noise - luma
    fine, coarse = blur(luma, rng.uniform(0.5, 1.1)), blur(luma, rng.uniform(1.5, 5))
    luma = coarse + log_uniform(0.18, 1.1, rng) * (
        fine - coarse + rng.uniform(0, 1) * (luma - fine)
    )
    chroma = torch.lerp(chroma, blur(chroma, log_uniform(0.7, 5, rng)), rng.uniform(0.7, 1) ** 0.3)
    noise = luma + chroma * log_uniform(0.4, 1.6, rng)
    if rng.random() < 0.6:
        edges = blur((shots.clean - blur(shots.clean, 1.5)).abs().mean(0, keepdim=True), 1.5)
        noise = noise * (1 + rng.uniform(0, 1.5) * edges / (edges + 0.02))
    if rng.random() < 0.3:  # coring: weak noise is flattened, and specks are left
        noise = noise * (noise.abs().mean(1, keepdim=True) / noise.std() + 0.3).clamp_max(1.5)
    noise = noise * (sigma / noise.std().clamp_min(1e-9))
    # No two shots line up exactly, so their mean is a little softer than any one.
    softer = (blur(shots.clean, rng.uniform(0.4, 0.6)) - shots.clean).clamp(-sigma, sigma)
    return clipped(Shots(shots.clean + softer, shots.clean + noise))
