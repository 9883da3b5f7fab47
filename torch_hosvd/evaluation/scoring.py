"""Adding noise to a clean page, and scoring what a method makes of it."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import torch
from kornia import metrics
from torch import Tensor

from torch_hosvd.noise import simulation
from torch_hosvd.pipeline.frames import Input, Report, Result

SSIM_WINDOW = 11  # the side in the paper of Wang et al. (2004)
#: Takes ``(B, C, H, W)`` pages to their results.
Method = Callable[[Input], Result]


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


def add_noise(clean: Tensor, sigma: float, seed: int, kind: str = "white") -> tuple[Tensor, Tensor]:
    """Add noise of about ``sigma`` to ``(C, H, W)``: the noisy page, and the one to score against.

    Only a camera rounds, clips and compresses, and so has a different clean picture.
    """
    black, white = value_range(clean)
    x = clean.double().contiguous()
    if kind == "camera":
        if len(x) not in (1, 3):
            raise ValueError(f"Camera noise needs 1 or 3 channels, not {len(x)}.")
        span = white - black
        noisy, x = (
            black + span * y for y in simulation.camera((x - black) / span, sigma / span, seed)
        )
    elif kind == "photon":  # the mean variance is sigma²
        gain = sigma**2 / (float(x.mean()) - black or sigma)
        noisy = black + simulation.poisson_gaussian(x - black, gain, seed=seed)
    elif kind == "correlated":
        noisy = simulation.correlated(x, sigma, seed=seed)
    else:
        noisy = simulation.white(x, sigma, seed)
    return noisy.float(), x


def timed(method: Method, page: Tensor, sigma: float | None) -> tuple[Tensor, Report, float]:
    """Denoise one page: the result, the report on its noise and the seconds taken."""
    start = time.perf_counter()
    result, reports = method(Input(page[None], sigma))
    return result[0], reports[0], time.perf_counter() - start


def warm_up(method: Method, channels: int) -> float:
    """Have the kernels compiled or loaded, and return the seconds that it took."""
    return timed(method, simulation.white(torch.zeros(channels, 48, 48), 1), 1)[2]


def score(
    result: Tensor, clean: Tensor, limits: tuple[float, float], seconds: float | None = None
) -> Score:
    """Score a ``(C, H, W)`` page. A method's result, which has a time, is clipped to ``limits``."""
    low, high = limits
    x, y = ((page[None].double() - low) / (high - low) for page in (result, clean))
    x = x if seconds is None else x.clamp(0, 1)
    ssim = torch.nan
    if min(x.shape[2:]) >= SSIM_WINDOW:
        ssim = float(metrics.ssim(x.float(), y.float(), SSIM_WINDOW, padding="valid").mean())
    ncc = torch.corrcoef(torch.stack([x.flatten(), y.flatten()]))[0, 1]
    return Score(float(metrics.psnr(x, y, 1.0)), ssim, float(ncc), seconds or 0.0)
