"""The one simulator of noise, for training, ``evaluate`` and tests. All of it is seeded, on the CPU.

Here are four kinds with a stated strength. Training draws from the modules below at random.
"""

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.noise.simulation import cameras, shots

Seed = int | np.random.Generator


def white(clean: Tensor, sigma: float, seed: Seed = 0) -> Tensor:
    """Add white Gaussian noise."""
    return clean + sigma * _normal(clean, np.random.default_rng(seed))


def correlated(clean: Tensor, sigma: float, side: float = 0.25, seed: Seed = 0) -> Tensor:
    """Add Gaussian noise of deviation ``sigma``, blurred by ``[side, 1 − 2·side, side]`` each way."""
    noise = _normal(clean, np.random.default_rng(seed))
    for dim in (-2, -1):
        noise = (1 - 2 * side) * noise + side * (noise.roll(1, dim) + noise.roll(-1, dim))
    return clean + noise * (sigma / ((1 - 2 * side) ** 2 + 2 * side**2))


def poisson_gaussian(clean: Tensor, gain: float, read_sigma: float = 0.0, seed: Seed = 0) -> Tensor:
    """Count photons worth ``gain`` each, and add read noise: variance ``gain·x + read_sigma²``."""
    rng = np.random.default_rng(seed)
    counts = torch.from_numpy(rng.poisson(clean.clamp_min(0).double().cpu().numpy() / gain))
    return (gain * counts).to(clean) + read_sigma * _normal(clean, rng)


def camera(clean: Tensor, sigma: float, seed: Seed = 0) -> tuple[Tensor, Tensor]:
    """Photograph a ``(1 or 3, H, W)`` scene in [0, 1] with a random camera.

    The chain is mosaic, shot and read noise, demosaicing, white balance, colour matrix, tone curve, the
    camera's own smoothing, and mostly JPEG. ``sigma`` is the noise's size before JPEG.

    Returns:
        The noisy picture, and the one that the same camera makes without noise.
    """
    rng = np.random.default_rng(seed)
    scene = clean.detach().float().cpu().clamp(0, 1)
    developed = cameras.developed(scene.expand(3, -1, -1), sigma, 1, rng)
    noise = cameras.smoothed(developed, sigma, rng).noisy[0] - developed.clean
    noise = noise if len(scene) == 3 else noise.mean(0, keepdim=True)
    pair = [scene + noise * (sigma / noise.square().mean().sqrt().clamp_min(1e-12)), scene]
    if rng.random() < 0.75:
        quality, subsampling = int(rng.integers(65, 99)), int(rng.choice([0, 1, 2, 2]))
        pair = [shots.jpeg(x, quality, subsampling) for x in pair]
    noisy, reference = (((x.clamp(0, 1) * 255).round() / 255).to(clean) for x in pair)
    return noisy, reference


def _normal(like: Tensor, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.standard_normal(like.shape)).to(like)
