"""Correlated noise of six kinds, beside BM3D that is given the true spectrum."""

import statistics
import time
import warnings
from pathlib import Path

import numpy as np

from benchmarks.protocol import load_folder, psnr, table
from torch_hosvd import NoiseModel, denoise

TITLE = "Noise with a direction"
SIGMA = 20


def frequencies(shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    """Down and across, in cycles per pixel."""
    return np.meshgrid(*map(np.fft.fftfreq, shape), indexing="ij")


def streaks(
    shape: tuple[int, int], length: float, degrees: float, width: float = 0.4
) -> np.ndarray:
    """The spectrum of a Gaussian kernel that is drawn out in one direction, with a mean of 1."""
    y, x = (f * n for f, n in zip(frequencies(shape), shape, strict=True))
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    kernel = np.exp(-(((cos * x + sin * y) / length) ** 2 + ((cos * y - sin * x) / width) ** 2) / 2)
    return np.abs(np.fft.fft2(kernel / np.linalg.norm(kernel))) ** 2


def spectra(shape: tuple[int, int]) -> dict[str, np.ndarray]:
    """The six kinds. The stripes and the interference lie over white noise of twice their variance."""
    down, across = frequencies(shape)
    radius = np.hypot(down, across)
    peaks = np.zeros(shape)
    row, column = shape[0] // 10, shape[1] // 5
    peaks[row, column] = peaks[-row, -column] = peaks.size / 2
    return {
        "scan lines": streaks(shape, 1.5, 0) + 0.01,
        "diagonal streaks": streaks(shape, 3, 35) + 0.01,
        "ramp, as in CT": radius * np.sinc(radius) ** 2 * (radius < 0.5) + 0.002,
        "pink": 1 / (radius + 0.01) ** 1.5,
        "row stripes": shape[1] * (across == 0) + 2.0,
        "periodic": peaks + 2,
    }


def add_noise(clean: np.ndarray, power: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Add Gaussian noise of that spectrum, whose mean is the variance."""
    noise = np.fft.ifft2(np.fft.fft2(rng.normal(size=clean.shape)) * np.sqrt(power)).real
    return np.float32(clean + noise)


def run(data: Path) -> str:
    import bm3d

    vars(np).setdefault(
        "trapz", np.trapezoid
    )  # which bm4d 4.2.5 calls for a PSD, and numpy 2.4 lacks

    images, rows = load_folder(data / "set12")[:7], []
    for name, shape in spectra(images[0].shape).items():
        power, patterned = shape / shape.mean() * SIGMA**2, name in ("row stripes", "periodic")
        model = NoiseModel.from_psd(power)
        methods = [
            lambda y, power=power: 255 * bm3d.bm3d(y / 255, power * power.size / 255**2),
            lambda y, model=model: denoise(y, noise=model),
            lambda y, on=patterned: denoise(y, destripe=on),
            lambda y, on=patterned: denoise(y, preset="fast", destripe=on),
        ]
        scores, seconds = [[] for _ in methods], [[] for _ in methods]
        for index, clean in enumerate(images):
            noisy = add_noise(clean, power, np.random.default_rng(index))
            for method, its_scores, its_seconds in zip(methods, scores, seconds, strict=True):
                start = time.perf_counter()
                with warnings.catch_warnings(action="ignore"):
                    its_scores.append(psnr(method(noisy), clean))
                its_seconds.append(time.perf_counter() - start)
        ratio = statistics.median(seconds[0]) / statistics.median(seconds[2])
        rows.append([name, *map(statistics.fmean, scores), f"{ratio:.0f}×"])
    header = ["", "`bm3d`, true PSD", "`balanced`, true PSD", "`balanced`, blind", "`fast`, blind"]
    return (
        f"Set12 01–07 with noise of σ = {SIGMA}, in dB. For stripes and periodic interference, the blind "
        "calls have `destripe=True`. The last column is the speed of the blind `balanced` against "
        f"`bm3d`.\n\n{table([*header, 'speed'], rows)}"
    )
