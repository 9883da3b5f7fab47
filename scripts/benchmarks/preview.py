"""The time of the napari plug-in's preview, against one call of ``denoise``."""

import itertools
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.protocol import median_seconds, table
from torch_hosvd import denoise, samples
from torch_hosvd.napari.arrays import LazyCrop, slices
from torch_hosvd.napari.preview import Previewer
from torch_hosvd.napari.settings import Settings
from torch_hosvd.napari.view import View

TITLE = "The preview in napari"
SIDE, SIGMA, ROUNDS = 512, 20, 7
LAYERS = [
    ("YX", (512, 512)),
    ("YX", (4096, 4096)),
    ("YXS", (3000, 4000, 3)),
    ("TYX", (1000, 1024, 1024)),
]


class Film:
    """A lazy array of any length, whose frames repeat after a few."""

    def __init__(self, frames: np.ndarray, length: int) -> None:
        self.frames, self.dtype, self.shape = frames, frames.dtype, (length, *frames.shape[1:])

    def __getitem__(self, index: tuple) -> np.ndarray:
        return self.frames[(np.arange(self.shape[0])[index[0]] % len(self.frames), *index[1:])]


def layer(axes: str, shape: tuple[int, ...]) -> np.ndarray | Film:
    """A photograph, tiled to that shape, with white noise, in 8 bits."""
    photo = 255 * samples.load("astronaut" if "S" in axes else "camera").permute(1, 2, 0).numpy()
    rows, columns = (np.arange(shape[axes.index(letter)]) % len(photo) for letter in "YX")
    clean = photo[rows][:, columns].squeeze()
    noise = np.random.default_rng(0).normal(0, SIGMA, (16,) * ("T" in axes) + clean.shape)
    noisy = (clean + noise).round().clip(0, 255).astype(np.uint8)
    return Film(noisy, shape[0]) if "T" in axes else noisy


def measure(axes: str, shape: tuple[int, ...]) -> list[str]:
    image = LazyCrop(layer(axes, shape), tuple(map(range, shape)))
    sides = [SIDE if axis in "YX" else 3 if axis == "S" else 1 for axis in axes]
    box = tuple(
        range((n - side) // 2, (n + side) // 2) for n, side in zip(shape, sides, strict=True)
    )
    view, crop = View(box, (axes.index("Y"), axes.index("X"))), image[slices(box)].squeeze()
    previewer, settings = Previewer(image), Settings(axes, "fast")
    strengths = itertools.cycle((1.0, 1.01))  # or the last preview would serve again
    shown = next(previewer.previews(view, replace(settings, strength=1.01)))
    seconds = median_seconds(
        {
            "call": lambda: denoise(crop, preset="fast", warn=str),
            "preview": lambda: next(
                previewer.previews(view, replace(settings, strength=next(strengths)))
            ),
            "grain": lambda: shown.image(0.3),
        },
        ROUNDS,
    )
    call, preview, grain = (f"{1000 * value:.0f}" for value in seconds.values())
    ratio = f"{seconds['preview'] / seconds['call']:.2f}×"
    return [f"{axes}, {'×'.join(map(str, shape))}", call, preview, ratio, grain]


def run(data: Path) -> str:
    header = ["layer", "`denoise`, ms", "preview, ms", "ratio", "another grain, ms"]
    return (
        f"A view of {SIDE}×{SIDE} pixels with `fast`, once the layer's noise has been measured, against "
        "one blind call on those pixels. For the time-lapse, it is the first preview, of the frame "
        "alone. The time that napari takes to draw is left out.\n\n"
        + table(header, [measure(axes, shape) for axes, shape in LAYERS])
    )
