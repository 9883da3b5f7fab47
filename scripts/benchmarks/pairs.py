"""``denoise()`` with no settings on real shots, beside white-noise methods with their best sigma."""

import statistics
import warnings
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import peers
from benchmarks.protocol import Method, load_pairs, psnr, score, table
from torch_hosvd import LearnedHOSVD, denoise
from torch_hosvd.names import PRESETS

TITLE = "Real noise"
PICTURE = Path(__file__).resolve().parents[2] / "docs" / "real-noise.png"
SETS = {
    "phones: SIDD validation 17–28, 36 crops": "pairs/report/phone",
    "microscopes: W2S and FMD, 14 pairs": "pairs/report/microscope",
    "cameras: PolyU, 30 pairs": "camera",
}


def with_best_sigma(method: Method, noisy: np.ndarray, clean: np.ndarray) -> float:
    """Climb in steps of 20% from the true deviation to the sigma with the highest PSNR."""
    scores: dict[int, float] = {}

    def at(step: int) -> float:
        if step not in scores:
            scores[step] = score(method, noisy, clean, np.std(noisy - clean) * 1.2**step)
        return scores[step]

    best = 1
    while (better := max(best - 1, best, best + 1, key=at)) != best and abs(better) < 12:
        best = better
    return at(best)


def without_settings(
    pairs: list[tuple[np.ndarray, np.ndarray]], preset: str
) -> tuple[list[float], int]:
    """Each pair's PSNR, and the number of warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return [psnr(denoise(np.float32(x), preset=preset), y) for x, y in pairs], len(caught)


def draw(folder: Path) -> None:
    """The README's picture: four detailed phone crops with strong noise, and their results."""
    strong = [(np.uint8(x), y) for x, y in load_pairs(folder) if psnr(x, y) < 28]
    strong.sort(key=lambda pair: -np.abs(np.diff(pair[1][::4, ::4], axis=0)).mean())
    columns = [np.concatenate([x[:160], denoise(x)[:160]]) for x, _ in strong[:8:2]]
    Image.fromarray(np.concatenate(columns, axis=1)).save(PICTURE, optimize=True)


def run(data: Path) -> str:
    ours, ffdnet = peers.ours("balanced", LearnedHOSVD()), peers.ffdnet(data / "peers")
    rows, warning_counts = [], []
    for name, folder in SETS.items():
        pairs = load_pairs(data / folder)
        blind, warned = {}, {}
        for preset in PRESETS:
            blind[preset], warned[preset] = without_settings(pairs, preset)
        best_sigma = [[with_best_sigma(m, *pair) for pair in pairs] for m in (ours, ffdnet)]
        columns = [[psnr(*pair) for pair in pairs], *blind.values(), *best_sigma]
        worst = min(np.subtract(blind["balanced"], best_sigma[0]))
        rows.append([name, *map(statistics.fmean, columns), f"{worst:+.2f}"])
        warning_counts.append(warned["balanced"])
    draw(data / "pairs/report/phone")
    header = ["", "noisy", *PRESETS, "balanced, best σ", "FFDNet, best σ", "worst image"]
    return (
        "In dB. The presets get no settings. *Best σ* is chosen for each image by looking at the "
        "clean one, and the last column is the least that `balanced` gains over that on any image. "
        f"With it, the diagnostics warned {sum(warning_counts)} times.\n\n{table(header, rows)}"
    )
