"""The noise of linear sensors, such as a microscope's."""

import math

import torch
from torch import Tensor

from torch_hosvd.noise.simulation import spectra
from torch_hosvd.noise.simulation.fields import (
    Rng,
    blur,
    gaussian_field,
    log_uniform,
    normal,
    unevenness,
)
from torch_hosvd.noise.simulation.shots import (
    GREY_LEVEL,
    Shots,
    clipped,
    compressed,
    resampled,
    rounded,
)

# Rarer photons count as this many in a pixel. A lower level would make each stand out as detail.
LEAST_COUNT = 0.12


def linear_sensor(
    scene: Tensor, photons: bool, count: int, rng: Rng, scanned: bool = False
) -> Shots:
    """A linear sensor, then perhaps a filter, a correction, clipping, resampling and JPEG.

    If it is ``scanned``, the noise has a random spectrum, mostly with a direction.
    """
    clean, noise = (counted if photons else additive)(scene, count, rng)
    if scanned:
        noise = spectra.coloured(noise, rng)
    elif rng.random() < (0.3 if photons else 0.2):
        noise = blurred(noise, rng)
    if len(scene) == 3 and rng.random() < 0.12:  # noise that the channels share
        noise = torch.lerp(noise, noise[:, :1] + 0.3 * noise[:, 1:2], rng.uniform(0.2, 1))
    if rng.random() < 0.16:
        noise = noise * unevenness(scene.shape[1:], rng)
    if rng.random() < 0.05:  # each row's own offset, as sCMOS cameras have
        rows = (
            normal((count, 1, scene.shape[1], 1), rng) * noise.abs().median() * rng.uniform(0, 0.4)
        )
        noise = noise + (rows if rng.random() < 0.5 else rows.mT)
    if rng.random() < 0.03:  # hot pixels are in every shot, and could be stars
        hot = torch.from_numpy(rng.random(scene.shape) < log_uniform(1e-4, 5e-3, rng))
        clean = clean + hot * noise.std() * log_uniform(8, 60, rng)
    shots = Shots(clean, clean + noise)
    displayable = noise.std() < 0.2 and clean.max() <= 1
    if displayable and rng.random() < (0.08 if scanned else 0.2):
        shots = compressed(clipped(shots), rng)
    elif displayable and rng.random() < 0.3:
        shots = rounded(clipped(shots))
    return resampled(shots, rng) if rng.random() < (0.06 if scanned else 0.16) else shots


def additive(scene: Tensor, count: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """The scene, and white Gaussian noise whose level may follow the channel or the intensity."""
    sigma = GREY_LEVEL * (
        log_uniform(1, 10, rng) if rng.random() < 0.25 else log_uniform(6, 70, rng)
    )
    noise = sigma * normal((count, *scene.shape), rng)
    if rng.random() < 0.2:
        noise = noise * (0.6 * normal((len(scene), 1, 1), rng)).exp()
    if rng.random() < 0.12:  # any other dependence on brightness, speckle's included
        shape = (
            scene + 0.05 if rng.random() < 0.5 else (scene * rng.uniform(2, 5)).sin().abs() + 0.2
        )
        noise = noise * shape / shape.mean()
    return scene, noise


def counted(scene: Tensor, count: int, rng: Rng) -> tuple[Tensor, Tensor]:
    """Photons, from a hundredth of one in a pixel; a multiplier, as in an EMCCD, varies their size."""
    if rng.random() < 0.2:
        scene = scene ** rng.uniform(1.5, 3)
    mean = log_uniform(0.005, 1, rng) if rng.random() < 0.22 else log_uniform(1, 400, rng)
    if multiplied := rng.random() < 0.35:
        mean = log_uniform(0.3, 12, rng) if rng.random() < 0.7 else mean
    gain = (scene.mean() + 0.01) / mean
    if rng.random() < 0.4:
        gain = gain * (rng.uniform(0, 1.2) * normal((len(scene), 1, 1), rng)).exp()
    if rng.random() < 0.1:  # many stops of light in one frame
        light = gaussian_field(scene.shape[1:], scene.shape[1] / 3, rng)
        scene = (scene + 0.05) * (
            rng.uniform(1, 7) * (light - light.min()) / (light.max() - light.min())
        ).exp()
    expected = scene / gain
    noise = expected.clamp_min(LEAST_COUNT).sqrt() * normal((count, *scene.shape), rng)
    noise[0] = torch.from_numpy(rng.poisson(expected.numpy())) - expected
    if multiplied:
        order = max(1, log_uniform(0.4, 8, rng))
        noise[0] = (
            torch.from_numpy(rng.gamma(order * (noise[0] + expected).round().numpy()) / order)
            - expected
        )
        noise[1:] *= math.sqrt(1 + 1 / order)
    if rng.random() < 0.7:
        read = log_uniform(0.05, 0.5 if multiplied else 1.5, rng) * math.sqrt(
            max(mean, 0.3) if rng.random() < 0.5 else 1
        )
        by_pixel = (
            (rng.uniform(0, 0.45) * normal(scene.shape, rng)).exp() if rng.random() < 0.3 else 1
        )
        noise += read * by_pixel * normal(noise.shape, rng)
    return scene, noise * gain


def blurred(noise: Tensor, rng: Rng) -> Tensor:
    """Correlate noise between pixels, by optics, a scanning beam or interpolation."""
    down = log_uniform(0.38, 1.4, rng)
    across = down if rng.random() < 0.75 else log_uniform(0.1, 1.6, rng)
    filtered = blur(noise, *rng.permutation([down, across]).tolist())
    if rng.random() < 0.25:
        filtered = filtered + noise * rng.uniform(0, 0.3)
    if rng.random() < 0.08:  # sharpening
        filtered = noise + (noise - filtered) * rng.uniform(0.3, 2)
    return filtered * noise.std() / filtered.std().clamp_min(1e-12) * rng.uniform(0.5, 1)
