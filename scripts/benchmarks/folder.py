"""What the command's reading, measuring and writing cost, beside the bare module."""

import itertools
import tempfile
import time
from pathlib import Path

import numpy as np
import tifffile
import torch
from PIL import Image

from benchmarks import protocol
from torch_hosvd import LearnedHOSVD
from torch_hosvd.cli import main

TITLE = "Folders of files"
FILES, ROUNDS, SIDES, SIGMA = 64, 4, (192, 448), 15
LARGE = 4000, 6000


def run(data: Path) -> str:
    photos = protocol.load_folder(data / "kodak")
    with tempfile.TemporaryDirectory() as scratch:
        rows = [row for side in SIDES for row in throughput(photos, side, Path(scratch, str(side)))]
        peak = peak_bytes(photos[0], Path(scratch))
    return (
        f"{FILES} colour crops of Kodak of each size, with noise of σ = {SIGMA}, as PNG and JPEG "
        "in equal numbers. `LearnedHOSVD()` takes them one by one from memory; `torch-hosvd denoise` "
        f"reads, denoises and writes them. Each takes {FILES // ROUNDS} files in turn, in one warm "
        "process, so the few seconds of start-up are left out. Measuring reads only a sample of a "
        "large image, and so weighs more the smaller the files are.\n\n"
        + protocol.table(["", "size", "megapixels per second", "share of the bare module"], rows)
        + f"\n\nThe whole process peaks at {peak / 1e9:.2f} GB for one 16-bit colour TIFF of "
        f"{LARGE[0] * LARGE[1] / 1e6:g} megapixels, with `--preset fast` and its noise measured."
    )


@torch.no_grad()
def throughput(photos: list[np.ndarray], side: int, scratch: Path) -> list[list[str | float]]:
    rng, module = np.random.default_rng(0), LearnedHOSVD()
    rounds: list[list[torch.Tensor]] = [[] for _ in range(ROUNDS)]
    for index, photo in zip(range(FILES), itertools.cycle(photos)):
        top, left = (rng.integers(length - side + 1) for length in photo.shape[:2])
        noisy = protocol.add_noise(photo[top : top + side, left : left + side], SIGMA, index)
        turn, suffix = index % ROUNDS, ("png", "jpg")[index // ROUNDS % 2]
        path = scratch / str(turn) / f"{index}.{suffix}"
        path.parent.mkdir(parents=True, exist_ok=True)
        pixels = noisy.round().clip(0, 255).astype(np.uint8)
        Image.fromarray(pixels).save(path, quality=100, subsampling=0)
        rounds[turn].append(protocol.as_tensor(protocol.load(path)).contiguous())

    def command(source: Path, *flags: str) -> None:
        shared = ["-o", str(scratch / "out"), "--device", "cpu", "--overwrite", "--quiet"]
        if main(["denoise", str(source), *shared, *flags]):
            raise RuntimeError("The command failed.")

    calls = {
        "the bare module": lambda turn: [module(x, SIGMA) for x in rounds[turn]],
        "the command, with `--sigma`": lambda turn: command(
            scratch / str(turn), f"--sigma={SIGMA}"
        ),
        "the command, measuring the noise": lambda turn: command(scratch / str(turn)),
    }
    module(rounds[0][0], SIGMA)  # warm up both
    command(scratch / "0" / "0.png")
    seconds = dict.fromkeys(calls, 0.0)
    for turn, (name, call) in itertools.product(range(ROUNDS), calls.items()):
        start = time.perf_counter()
        call(turn)
        seconds[name] += time.perf_counter() - start
    bare = seconds["the bare module"]
    return [
        [name, f"{side}×{side}", FILES * side**2 / 1e6 / s, f"{bare / s:.0%}"]
        for name, s in seconds.items()
    ]


def peak_bytes(photo: np.ndarray, scratch: Path) -> float:
    padding = [(0, max(0, large - side)) for large, side in zip(LARGE, photo.shape, strict=False)]
    large = np.pad(photo.astype(np.float32), [*padding, (0, 0)], "symmetric")[
        : LARGE[0], : LARGE[1]
    ]
    large += SIGMA * np.random.default_rng(0).standard_normal(large.shape, np.float32)
    source = scratch / "large.tif"
    tifffile.imwrite(source, (large.clip(0, 255) * 257).astype(np.uint16))
    flags = "--preset", "fast", "--device", "cpu", "--quiet"
    return protocol.command_peak("denoise", source, "-o", scratch / "clean.tif", *flags)
