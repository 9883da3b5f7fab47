"""The cost of gradients, of batches of small images, and of measuring the noise."""

from functools import partial
from pathlib import Path

from benchmarks.protocol import median_seconds, run_program, table
from torch_hosvd import LearnedHOSVD, denoise, samples
from torch_hosvd.names import PRESETS
from torch_hosvd.noise import simulation

TITLE = "Gradients, small images and blind denoising"

# Prints the seconds of a forward pass, and those of forward and backward.
PROGRAM = """
import time, torch, torch_hosvd
denoiser, x = torch_hosvd.{method}, torch.rand(8, 3, 128, 128)
denoiser(x.clone().requires_grad_(), 0.2).sum().backward()
denoiser(x, 0.2)
start = time.perf_counter()
denoiser(x, 0.2)
middle = time.perf_counter()
denoiser(x.requires_grad_(), 0.2).square().mean().backward()
print(middle - start, time.perf_counter() - middle)
"""


def run(data: Path) -> str:
    rows = []
    for method in ('LearnedHOSVD("fast")', "LearnedHOSVD()", "HOSVD()"):
        forward, both, peak = run_program(PROGRAM.format(method=method))
        rows.append([f"`{method}`", forward, both, f"{both / forward:.2f}×", peak / 1e9])
    gradients = table(["8×3×128×128", "forward, s", "and backward, s", "ratio", "peak GB"], rows)

    clean = samples.load("astronaut")
    noisy = simulation.white(clean, 0.1)
    small = noisy[:, :256, :256].unfold(1, 32, 32).unfold(2, 32, 32).flatten(1, 2).transpose(0, 1)
    kinds = {
        "white": noisy,
        "photon": simulation.poisson_gaussian(clean, 0.02),
        "correlated": simulation.correlated(clean, 0.06),
        "camera": simulation.camera(clean, 0.02)[0],
    }
    rows = []
    for preset in PRESETS[:2]:
        calls = {kind: partial(denoise, x, preset=preset) for kind, x in kinds.items()}
        calls["given"] = partial(denoise, noisy, 0.1, preset=preset)
        calls["small"] = partial(LearnedHOSVD(preset), small.contiguous(), 0.1)
        seconds = median_seconds(calls)
        share = seconds["given"] / noisy.numel() / (seconds["small"] / small.numel())
        rows.append(
            [preset, f"{share:.0%}", *(f"{seconds[k] / seconds['given']:.2f}×" for k in kinds)]
        )
    others = table(
        ["", "64×3×32×32, pixels per second", *(f"blind, {k}, time" for k in kinds)], rows
    )
    return f"{gradients}\n\nAgainst one 512×512 colour image with σ given:\n\n{others}"
