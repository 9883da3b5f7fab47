"""ONNX files of the portable back end: their size, their quality, and their cost in ONNX Runtime."""

import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import onnxruntime
import torch

from benchmarks.protocol import median_seconds, run_program, table
from torch_hosvd import LearnedHOSVD, samples

TITLE = "Size and speed of an ONNX file"
SIGMA = 0.1
PRESETS = "fast", "balanced"

# Runs a file once, for its peak memory.
PROGRAM = """
import sys, numpy, onnxruntime
feed = {name: numpy.load(sys.argv[2])[name] for name in ("x", "sigma")}
onnxruntime.InferenceSession(sys.argv[1]).run(None, feed)
"""


def run(data: Path, side: int = 224, names: Sequence[str] = PRESETS) -> str:
    header = ["", "file, MB", "export, s", "ONNX Runtime, s", "fused, s", "ratio", "peak GB"]
    rows = [
        [
            f"`{name}`, {kind}",
            *_measure(name, samples.load(photo)[None, :, :side, 128 : 128 + side]),
        ]
        for name in names
        for kind, photo in (("grey", "camera"), ("colour", "astronaut"))
    ]
    return (
        f"Each file takes any batch of {side}×{side} images, and runs one, on {torch.get_num_threads()} "
        f"threads of the CPU with ONNX Runtime {onnxruntime.__version__}.\n"
        "The last column is its PSNR less that of the fused path.\n\n"
    ) + table([*header, "dB"], rows)


def _measure(name: str, clean: torch.Tensor) -> list[str | float]:
    noise = torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    noisy, sigma = clean + SIGMA * noise, torch.tensor(SIGMA)
    feed = {"x": noisy.numpy(), "sigma": sigma.numpy()}
    with tempfile.TemporaryDirectory() as folder:
        file, inputs = Path(folder, "denoiser.onnx"), Path(folder, "inputs.npz")
        start = time.perf_counter()
        torch.onnx.export(
            LearnedHOSVD(name, "portable").eval(),
            (noisy.repeat(2, 1, 1, 1), sigma),
            file,
            dynamic_shapes=({0: "batch"}, None),
            external_data=False,
            verbose=False,
        )
        exporting, size = time.perf_counter() - start, file.stat().st_size
        np.savez(inputs, **feed)
        (peak,) = run_program(PROGRAM, file, inputs)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        # Its idle threads would take the cores from the fused path, which runs in turn with it.
        options.add_session_config_entry("session.force_spinning_stop", "1")
        session = onnxruntime.InferenceSession(file, options)
    calls = {
        "onnx": lambda: torch.from_numpy(session.run(None, feed)[0]),
        "fused": partial(LearnedHOSVD(name, "fused"), noisy, sigma),
    }
    onnx, fused = median_seconds(calls).values()
    onnx_error, fused_error = ((call() - clean).square().mean() for call in calls.values())
    gain = 10 * (fused_error / onnx_error).log10()
    times = f"{exporting:.0f}", f"{onnx:.3f}", f"{fused:.3f}", f"{onnx / fused:.0f}×"
    return [f"{size / 1e6:.1f}", *times, peak / 1e9, f"{gain:+.3f}"]
