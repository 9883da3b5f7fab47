"""How every benchmark makes its noise, scores a result and takes a time."""

import contextlib
import hashlib
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from PIL import Image

CACHE = Path(__file__).resolve().parents[2] / ".cache" / "benchmark"
# VmHWM starts anew in each program, whereas getrusage would count the memory of its parent too.
PRINT_PEAK = 'print(1024 * int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]))'


@dataclass(frozen=True)
class Method:
    """A denoiser of ``(H, W)`` or ``(H, W, 3)`` arrays on the 0-255 scale, with a given sigma.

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


def load_pairs(folder: Path) -> list[tuple[np.ndarray, np.ndarray]]:
    """Read the images of a folder's ``noisy/`` and ``clean/``."""
    return list(zip(load_folder(folder / "noisy"), load_folder(folder / "clean"), strict=True))


def as_tensor(image: np.ndarray) -> torch.Tensor:
    """``(H, W)`` or ``(H, W, C)`` as ``(C, H, W)`` in float32."""
    return torch.from_numpy(np.atleast_3d(image)).permute(2, 0, 1).float()


def add_noise(clean: np.ndarray, sigma: float, index: int) -> np.ndarray:
    """Add the unclipped white noise that belongs to the ``index``-th image of a set."""
    return clean + np.random.default_rng(index).normal(0, sigma, clean.shape)


def psnr(result: np.ndarray, clean: np.ndarray) -> float:
    """PSNR in dB, after clipping the result to 0-255."""
    return float(10 * np.log10(255**2 / np.mean((np.clip(result, 0, 255) - clean) ** 2)))


def score(method: Method, noisy: np.ndarray, clean: np.ndarray, given_sigma: float) -> float:
    """PSNR of one method on one image."""
    if method.version is None:
        return psnr(method.run(noisy, given_sigma), clean)
    key = (
        f"{method.name} {method.version} {given_sigma:g}".encode()
        + noisy.tobytes()
        + clean.tobytes()
    )
    file = CACHE / hashlib.sha256(key).hexdigest()
    if not file.exists():
        value = psnr(method.run(noisy, given_sigma), clean)
        CACHE.mkdir(parents=True, exist_ok=True)
        file.write_text(repr(value))
    return float(file.read_text())


def mean_psnr(
    method: Method, images: Sequence[np.ndarray], sigma: float, given_sigma: float | None = None
) -> float:
    """Mean PSNR over a set at noise ``sigma``. The method gets ``given_sigma``, or the true one."""
    return statistics.fmean(
        score(method, add_noise(clean, sigma, index), clean, given_sigma or sigma)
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


def run_program(program: str, *arguments: object, **environment: str) -> list[float]:
    """Run Python code in a new process: the numbers that it prints, then its peak memory in bytes."""
    command = [sys.executable, "-c", f"{program}\n{PRINT_PEAK}", *map(str, arguments)]
    return list(map(float, subprocess.check_output(command, env=os.environ | environment).split()))


def command_peak(*arguments: object) -> float:
    """The peak memory of ``torch-hosvd`` with these arguments, in bytes."""
    program = "import sys; from torch_hosvd.cli import main; assert main(sys.argv[1:]) == 0"
    return run_program(program, *arguments)[-1]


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


def write_section(page: Path, name: str, text: str) -> None:
    """Print a text, and put it between the marks ``<!-- name -->`` and ``<!-- /name -->`` of a page."""
    print(text, end="\n\n", flush=True)
    start, end = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, rest = page.read_text(encoding="utf-8").split(start)
    page.write_text(f"{before}{start}\n{text}\n{end}{rest.split(end)[1]}", encoding="utf-8")
