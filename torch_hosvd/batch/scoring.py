"""Adding noise to a clean page, and scoring what a method makes of it."""

import time
from dataclasses import dataclass

import numpy as np
import torch
from kornia import metrics
from torch import Tensor

from torch_hosvd.batch.removal import Remover


@dataclass(frozen=True)
class Score:
    """PSNR in dB, SSIM, zero-mean normalised cross-correlation, and the time taken."""

    psnr: float
    ssim: float
    ncc: float
    seconds: float


def value_range(page: Tensor) -> tuple[float, float]:
    """Black and white: 0 to 1 or to 2ⁿ − 1 (n ≥ 8) if the page fits in one, else its extremes."""
    low, high = float(page.numpy().min()), float(page.numpy().max())
    if low >= 0 and not page.is_floating_point():
        return 0.0, 2.0 ** max(8, int(high).bit_length()) - 1
    return (0.0, 1.0) if low >= 0 and high <= 1 else (low, high if high > low else low + 1)


def add_noise(clean: Tensor, sigma: float, seed: int) -> Tensor:
    """Add white Gaussian noise to ``(C, H, W)``, with no rounding or clipping."""
    pixels = clean.permute(1, 2, 0).numpy()
    noisy = pixels + np.random.default_rng(seed).normal(0, sigma, pixels.shape)
    return torch.from_numpy(noisy).permute(2, 0, 1).float().contiguous()


def timed(remover: Remover, page: Tensor, sigma: float | None) -> tuple[Tensor, float, float]:
    """Denoise one page: the result, the noise found and the seconds taken."""
    start = time.perf_counter()
    result, found = remover(page[None], sigma)
    return result[0], found[0], time.perf_counter() - start


def warm_up(remover: Remover, channels: int) -> float:
    """Have the kernels compiled or loaded, and return the seconds that it took."""
    return timed(remover, add_noise(torch.zeros(channels, 48, 48), 1, 0), 1)[2]


def score(result: Tensor, clean: Tensor, seconds: float = 0.0, *, clip: bool = True) -> Score:
    """Score a ``(C, H, W)`` result, clipped to the clean page's :func:`value_range`."""
    low, high = value_range(clean)
    x, y = ((page[None].double() - low) / (high - low) for page in (result, clean))
    x = x.clamp(0, 1) if clip else x
    ssim = torch.nan
    if min(x.shape[2:]) >= 11:
        ssim = float(metrics.ssim(x.float(), y.float(), 11, padding="valid").mean())
    ncc = torch.corrcoef(torch.stack([x.flatten(), y.flatten()]))[0, 1]
    return Score(float(metrics.psnr(x, y, 1.0)), ssim, float(ncc), seconds)
