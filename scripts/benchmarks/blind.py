"""``denoise()`` without a sigma, beside the same preset told the truth."""

import statistics
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks.protocol import load_folder, psnr, table
from torch_hosvd import Anscombe, LearnedHOSVD, NoiseModel, denoise
from torch_hosvd.noise import simulation, spectrum

TITLE = "Simulated noise, unknown to the denoiser"


def tensors(folder: Path) -> list[torch.Tensor]:
    """A folder's images as ``(C, H, W)`` on the 0-255 scale."""
    return [
        torch.from_numpy(np.atleast_3d(x)).permute(2, 0, 1).float() for x in load_folder(folder)
    ]


def scores(images: Sequence[torch.Tensor], corrupt: Callable, informed: Callable) -> list:
    """Mean PSNR of the noisy images, the blind results and the informed ones; the mean's worst drift."""
    rows, drift = [], 0.0
    for index, clean in enumerate(images):
        noisy = corrupt(clean, seed=index)
        results = [noisy, denoise(noisy), informed(noisy)]
        rows.append([psnr(result.numpy(), clean.numpy()) for result in results])
        drift = max(drift, abs(float(results[1].mean() / clean.mean()) - 1))
    means = list(map(statistics.fmean, zip(*rows, strict=True)))
    return [*means, f"{drift:.1%}"]


def run(data: Path) -> str:
    set12, kodak, denoiser = tensors(data / "set12"), tensors(data / "kodak"), LearnedHOSVD()
    rows = []
    for name, images, levels in ("Set12", set12, (10, 25, 50)), ("Kodak", kodak, (10, 50)):
        for sigma in levels:
            found = scores(
                images, partial(simulation.white, sigma=sigma), partial(denoiser, sigma=sigma)
            )
            rows.append([f"{name}, white, σ = {sigma}", *found])
    for side in (0.15, 0.25):
        taps = torch.tensor([side, 1 - 2 * side, side])
        power = spectrum.from_kernel(torch.outer(taps, taps)).tolist()
        informed = partial(denoise, noise=NoiseModel("correlated", [[15**2]], spectrum=power))
        found = scores(set12[:7], partial(simulation.correlated, sigma=15, side=side), informed)
        rows.append([f"Set12 01-07, σ = 15, blurred by a = {side}", *found])
    for peak in (10, 50, 200):
        gain = 255 / peak
        corrupt = partial(simulation.poisson_gaussian, gain=gain, read_sigma=gain)
        found = scores(set12, corrupt, partial(Anscombe(denoiser, gain), sigma=gain))
        rows.append([f"Set12, {peak} photons at white, read noise of 1", *found])
    clean = [min(psnr(denoise(x).numpy(), x.numpy()), 60) for x in kodak]
    return (
        "The `balanced` preset, in dB. Correlated noise is blurred by `[a, 1 − 2a, a]` each way. The "
        "last column is the largest change in any image's mean brightness.\n\n"
        f"{table(['', 'noisy', 'blind', 'told the truth', 'mean moved'], rows)}\n\n"
        f"Kodak's photographs without added noise come back at {statistics.fmean(clean):.1f} dB "
        f"against the input on average (each counted as at most 60), and {min(clean):.1f} dB at worst."
    )
