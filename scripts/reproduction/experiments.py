"""The papers' images under their noise protocols, and measurements that are kept on disk."""

import functools
import hashlib
import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from benchmarks import protocol
from torch import Tensor

import torch_hosvd

ROOT = Path(__file__).resolve().parents[2]
CACHE = ROOT / ".cache" / "reproduce"
FILES = {
    "cameraman": "set12/01.png",
    "house": "set12/02.png",
    "Lena": "set12/08.png",
    "Barbara": "set12/09.png",
    "boat": "set12/10.png",
    "couple": "set12/12.png",
    "Kodak 03": "kodak/03.png",
    "Kodak 23": "kodak/23.png",
}


@functools.cache
def fingerprint() -> str:
    """A hash of all that a figure depends on: the package, its weights, these scripts and torch."""
    digest = hashlib.sha256(torch.__version__.encode())
    for folder in (Path(torch_hosvd.__file__).parent, ROOT / "scripts"):
        for path in sorted(folder.rglob("*")):
            if path.suffix in (".py", ".safetensors"):
                digest.update(path.read_bytes())
    return digest.hexdigest()


@dataclass(frozen=True)
class Trial:
    """One ``(C, H, W)`` image on the 0-255 scale, and its noisy copy.

    If ``quantised``, that copy and every result are clipped and rounded to 8 bits.
    """

    name: str
    sigma: float
    clean: Tensor
    noisy: Tensor
    quantised: bool
    fresh: bool

    def measure(self, label: str, compute: Callable[[], float]) -> float:
        """Compute a figure, unless an earlier run of the same code has kept it for this input."""
        key = f"{fingerprint()} {label} {self.sigma}".encode()
        file = CACHE / hashlib.sha256(key + self.noisy.numpy().tobytes()).hexdigest()
        kept = file.exists() and not self.fresh
        if not kept:
            CACHE.mkdir(parents=True, exist_ok=True)
            file.with_suffix(".part").write_text(repr(float(compute())))
            file.with_suffix(".part").replace(file)
        value = float(file.read_text())
        method = label.split("(")[0]
        print(
            f"{self.name}, σ {self.sigma}, {method}: {value:.2f}{' (kept)' * kept}", file=sys.stderr
        )
        return value

    def psnr(self, method: Callable[..., Tensor]) -> float:
        """The PSNR of a denoiser, or of an oracle function, which is also given the clean image."""
        is_denoiser = isinstance(method, torch_hosvd.Denoiser)

        def compute() -> float:
            result = method(self.noisy, *([] if is_denoiser else [self.clean]), self.sigma)
            result = result.round() if self.quantised else result
            return protocol.psnr(result.double().numpy(), self.clean.double().numpy())

        return self.measure(repr(method) if is_denoiser else method.__name__, compute)


@dataclass(frozen=True)
class Dataset:
    """A folder of images. With ``fresh``, kept measurements are made again."""

    folder: Path
    fresh: bool = False

    def trials(
        self, names: Iterable[str], sigma: float, *, quantised: bool, crop: int | None = None
    ) -> list[Trial]:
        """The named images that are at hand, or their central ``crop²``, with seeded noise."""
        trials = []
        for name in names:
            path = self.folder / FILES[name]
            if not path.is_file():
                print(f"{path} is missing: skipping {name}.", file=sys.stderr)
                continue
            clean = protocol.load(path)
            if crop:
                top, left = (max(length - crop, 0) // 2 for length in clean.shape[:2])
                clean = clean[top : top + crop, left : left + crop]
            noisy = protocol.add_noise(clean, sigma, int(path.stem) - 1)
            noisy = noisy.clip(0, 255).round() if quantised else noisy
            pair = protocol.as_tensor(clean), protocol.as_tensor(noisy)
            trials.append(Trial(name, sigma, *pair, quantised, self.fresh))
        return trials


def cells(paper: float, ours: float) -> str:
    """One cell of a table: the paper's figure, ours and the difference."""
    return f"{paper:.2f} / {ours:.2f} / {ours - paper:+.2f}"


def table(header: Sequence[str], rows: Sequence[Sequence[str | float]]) -> str:
    """A Markdown table and a blank line, or nothing if there are no rows."""
    return f"{protocol.table(header, rows)}\n\n" if rows else ""
