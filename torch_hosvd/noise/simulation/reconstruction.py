"""The noise of images that are computed from echoes or projections: speckle, and that of CT."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.noise.simulation import spectra
from torch_hosvd.noise.simulation.fields import Rng, log_uniform, normal
from torch_hosvd.noise.simulation.shots import Shots

DIRECTIONS = 24  # of rays, each of which stands for a wedge of the spectrum


def speckle(scene: Tensor, count: int, rng: Rng) -> Shots:
    """Coherent imaging (ultrasound, OCT, radar) of a square scene, as power, amplitude or logarithm."""
    side, looks = scene.shape[-1], int(rng.choice([1, 1, 1, 2, 4, 8]))
    width = log_uniform(0.2, 1.6, rng)
    beam = spectra.beam(side, width * log_uniform(1, 3.2, rng), width, spectra.random_angle(rng))
    # More shots than are wanted, as they also give the mean of many.
    field = spectra.filtered(normal((count + 1, 2 * looks, side, side), rng), beam)
    power = field.square().mean(1, keepdim=True)
    echo = (scene + log_uniform(0.02, 0.4, rng)) ** rng.uniform(1, 4)
    if rng.random() < 0.6:
        noise, clean = (power + log_uniform(1e-4, 0.03, rng)).log(), echo.log()
        shots = Shots(clean + noise.mean(), clean + noise[:count])
    else:
        exponent = 1 if rng.random() < 0.2 else rng.uniform(0.2, 0.6)
        shots = Shots(echo**exponent * (power**exponent).mean(), (echo * power[:count]) ** exponent)
    low, high = shots.clean.min(), shots.clean.max()
    return Shots(*((x - low) / (high - low + shots.noisy.std()) for x in shots))


def back_projected(scene: Tensor, count: int, rng: Rng) -> Tensor:
    """The noise of a CT slice, with a mean variance of 1. Rays through much matter bring the most."""
    side = scene.shape[-1]
    angles = torch.arange(DIRECTIONS).view(-1, 1, 1) * (math.pi / DIRECTIONS)
    index = torch.arange(side) - side / 2
    detector = (
        (angles.cos() * index + angles.sin() * index.unsqueeze(1) + side).round().long().flatten(1)
    )
    density = (scene.mean(0) - scene.min()).flatten().expand(DIRECTIONS, -1)
    paths = torch.zeros(DIRECTIONS, 2 * side).scatter_add_(1, detector, density)
    paths = F.avg_pool1d(paths, 3, 1, 1) / paths.max().clamp_min(1e-9)
    deviation = (rng.uniform(0.5, 4.5) * paths).exp().gather(1, detector).view(-1, side, side)
    turn = (spectra.polar_frequencies(side)[1] - angles) / math.pi
    wedges = (1 - (turn - turn.round()).abs() * DIRECTIONS).relu() * spectra.ramp_filter(
        side, rng
    ).sqrt()
    white = torch.fft.rfft2(normal((count, len(scene), 1, side, side), rng))
    noise = (torch.fft.irfft2(white * wedges, (side, side)) * deviation).sum(2)
    return noise / noise.std()
