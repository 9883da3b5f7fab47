"""How every benchmark makes its noise, scores a result and takes a time."""

import contextlib
import hashlib
import statistics
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image

CACHE = Path(__file__).resolve().parents[2] / ".cache" / "benchmark"


@dataclass(frozen=True)
class Method:
    """A denoiser of ``(H, W)`` or ``(H, W, 3)`` arrays on the 0-255 scale, told a sigma.

    ``version`` is set for peers: their scores are then kept in ``CACHE``, by version and input.
    """

    name: str
    run: Callable[[np.ndarray, float], np.ndarray]
    version: str | None = None


def load(path: Path) -> np.ndarray:
    """Read an 8-bit grey or colour image as floats on the 0-255 scale."""
    with Image.open(path) as image:
        return np.asarray(image.convert("L" if image.mode == "L" else "RGB"), dtype=np.float64)


def load_folder(folder: Path) -> list[np.ndarray]:
    """Read a folder's images, sorted by name."""
    return [load(path) for path in sorted(folder.iterdir()) if path.suffix in (".png", ".jpg")]


def add_noise(clean: np.ndarray, sigma: float, index: int) -> np.ndarray:
    """Add the unclipped white noise that belongs to the ``index``-th image of a set."""
    return clean + np.random.default_rng(index).normal(0, sigma, clean.shape)


def psnr(result: np.ndarray, clean: np.ndarray) -> float:
    """PSNR in dB, after clipping the result to 0-255."""
    return float(10 * np.log10(255**2 / np.mean((np.clip(result, 0, 255) - clean) ** 2)))


def score(method: Method, noisy: np.ndarray, clean: np.ndarray, told: float) -> float:
    """PSNR of one method on one image."""
    if method.version is None:
        return psnr(method.run(noisy, told), clean)
    key = f"{method.name} {method.version} {told:g}".encode() + noisy.tobytes() + clean.tobytes()
    file = CACHE / hashlib.sha256(key).hexdigest()
    if not file.exists():
        value = psnr(method.run(noisy, told), clean)
        CACHE.mkdir(parents=True, exist_ok=True)
        file.write_text(repr(value))
    return float(file.read_text())


def mean_psnr(
    method: Method, images: Sequence[np.ndarray], sigma: float, told: float | None = None
) -> float:
    """Mean PSNR over a set at noise ``sigma``, with the method told ``told`` (default: the truth)."""
    return statistics.fmean(
        score(method, add_noise(clean, sigma, index), clean, told or sigma)
        for index, clean in enumerate(images)
    )


def median_seconds(calls: Mapping[str, Callable[[], object]], rounds: int = 3) -> dict[str, float]:
    """Median wall time of each call, taken in turn after one round of warming up."""
    times: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(rounds + 1):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(taken[1:]) for name, taken in times.items()}


@contextlib.contextmanager
def threads(count: int) -> Iterator[None]:
    """Let torch, and so the fused path, use this many threads."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def table(header: Sequence[str], rows: Iterable[Sequence[str | float]]) -> str:
    """A Markdown table, with floats to two decimals."""
    lines = [header, ["---"] + ["--:"] * (len(header) - 1), *rows]
    cells = [[f"{c:.2f}" if isinstance(c, float) else str(c) for c in line] for line in lines]
    return "\n".join(f"| {' | '.join(line)} |" for line in cells)
