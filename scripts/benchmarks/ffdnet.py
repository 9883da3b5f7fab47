"""The presets beside FFDNet, the fast network that a user of PyTorch would otherwise pick."""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import torch

from benchmarks import peers
from benchmarks.protocol import add_noise, load_folder, mean_psnr, median_seconds, table, threads
from torch_hosvd import backends, samples

TITLE = "Against FFDNet"
SIGMAS = (15, 25, 50)


def run(data: Path) -> str:
    return f"{speed(data)}\n\n{quality(data)}"


def speed(data: Path) -> str:
    """On one thread, for the images of the first table; and the command's start-up."""
    images = [add_noise(load_folder(data / n)[i], 25, i) for n, i in (("set12", 8), ("kodak", 2))]
    has_bfloat16 = backends.choose(x := torch.zeros(1)).network_dtype(x) == torch.bfloat16
    rivals = [peers.ffdnet(data / "peers", half) for half in (False, True)[: 1 + has_bfloat16]]
    presets = peers.presets()
    with threads(1):
        times = [
            median_seconds({m.name: partial(m.run, x, 25) for m in presets + rivals}, 5)
            for x in images
        ]
    rows = (
        [m.name, *(f"{t[rival.name] / t[m.name]:.2f}×" for rival in rivals for t in times)]
        for m in presets
    )
    header = ["speed on one thread", "grey", "colour"]
    header += ["grey, FFDNet in bfloat16", "colour, likewise"] * has_bfloat16
    note = (
        "Our refiners multiply in bfloat16 on this processor."
        if has_bfloat16
        else "This processor has no bfloat16, so our refiners run on our own kernels."
    )
    return (
        f"{note} FFDNet runs on torch's convolutions in `channels_last`, in float32 as published."
        f"\n\n{table(header, rows)}\n\nOn a PNG of 451×300, "
        f'the command takes {start_up():.2f} times as long as `python -c "import torch"`.'
    )


def start_up() -> float:
    """The time of the whole command, in times that of importing torch."""
    with tempfile.TemporaryDirectory() as folder:
        denoise = ["denoise", samples.FOLDER / "chelsea.png", "-o", folder, "-q", "--overwrite"]
        commands = {"ours": ["-m", "torch_hosvd", *denoise], "torch": ["-c", "import torch"]}
        calls = {
            n: partial(subprocess.check_call, [sys.executable, *c]) for n, c in commands.items()
        }
        seconds = median_seconds(calls, 5)
    return seconds["ours"] / seconds["torch"]


def quality(data: Path) -> str:
    """``balanced`` and FFDNet on photographs, in colour and as grey."""
    methods, rows = (peers.presets()[1], peers.ffdnet(data / "peers")), []
    for name, folder in (("Kodak", "kodak"), ("BSDS500, 32 for validation", "validation")):
        colour = load_folder(data / folder)
        grey = [np.round(x @ (0.299, 0.587, 0.114)) for x in colour]
        for kind, images in (("grey", grey), ("colour", colour)):
            scores = ([mean_psnr(m, images, sigma) for m in methods] for sigma in SIGMAS)
            rows.append([f"{name}, {kind}", *(f"{a:.2f} / {b:.2f}" for a, b in scores)])
    return table(["`balanced` / FFDNet, dB", *(f"σ = {sigma}" for sigma in SIGMAS)], rows)
