"""Time and peak memory against image size, and the first call."""

import tempfile
from pathlib import Path

from benchmarks.protocol import run_program, table

TITLE = "Size, memory and the first call"
SIZES = ((500, 500), (1000, 2000), (4000, 6000))

# Prints the seconds of its first call, and the seconds for each size.
PROGRAM = """
import time, torch, torch_hosvd
from torch_hosvd import samples
from torch_hosvd.noise import simulation

clean = samples.load("astronaut")
noisy = simulation.camera(clean, 0.02)[0] if "sigma" not in {call!r} else simulation.white(clean, 0.1)
for height, width in [(128, 128), *{sizes}]:
    x = noisy[:, torch.arange(height)[:, None] % 512, torch.arange(width) % 512]
    times = []
    for _ in range(3 if height == 500 else 1):
        start = time.perf_counter()
        torch_hosvd.{call}
        times.append(time.perf_counter() - start)
    print(sorted(times)[len(times) // 2])
"""


def measure(call: str, sizes: tuple, **environment: str) -> list[float]:
    """Run ``torch_hosvd.<call>`` on RGB images in a new process."""
    return run_program(PROGRAM.format(call=call, sizes=sizes), **environment)


def run(data: Path) -> str:
    rows = []
    for call in ("HOSVD()(x, sigma=0.1)", "denoise(x, sigma=0.1)", "denoise(x)"):
        warm, *seconds, peak = measure(call, SIZES)
        rates = [taken / (h * w / 1e6) for taken, (h, w) in zip(seconds, SIZES, strict=True)]
        rows.append([f"`{call}`", *rates, peak / 1e9])
    with tempfile.TemporaryDirectory() as empty:
        cold = measure("denoise(x)", (), NUMBA_CACHE_DIR=empty)[0]
    sizes = table(
        ["RGB, s per megapixel", *(f"{h * w / 1e6:g} MP" for h, w in SIZES), "peak GB"], rows
    )
    return (
        "Peak memory is that of the whole process, with torch and the float32 input. Without a "
        f"sigma, the image has camera noise.\n\n{sizes}\n\nThe first call after installing compiles "
        f"the kernels, and took {cold:.0f} s. The first call of a later process took {warm:.1f} s."
    )
