"""Noisy shots, and what is done to them after the sensor.

The clean picture is always what the mean of many shots would show, as it is in real pairs: where noise
is clipped, that is not the scene.
"""

import io
import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.noise.simulation.fields import (
    Rng,
    blur,
    flipped,
    log_uniform,
    normal,
)

GREY_LEVEL = 1 / 255


class Shots(NamedTuple):
    """A clean ``(C, H, W)`` picture, and ``(N, C, H, W)`` noisy ones with the same kind of noise.

    In all but the first, counted photons are replaced by Gaussian noise that is as strong. They show
    how strong the noise is even where hardly a photon arrives.
    """

    clean: Tensor
    noisy: Tensor


def mean_above_zero(mean: Tensor, deviation: Tensor) -> Tensor:
    """The mean of Gaussian values after the negative ones are set to zero."""
    z = (mean / deviation.clamp_min(1e-9)).clamp(-6, 6)
    return mean * torch.special.ndtr(z) + deviation * (-z * z / 2).exp() / math.sqrt(2 * math.pi)


def clipped(shots: Shots) -> Shots:
    """Clip to [0, 1]. The mean moves where Gaussian noise would move it, by as much as this did."""
    deviation = blur((shots.noisy - shots.clean).square().mean(0), 4).sqrt()

    def shift(clean: Tensor, noisy: Tensor) -> Tensor:
        expected = mean_above_zero(-clean, deviation).clamp_min(0)
        return expected * ((-noisy).relu().sum() / (expected.sum() + 1e-9)).clamp_max(1.3)

    clean, first = shots.clean, shots.noisy[0]
    return Shots(clean + shift(clean, first) - shift(1 - clean, 1 - first), shots.noisy.clamp(0, 1))


def brightened(shots: Shots, rng: Rng) -> Shots:
    """Expose for longer, perhaps with a cast. Noise that is clipped at white can look like print."""
    if shots.noisy.min() < 0 or shots.noisy.max() > 1:
        return shots
    gain = rng.uniform(0.3, 1.2) / float(shots.clean.mean() + 0.05)
    cast = (rng.uniform(0, 0.3) * normal((len(shots.clean), 1, 1), rng)).exp()
    return clipped(Shots(*(x * (gain * cast).clamp_min(1) for x in shots)))


def rounded(shots: Shots) -> Shots:
    """Round the shots to 8 bits."""
    return Shots(shots.clean, (shots.noisy * 255).round() / 255)


def compressed(shots: Shots, rng: Rng) -> Shots:
    """Compress the shots as JPEG."""
    quality = round(101 - log_uniform(2.5, 50, rng))
    subsampling = int(rng.choice([0, 1, 2, 2]))

    # What JPEG does to the picture itself is in every shot, unless the noise dithers it away.
    dither = (shots.noisy[0] - shots.clean).square().mean() / (10 * GREY_LEVEL) ** 2
    clean = torch.lerp(shots.clean, jpeg(shots.clean, quality, subsampling), 0.4 / (1 + dither))
    shots = Shots(clean, torch.stack([jpeg(x, quality, subsampling) for x in shots.noisy]))
    offset = rng.integers(8, size=2).tolist() if rng.random() < 0.3 else [0, 0]  # cropped later
    return Shots(
        *(F.pad(x, (offset[0], -offset[0], offset[1], -offset[1]), "reflect") for x in shots)
    )


def resampled(shots: Shots, rng: Rng) -> Shots:
    """Enlarge the shots, by repeating pixels or smoothly."""
    mode = str(rng.choice(["nearest", "bilinear", "bicubic", "bicubic"]))
    whole = mode == "nearest" or rng.random() < 0.3
    factor = float(rng.choice([2, 2, 3, 4])) if whole else log_uniform(1.05, 3.5, rng)
    size, start = shots.clean.shape[1], int(rng.integers(4))
    side = math.ceil((size + 4) / factor)
    x = torch.cat([shots.clean[None], shots.noisy])[..., :side, :side]
    x = F.interpolate(x, scale_factor=factor, mode=mode)[
        ..., start : start + size, start : start + size
    ]
    return Shots(x[0], x[1:])


def warped(shots: Shots, rng: Rng) -> Shots:
    """Rotate the shots, as registration does, or bend them into a fan, as a sector scanner does."""
    size, angle = shots.clean.shape[1], rng.uniform(0, 2 * math.pi)
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size) * rng.uniform(0.6, 1)] * 2, indexing="ij")
    if rng.random() < 0.35:
        apex = rng.uniform(1.4, 3)
        y, x = torch.hypot(x, y + apex) - apex, torch.atan2(x, y + apex) * apex
    else:
        y, x = math.cos(angle) * y - math.sin(angle) * x, math.cos(angle) * x + math.sin(angle) * y
    both = torch.cat([shots.clean[None], shots.noisy])
    grid = torch.stack([x, y], 2).expand(len(both), -1, -1, -1)
    mode, border = (
        str(rng.choice(["bilinear", "bicubic"])),
        str(rng.choice(["reflection", "zeros"])),
    )
    both = F.grid_sample(both, grid, mode, border, align_corners=True)
    return Shots(both[0], both[1:])


def framed(shots: Shots, rng: Rng) -> Shots:
    """Cut off a side, as registration and letterboxing do, or all but a round field of view."""
    size, angle = shots.clean.shape[1], rng.normal(0, 0.2) * (rng.random() < 0.5)
    index = torch.arange(size)
    outside = index[:, None] + angle * index < rng.uniform(0.05, 0.5) * size
    outside = flipped(outside, int(rng.integers(8)))
    if rng.random() < 0.4:
        outside = torch.hypot(index[:, None] - size / 2, index - size / 2) > size * rng.uniform(
            0.45, 0.6
        )
    value = float(rng.choice([0, 0, -0.5, 1]))
    return Shots(*(x.masked_fill(outside, value) for x in shots))


def jpeg(x: Tensor, quality: int, subsampling: int) -> Tensor:
    """``(1 or 3, H, W)`` in [0, 1] after JPEG compression."""
    pixels = (x.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    file = io.BytesIO()
    Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=subsampling)
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1) / 255
