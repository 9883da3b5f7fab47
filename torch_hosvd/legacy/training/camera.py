"""Examples of camera noise."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.legacy import gauge
from torch_hosvd.legacy.training import synthesis


def camera_noise(clean: Tensor, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    """A camera's noise, in opponent colours and in units of its deviation, as roughly measured."""
    sigma = (rng.uniform(1.5, 6) if rng.random() < 0.5 else rng.uniform(3, 22)) / 255
    scene = _soften(clean, rng)
    noisy, clean = synthesis.camera(scene, sigma, rng)
    deviation = gauge.low_energy(gauge.opponent_blocks((noisy - clean)[None]))[0, : len(clean)]
    deviation = deviation.mean((1, 2), keepdim=True).sqrt()
    deviation = torch.maximum(deviation, deviation[0] * gauge.LEAST_CHROMA).clamp_min(1 / 255)
    error = rng.normal(0, 0.2) + rng.normal(0, 0.12, deviation.shape)
    deviation = deviation * torch.from_numpy(error).float().exp()
    clean = (clean + scene) / 2  # so that it also learns to soften JPEG's blocks and ringing
    basis = ops.opponent_basis(clean[None])
    clean, noisy = ops.rotate_channels(torch.stack([clean, noisy]), basis) / deviation
    return clean, noisy


def _soften(clean: Tensor, rng: np.random.Generator) -> Tensor:
    """Seen at full size, most photographs are softer, and many darker, than those trained on."""
    if rng.random() < 0.6:
        size = clean.shape[1:]
        larger = F.interpolate(clean[None], scale_factor=rng.uniform(1.2, 4), mode="bicubic")
        clean = larger[0, :, : size[0], : size[1]].clamp(0, 1)
    return clean * rng.uniform(0.2, 1) if rng.random() < 0.3 else clean
