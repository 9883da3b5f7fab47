"""The camera that the architecture ``"v1"`` and the first gauge are trained on."""

import io
import math

import numpy as np
import torch
from kornia.filters import gaussian_blur2d
from PIL import Image
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops

Seed = int | np.random.Generator


def camera(clean: Tensor, sigma: float, seed: Seed = 0) -> tuple[Tensor, Tensor]:
    """Photograph a ``(1 or 3, H, W)`` scene in [0, 1] with a random camera.

    The chain is mosaic, shot and read noise, demosaicing, white balance, colour matrix, gamma, the
    camera's own smoothing and sharpening, and mostly JPEG. ``sigma`` is the noise's size before JPEG.

    Returns:
        The noisy picture, and the one that the same camera makes without noise.
    """
    rng = np.random.default_rng(seed)
    scene = clean.detach().float().cpu().clamp(0, 1)
    noise = _processed(_sensor_noise(scene.expand(3, -1, -1), sigma, rng), scene, rng)
    noise = noise if len(scene) == 3 else noise.mean(0, keepdim=True)
    noise = noise * (sigma / noise.square().mean().sqrt().clamp_min(1e-12))
    quality = int(rng.integers(65, 99)) if rng.random() < 0.75 else None
    subsampling = int(rng.choice([0, 1, 2, 2]))
    noisy, reference = (_save(x, quality, subsampling).to(clean) for x in (scene + noise, scene))
    return noisy, reference


def blur(x: Tensor, sigma: float) -> Tensor:
    """Blur ``(C, H, W)`` by a Gaussian, repeating the border."""
    side = 2 * math.ceil(2.5 * sigma) + 1
    return gaussian_blur2d(x[None], side, (sigma, sigma), border_type="replicate")[0]


def _normal(like: Tensor, rng: np.random.Generator) -> Tensor:
    return torch.from_numpy(rng.standard_normal(like.shape)).to(like)


def _sensor_noise(scene: Tensor, sigma: float, rng: np.random.Generator) -> Tensor:
    """What noise on the sensor adds to the developed picture."""
    balance = torch.tensor([rng.uniform(1.2, 2.4), 1.0, rng.uniform(1.2, 2.4)]).view(3, 1, 1)
    saturation, toe = rng.uniform(1.0, 1.8), rng.uniform(0.02, 0.3)

    def mix(x: Tensor, amount: float) -> Tensor:
        return x.mean(0) + (x - x.mean(0)) * amount

    linear = ((scene + toe) / (1 + toe)) ** 2.2
    raw = mix(linear, 1 / saturation) / balance
    noise = _normal(raw[0], rng) * (raw + rng.uniform(0, 0.2) ** 2).sqrt()
    noise = mix(_demosaic(noise, rng.uniform(0, 1)) * balance, saturation) * (1.5 * sigma)
    noise = (1 + toe) * (linear + noise).clamp_min(0) ** (1 / 2.2) - toe - scene
    return noise * (1 - rng.uniform(0, 0.8) * scene.mean(0) ** 3)  # the tone curve's shoulder


def _demosaic(values: Tensor, sharing: float) -> Tensor:
    """Sample a Bayer mosaic and fill it in; ``sharing`` lends each sample's detail to all colours."""
    sites = torch.zeros_like(values)
    sites[0, ::2, ::2] = sites[1, ::2, 1::2] = sites[1, 1::2, ::2] = sites[2, 1::2, 1::2] = 1
    smooth = blur(values * sites, 0.8) / blur(sites, 0.8).clamp_min(1e-6)
    detail = ((values - smooth) * sites).sum(0)
    return smooth + detail * (sites + sharing * (1 - sites))


def _processed(noise: Tensor, scene: Tensor, rng: np.random.Generator) -> Tensor:
    """The camera's own denoising, which leaves the coarse noise and that at edges, and resizing."""
    basis = ops.opponent_basis(noise[None])
    luma, chroma = ops.rotate_channels(noise[None], basis)[0].split([1, 2])
    if rng.random() < 0.85:
        fine, coarse = blur(luma, rng.uniform(0.5, 1.1)), blur(luma, rng.uniform(1.5, 4))
        luma = coarse + rng.uniform(0.3, 1.2) * (fine - coarse + rng.uniform(0, 1) * (luma - fine))
        chroma = torch.lerp(chroma, blur(chroma, rng.uniform(0.7, 3.5)), rng.uniform(0.7, 1) ** 0.3)
    noise = ops.rotate_channels(torch.cat([luma, chroma * rng.uniform(0.3, 1.3)])[None], basis.mT)
    if rng.random() < 0.2:
        larger = F.interpolate(noise, scale_factor=rng.uniform(1, 2), mode="bicubic")
        noise = larger[..., : scene.shape[1], : scene.shape[2]]
    if rng.random() < 0.5:
        edges = blur((scene - blur(scene, 1.5)).abs().mean(0, keepdim=True), 1.5)
        noise = noise * (1 + rng.uniform(0, 1) * edges / (edges + 0.02))
    return noise[0]


def _save(x: Tensor, quality: int | None, subsampling: int) -> Tensor:
    """Round to 8 bits and, given a quality, compress."""
    pixels = (x.clamp(0, 1) * 255).round().byte().permute(1, 2, 0).squeeze(2).numpy()
    if quality is not None:
        file = io.BytesIO()
        Image.fromarray(pixels).save(file, "JPEG", quality=quality, subsampling=subsampling)
        pixels = np.array(Image.open(file))
    return torch.from_numpy(np.atleast_3d(pixels)).permute(2, 0, 1) / 255
