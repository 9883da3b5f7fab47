"""Volumes beside bm4d, video beside frame by frame, many bands, and the memory of long stacks."""

import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import tifffile

from benchmarks.protocol import add_noise, command_peak, load_folder, median_seconds, psnr, table
from torch_hosvd import denoise

TITLE = "Volumes, video and spectra"


def run(data: Path) -> str:
    folder = data / "stacks"
    return "\n\n".join([volumes(folder), clips(folder), bands(folder), memory(data)])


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
