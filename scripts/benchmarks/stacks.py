"""Volumes beside bm4d, video beside frame by frame, many bands, the amplitudes kept, and memory."""

import itertools
import tempfile
import time
from collections import defaultdict
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.protocol import add_noise, command_peak, load_folder, median_seconds, psnr, table
from torch_hosvd import denoise

TITLE = "Volumes, video and spectra"


def run(data: Path) -> str:
    folder = data / "stacks"
    tables = volumes(folder), clips(folder), blind_cost(data), bands(folder), amplitudes()
    return "\n\n".join([*tables, memory(data)])


def load(folder: Path, name: str) -> np.ndarray:
    """A stack as floats."""
    return np.float32(tifffile.imread(folder / f"{name}.tif"))


def volumes(folder: Path) -> str:
    """The middle 64³ voxels of two brains. ``bm4d`` is timed once."""
    from bm4d import bm4d

    rows = []
    for name in ("brain_template", "brain_t1"):
        clean = load(folder, name)[16:80, 16:80, 16:80]
        noisy = np.float32(add_noise(clean, 20, 0))
        ours = partial(denoise, noisy, 20, axes="ZYX")
        seconds, start = median_seconds({"": ours})[""], time.perf_counter()
        theirs = bm4d(noisy, 20)
        speed = (time.perf_counter() - start) / seconds
        results = denoise(noisy, 20, axes="BYX"), ours(), denoise(noisy, axes="ZYX"), theirs
        rows.append([name, *(psnr(result, clean) for result in results), f"{speed:.0f}×"])
    header = [
        "64³, σ = 20, dB",
        "slice by slice",
        "`ZYX`",
        "`ZYX`, blind",
        "`bm4d`",
        "speed against it",
    ]
    return table(header, rows)


def clips(folder: Path) -> str:
    """Two clips of 16 colour frames from a moving camera."""
    rows = []
    for name in ("snowboard", "motorbike"):
        noisy = np.float32(add_noise(clean := load(folder, name), 30, 0))
        calls = {axes: partial(denoise, noisy, 30, axes=axes) for axes in ("BYXC", "TYXC")}
        apart, together = median_seconds(calls).values()
        results = *(call() for call in calls.values()), denoise(noisy, axes="TYXC")
        rows.append(
            [name, *(psnr(result, clean) for result in results), f"{together / apart:.2f}×"]
        )
    header = ["16×256², σ = 30, dB", "frame by frame", "`TYXC`", "`TYXC`, blind", "time against it"]
    return table(header, rows)


def blind_cost(data: Path) -> str:
    """The time of a blind call against one with the true sigma."""
    stacks = {
        "brain_t1, 96³": (load(data / "stacks", "brain_t1"), "ZYX"),
        "snowboard, 16×256²": (load(data / "stacks", "snowboard"), "TYXC"),
        "a still scene, 16×256²": (np.stack([load_folder(data / "set12")[0]] * 16), "TYX"),
    }
    rows = []
    for name, (clean, axes) in stacks.items():
        noisy = np.float32(add_noise(clean, 20, 0))
        calls = {sigma: partial(denoise, noisy, sigma, axes=axes) for sigma in (20, None)}
        given, blind = median_seconds(calls).values()
        rows.append(
            [name, *(psnr(call(), clean) for call in calls.values()), f"{blind / given:.2f}×"]
        )
    return table(["σ = 20, dB", "with σ", "blind", "time against it"], rows)


def bands(folder: Path) -> str:
    """A real spectrum of 31 bands, and the same interpolated to more."""
    cube, calls, rows = load(folder, "cave_toy") / 257, {}, []
    for count in (31, 124, 248):
        places = np.linspace(0, 30, count)
        clean = np.tensordot((1 - abs(places[:, None] - np.arange(31))).clip(0), cube, 1)
        noisy = np.float32(add_noise(clean, 25, 0))
        calls[count] = partial(denoise, noisy, 25, channel_axis=0)
        rows.append(
            [count, psnr(calls[count](), clean), psnr(denoise(noisy, channel_axis=0), clean)]
        )
    seconds = median_seconds(calls)
    rows = [[*row, f"{seconds[row[0]] / seconds[31]:.2f}×"] for row in rows]
    return table(["bands of 256², σ = 25", "dB", "blind, dB", "time"], rows)


def amplitudes(films: int = 4) -> str:
    """How much of a known signal stays, by its signal-to-noise ratio in the raw measurement.

    Sixteen cells of 49 pixels lie in a film of 48 frames of photon counts. An event is a rise of a whole
    cell, and is measured in that cell's mean against the frames without one.
    """
    frames, photons, rng = 48, 50, np.random.default_rng(0)
    rows, columns = np.indices((96, 96))
    centres = itertools.product(range(12, 96, 24), repeat=2)
    cells = np.stack([np.hypot(rows - r, columns - c) <= 4 for r, c in centres])
    scene, areas = np.where(cells.any(0), photons, photons / 5), cells.sum((1, 2))
    lines = []
    for ratio in (2, 4, 8, 16):
        kept = defaultdict(list)
        for duration, _ in itertools.product((1, 8), range(films)):
            since = np.arange(frames)[:, None] - rng.integers(4, frames - 12, len(cells))
            active = (since >= 0) & (since < duration)  # (frames, cells)
            height = ratio * np.sqrt(photons / (areas[0] * duration))
            noisy = np.float32(rng.poisson(scene + height * np.tensordot(active, 1.0 * cells, 1)))
            results = {
                "raw": noisy,
                "blind": denoise(noisy, axes="TYX"),
                "given": denoise(noisy, np.sqrt(scene), axes="TYX"),
            }
            for name, result in results.items():
                traces = np.tensordot(result, cells, ((1, 2), (1, 2))) / areas
                kept[duration, name].append(traces[active].mean() - traces[~active].mean())
        shares = [
            np.sum(kept[duration, name]) / np.sum(kept[duration, "raw"])
            for duration, name in itertools.product((1, 8), ("blind", "given"))
        ]
        lines.append([ratio, *(f"{share:.0%}" for share in shares)])
    header = [
        "height kept, by signal-to-noise ratio",
        "one frame, blind",
        "with σ",
        "eight frames, blind",
        "with σ",
    ]
    return table(header, lines)


def memory(data: Path) -> str:
    """The command's peak, blind, for a 16-bit TIFF of a moving photograph."""
    scene, peaks = 16 * load_folder(data / "set12")[8] + 2000, []
    for count in (100, 1000):
        frames = (np.uint16(add_noise(np.roll(scene, t, 1), 300, t)) for t in range(count))
        with tempfile.TemporaryDirectory() as folder:
            source, target = Path(folder, "in.tif"), Path(folder, "out.tif")
            shape = {"shape": (count, *scene.shape), "dtype": "uint16"}
            tifffile.imwrite(source, frames, imagej=True, metadata={"axes": "TYX"}, **shape)
            peaks.append(command_peak("denoise", source, "-o", target, "--preset", "fast", "-q"))
    return (
        "With `--preset fast` and no σ, the command peaks at {:.2f} GB for a 16-bit TIFF of 100 "
        "frames of 512², and at {:.2f} GB for one of 1,000."
    ).format(*(peak / 1e9 for peak in peaks))
