"""``denoise()`` without a sigma, beside the same preset given the true noise."""

import statistics
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import torch

from benchmarks.protocol import as_tensor, load_folder, psnr, table
from torch_hosvd import Anscombe, LearnedHOSVD, NoiseModel, denoise
from torch_hosvd.noise import simulation, spectrum

TITLE = "Simulated noise, unknown to the denoiser"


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
    set12, kodak = ([*map(as_tensor, load_folder(data / name))] for name in ("set12", "kodak"))
    denoiser, rows = LearnedHOSVD(), []
    for name, images, levels in ("Set12", set12, (10, 25, 50)), ("Kodak", kodak, (10, 50)):
        for sigma in levels:
            cells = scores(
                images, partial(simulation.white, sigma=sigma), partial(denoiser, sigma=sigma)
            )
            rows.append([f"{name}, white, σ = {sigma}", *cells])
    for side in (0.15, 0.25):
        taps = torch.tensor([side, 1 - 2 * side, side])
        power = spectrum.from_kernel(torch.outer(taps, taps)).tolist()
        informed = partial(denoise, noise=NoiseModel("correlated", [[15**2]], spectrum=power))
        cells = scores(set12[:7], partial(simulation.correlated, sigma=15, side=side), informed)
        rows.append([f"Set12 01-07, σ = 15, blurred by a = {side}", *cells])
    for peak in (10, 50, 200):
        gain = 255 / peak
        corrupt = partial(simulation.poisson_gaussian, gain=gain, read_sigma=gain)
        cells = scores(set12, corrupt, partial(Anscombe(denoiser, gain), sigma=gain))
        rows.append([f"Set12, {peak} photons at white, read noise of 1", *cells])
    clean = [min(psnr(denoise(x).numpy(), x.numpy()), 60) for x in kodak]
    return (
        "The `balanced` preset, in dB. Correlated noise is blurred by `[a, 1 − 2a, a]` each way. The "
        "last column is the largest change in any image's mean brightness.\n\n"
        f"{table(['', 'noisy', 'blind', 'given the true noise', 'mean moved'], rows)}\n\n"
        f"Kodak's photographs without added noise come back at {statistics.fmean(clean):.1f} dB "
        f"against the input on average (each counted as at most 60), and {min(clean):.1f} dB at worst."
    )
