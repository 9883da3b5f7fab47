"""Training examples: random crops of clean photographs, with noise added, in noise units."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from kornia.color import rgb_to_grayscale
from torch import Tensor
from torch.nn import functional as F
from torchvision.transforms.v2 import functional as T

from torch_hosvd import ops
from torch_hosvd.legacy.training import synthesis
from torch_hosvd.noise import simulation, spectrum
from torch_hosvd.papers.hosvd import HOSVD

# Takes a clean (C, H, W) crop in [0, 1] to the clean and the noisy crop, in the units that the
# denoiser would see them in.
Corrupt = Callable[[Tensor, np.random.Generator], tuple[Tensor, Tensor]]
_SMOOTHER = HOSVD(group_size=8, search_radius=7, wiener=False)


def crop(photos: Sequence[Tensor], size: int, channels: int, rng: np.random.Generator) -> Tensor:
    """A random ``(channels, size, size)`` crop in [0, 1] of one of the ``(C, H, W)`` photos."""
    photo = photos[int(rng.integers(len(photos)))]
    # Shrinking a photograph sharpens it, and hides its own noise and compression. Enlarging it gives
    # the soft detail of a microscope, or a drawing's long outlines.
    drawing, draw = rng.random() < 0.08, rng.random()
    enlarged = draw < (0.6 if drawing else 0.16)
    span = rng.uniform(0.3, 0.9) if enlarged else rng.uniform(1, 1.8) if draw > 0.45 else 1
    side = min(round(size * span), *photo.shape[1:])
    top, left = (rng.integers(length - side + 1) for length in photo.shape[1:])
    x = T.to_dtype(T.crop(photo, int(top), int(left), side, side), torch.float32, scale=True)
    if side != size:
        x = T.resize(x, [size, size], T.InterpolationMode.BICUBIC).clamp(0, 1)
    x = x.expand(3, -1, -1)
    if channels == 1:
        x = rgb_to_grayscale(x)
    elif rng.random() < 0.2:  # vivid colours, as in stained samples and graphics
        grey = x.mean(0, keepdim=True)
        x = (grey + (x[rng.permutation(3).tolist()] - grey) * rng.uniform(1, 3)).clamp(0, 1)
    if drawing:  # flat areas with hard edges
        steepness = math.exp(rng.uniform(1.4, 5.5))
        x = torch.sigmoid((x - x.mean((1, 2), keepdim=True)) / (x.std() + 1e-3) * steepness)
    return turn(x, int(rng.integers(8)))


def turn(x: Tensor, code: int) -> Tensor:
    """One of the eight flips and quarter turns of a square image."""
    x = T.horizontal_flip(x) if code & 1 else x
    x = T.vertical_flip(x) if code & 2 else x
    return x.transpose(-1, -2) if code & 4 else x


def white_noise(clean: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """White noise with a sigma of 1 to 100 in 255, which now and then is not quite as stated.

    Trained on exact noise alone, the later steps fail when sigma is overstated. Trained to return the
    clean crop whatever the noise, they learn to ignore sigma. So the weaker the noise, the smoother
    the target.
    """
    sigma = math.exp(rng.normal(math.log(25), 0.6) if rng.random() < 0.93 else rng.uniform(0, 2.3))
    clean = target = clean * (255 / min(sigma, 100))
    noise, draw = simulation.white(0 * clean, 1.0, rng), rng.random()
    if draw < 0.10:
        actual = rng.uniform(0.25, 1.0)
        noise, target = (
            actual * noise,
            _SMOOTHER(clean, min(1 - actual, float(clean.max() - clean.min()))),
        )
    elif draw < 0.14:
        noise *= rng.uniform(1.0, 1.35)
    elif draw < 0.17:
        noise = simulation.correlated(
            0 * clean, rng.uniform(0.4, 0.9), rng.uniform(0.03, 0.25), rng
        )
    noisy = clean + noise
    if len(clean) == 3 and rng.random() < 0.04:  # a dead channel
        target[2], noisy[2] = 0, 0
    return target, noisy


def whitened_noise(clean: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """Correlated noise after whitening by a roughly known spectrum, which also sharpens the picture."""
    clean = clean * (255 / math.exp(rng.normal(math.log(15), 0.6)))
    sides = rng.uniform(0.03, 0.3) + rng.normal(0, 0.02, 2)
    taps = [torch.tensor([a, 1 - 2 * a, a], dtype=torch.float32) for a in sides]
    kernel = torch.outer(*taps)
    if rng.random() < 0.15:
        kernel = synthesis.blur(F.pad(kernel, (3,) * 4)[None], rng.uniform(0.4, 1.1))[0]
    white = simulation.white(F.pad(0 * clean, (len(kernel) // 2,) * 4), 1.0, rng)
    noise = F.conv2d(white.unsqueeze(1), kernel[None, None] / kernel.norm()).squeeze(1)
    errors = torch.from_numpy(rng.normal(0, 0.08, (3, 3))).float().exp()
    power = spectrum.from_kernel(kernel)
    gains = spectrum.whitening_gains(
        power * spectrum.resample(errors, power.shape), clean.shape[1:]
    )
    pair = spectrum.filtered(torch.stack([clean, clean + noise]), gains)
    clean, noisy = pair * math.exp(rng.normal(0, 0.05))
    return clean, noisy


def make_batch(
    photos: Sequence[Tensor],
    shape: tuple[int, int, int],
    corrupt: Corrupt,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """``(count, channels, size)`` clean and noisy crops, rotated to their principal colours."""
    count, channels, size = shape
    pairs = [corrupt(crop(photos, size, channels, rng), rng) for _ in range(count)]
    clean, noisy = (torch.stack(part) for part in zip(*pairs, strict=True))
    basis = ops.principal_basis(noisy, lag=2)
    return ops.rotate_channels(clean, basis), ops.rotate_channels(noisy, basis)
