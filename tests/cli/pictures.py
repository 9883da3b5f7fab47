import json
from pathlib import Path

import numpy as np
from PIL import Image

from tests.helpers import add_noise, photo


def pair(channels=3, size=40, seed=0, top=255, dtype="uint8"):
    """A clean ``(H, W[, C])`` array, and the same with noise of 6% of ``top``."""
    clean = photo(channels, size)
    arrays = (
        x[0].permute(1, 2, 0).squeeze(2).numpy() for x in (clean, add_noise(clean, 0.06, seed))
    )
    return [(x.clip(0, 1) * top).round().astype(dtype) for x in arrays]


def save(path, channels=3, size=40, seed=0, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pair(channels, size, seed)[1]).save(path, **options)


def gain(result, clean, noisy):
    """How many dB nearer to ``clean`` the result is than ``noisy``."""
    before, after = (np.mean((np.asarray(x, float) - clean) ** 2) for x in (noisy, result))
    return 10 * np.log10(before / after)


def tree(folder):
    """Every file under a folder, hidden ones too, with its bytes."""
    paths = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def report(path="report.jsonl"):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]
