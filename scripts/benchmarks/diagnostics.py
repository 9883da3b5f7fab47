"""How often a blind call warns of a poor result, and how often of a good one."""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from benchmarks import directional
from benchmarks.protocol import load_folder, psnr, table
from torch_hosvd import NoiseModel, denoise

TITLE = "The warnings"
CASES, SIDE = 300, 192
POOR, GOOD = 1.0, 0.5  # dB below the result with the true spectrum


def cases(images: Sequence[np.ndarray], count: int, seed: int) -> Iterator[tuple[np.ndarray, ...]]:
    """Grey crops, the same with noise of a random spectrum and strength, and that spectrum."""
    rng, shape = np.random.default_rng(seed), (SIDE, SIDE)

    def log_uniform(low: float, high: float) -> float:
        return np.exp(rng.uniform(np.log(low), np.log(high)))

    radius = np.hypot(*directional.frequencies(shape))
    kinds = [
        lambda: np.ones(shape),
        lambda: directional.streaks(shape, log_uniform(0.6, 8), 90 * rng.integers(2)),
        lambda: directional.streaks(
            shape, log_uniform(1, 8), rng.uniform(0, 180), log_uniform(0.3, 1)
        ),
        lambda: directional.streaks(shape, width := log_uniform(0.5, 2.5), 0, width),
        lambda: (radius + 0.01) ** -rng.uniform(0.5, 2),
        lambda: np.exp(-0.5 * ((radius / rng.uniform(0.1, 0.4) - 1) / rng.uniform(0.15, 0.5)) ** 2),
    ]
    for index in range(count):
        image = np.atleast_3d(images[rng.integers(len(images))]).mean(2)
        top, left = (rng.integers(length - SIDE + 1) for length in image.shape)
        clean, power = image[top : top + SIDE, left : left + SIDE], kinds[index % len(kinds)]()
        power = power / power.mean() + log_uniform(0.003, 1)
        power *= log_uniform(4, 40) ** 2 / power.mean()
        yield clean, directional.add_noise(clean, power, rng), power


def run(data: Path) -> str:
    shortfalls, warned = [], []
    for clean, noisy, power in cases(load_folder(data / "kodak"), CASES, seed=1):
        with warnings.catch_warnings(record=True, action="always") as caught:
            blind = denoise(noisy)
            warned.append(bool(caught))
            informed = denoise(noisy, noise=NoiseModel.from_psd(power))
        shortfalls.append(psnr(informed, clean) - psnr(blind, clean))
    short, warned = np.array(shortfalls), np.array(warned)
    classes = {
        f"over {POOR:g} dB short": short > POOR,
        "between": (short <= POOR) & (short >= GOOD),
        f"within {GOOD:g} dB": short < GOOD,
    }
    rows = [
        [name, str(is_in.sum()), f"{warned[is_in].mean():.0%}"] for name, is_in in classes.items()
    ]
    return (
        f"{CASES} grey crops of Kodak get Gaussian noise of a random spectrum, with σ from 4 to 40. Each "
        "blind result of `balanced` is compared with the one for the true spectrum. The thresholds were "
        f"chosen on crops of BSDS500's validation images.\n\n{table(['result', 'cases', 'warned'], rows)}"
    )
