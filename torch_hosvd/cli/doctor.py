"""``torch-hosvd doctor``."""

import os
import platform
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib import metadata
from typing import Annotated

import typer

from torch_hosvd import __version__
from torch_hosvd.cli.terminal import say

PACKAGES = "torch", "numba", "cuda-bindings", "pyopencl"
VARIABLES = "TORCH_HOSVD_", "PYOPENCL_CTX", "CUDA_VISIBLE_DEVICES"


def command(
    size: Annotated[
        int, typer.Option(min=32, max=8192, help="The side of the colour image that is timed.")
    ] = 512,
) -> None:
    """Check and time each device, and print a report to paste into an issue."""
    say(f"torch-hosvd {__version__}, Python {platform.python_version()}, {platform.platform()}")
    say(", ".join(f"{name} {_version(name)}" for name in PACKAGES))
    for name in sorted(name for name in os.environ if name.startswith(VARIABLES)):
        say(f"{name}={os.environ[name]}")
    healthy = True
    for name, check in _device_checks():
        say("")
        say(name)
        try:
            for line in check(size):
                say(f"  {line}")
        except Exception as error:  # the report is most needed where something is broken
            say(f"  FAILED: {type(error).__name__}: {' '.join(str(error).split())}")
            healthy = False
    if not healthy:
        raise typer.Exit(1)


def _version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "not installed"


def _device_checks() -> Iterator[tuple[str, Callable[[int], Iterator[str]]]]:
    import torch

    yield "cpu", _cpu
    for index in range(torch.cuda.device_count()):
        yield f"cuda:{index}", partial(_rocm if torch.version.hip else _cuda, index)
    if not torch.cuda.device_count():
        name, version = (
            ("ROCm", torch.version.hip) if torch.version.hip else ("CUDA", torch.version.cuda)
        )
        why = f"{name} {version} finds no GPU" if version else "not in this torch"
        yield "cuda", lambda _: iter([f"none: {why}"])
    if torch.mps.device_count():
        yield "mps", partial(_automatic, "mps")
    yield "opencl", _opencl


def _cpu(size: int) -> Iterator[str]:
    import torch

    yield f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    yield from _automatic("cpu", size)


def _cuda(index: int, size: int) -> Iterator[str]:
    import torch

    from torch_hosvd.backends.gpu import trial

    gpu, device = torch.cuda.get_device_properties(index), f"cuda:{index}"
    yield f"{gpu.name}, sm_{gpu.major}{gpu.minor}, {gpu.total_memory / 2**30:.1f} GB"
    yield f"CUDA {torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}"
    yield _timing(device, "eigh", size)
    yield f"kernels: {(verdict := trial.of_cuda(index))}"
    yield from _automatic(device, size)
    _require(verdict.agrees)


def _rocm(index: int, size: int) -> Iterator[str]:
    import torch

    gpu = torch.cuda.get_device_properties(index)
    yield f"{gpu.name}, {gpu.total_memory / 2**30:.1f} GB, ROCm {torch.version.hip}"
    yield from _automatic(f"cuda:{index}", size)


def _opencl(size: int) -> Iterator[str]:
    import torch

    from torch_hosvd import backends
    from torch_hosvd.backends.gpu import trial

    try:
        from torch_hosvd.backends.gpu import opencl

        used = opencl.device()
    except (ImportError, RuntimeError) as error:
        yield f"none: {error}"
        return
    yield f"{used.name}, {used.shared_bytes // 1024} KB of shared memory"
    for other in opencl.devices()[1:]:
        yield f"not used: {other.name}"
    like = torch.empty(0)
    verdict = trial.compare(backends.choose(like, "opencl"), like.device, min(size, trial.SIDE))
    yield f"kernels: {verdict}"
    yield _timing("cpu", "opencl", size)
    _require(verdict.agrees)


def _require(agrees: bool) -> None:
    if not agrees:
        raise RuntimeError("The kernels give wrong results on this device. Please report this.")


def _automatic(device: str, size: int) -> Iterator[str]:
    import torch

    from torch_hosvd import backends

    name = backends.fastest(torch.empty(0, device=device))
    yield f'backend="auto" takes "{name}"'
    yield _timing(device, name, size)


def _timing(device: str, backend: str, size: int) -> str:
    """The second of two runs, with its quality, which should be the same on all devices."""
    import torch

    from torch_hosvd import LearnedHOSVD, ops, samples

    clean = ops.at_least(samples.load("astronaut").unsqueeze(0), size)[..., :size, :size]
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    denoiser, noisy = LearnedHOSVD(backend=backend).to(device), noisy.to(device)
    for _ in range(2):
        start = time.perf_counter()
        result = denoiser(noisy, 0.1).cpu()
        seconds = time.perf_counter() - start
    psnr = -10 * (result - clean).square().mean().log10()
    return f'"{backend}": balanced, {size}x{size} colour, {seconds:.3f} s, {psnr:.2f} dB'
