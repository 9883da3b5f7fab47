"""The time of every method, at its defaults, against bm3d's."""

import time
from pathlib import Path

import torch_hosvd
from benchmarks import protocol
from benchmarks.peers import BM3D, ours
from torch_hosvd.names import METHODS

TITLE = "Every method"
SIGMA = 25


def run(data: Path) -> str:
    clean = protocol.load(data / "set12" / "09.png")
    noisy = protocol.add_noise(clean, SIGMA, 8)
    methods = [BM3D]
    methods += [ours(cls, getattr(torch_hosvd, cls)()) for _, cls in METHODS.values()]
    for wrapper in (torch_hosvd.DA3D, torch_hosvd.SOSBoosting):
        methods.append(ours(f"{wrapper.__name__}(HOSVD())", wrapper(torch_hosvd.HOSVD())))

    measured = []
    for method in methods:
        method.run(noisy[:48, :48], SIGMA)  # loads and compiles what it needs
        start = time.perf_counter()
        result = method.run(noisy, SIGMA)
        measured.append(
            (f"`{method.name}`", protocol.psnr(result, clean), time.perf_counter() - start)
        )
    rows = [(*row, row[2] / measured[0][2]) for row in measured]
    return (
        f"Each method with its defaults on Set12's 09 (Barbara, {clean.shape[1]}×{clean.shape[0]}, grey) "
        f"at σ = {SIGMA}: one timed call, after a small one to warm up.\n\n"
        + protocol.table(["method", "PSNR", "seconds", "time / `bm3d`'s"], rows)
    )
