"""What a GPU would be sent for one megapixel, counted without one. Rewrites the tables of docs/gpu.md.

    PYTHONPATH=scripts python -m benchmarks.gpu

torch's calls are counted on fake CUDA tensors. The kernels' own loads, stores and arithmetic are
counted by Oclgrind on a few groups of a photograph, and multiplied by the blocks that are launched.
Each kernel also goes through Oclgrind's checks at its full size.
"""

import pickle
import re
import subprocess
import sys
import tempfile
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import torch
from torch import Tensor
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from benchmarks.protocol import table, write_section
from torch_hosvd import HOSVD, LearnedHOSVD, backends, samples
from torch_hosvd.backends.gpu.program import Argument, Kernel
from torch_hosvd.names import PRESETS

PAGE = Path(__file__).resolve().parents[2] / "docs" / "gpu.md"
SIDE = 1000
#: The most shared memory of a block, from the CUDA C++ Programming Guide.
SHARED_BYTES = {75: 64 << 10, 80: 163 << 10, 90: 227 << 10}
# pyopencl's cache would hand Oclgrind code that was built with other options.
OCLGRIND = ["env", "PYOPENCL_NO_CACHE=1", "oclgrind", "--local-mem-size", str(SHARED_BYTES[75])]
# The check for uninitialised values cannot follow LLVM's last passes, which ThinLTO leaves for later.
CHECKS = ["--data-races", "--uniform-writes", "--uninitialized", "--build-options", "-flto=thin"]
LAUNCH_SECONDS = 10e-6  # assumed: about what Python and the driver take for one call


class Peaks(NamedTuple):
    """A data sheet's bytes, and operations in float32 and on the tensor cores, per second."""

    bytes: float
    float32: float
    tensor: float


GPUS = {"T4": Peaks(320e9, 8.1e12, 65e12), "A100": Peaks(1555e9, 19.5e12, 312e12)}


class Call(NamedTuple):
    """One call's launches, its bytes to and from the device's memory, and its arithmetic."""

    name: str
    launches: int
    bytes: float
    float32: float = 0
    tensor: float = 0


@dataclass
class Tally:
    """All that one run sends, in order. Kernels are listed with their blocks."""

    calls: list[Call] = field(default_factory=list)
    kernels: list[tuple[Kernel, int]] = field(default_factory=list)
    waits: Counter[bool] = field(default_factory=Counter)  # by whether a search has begun

    @property
    def launches(self) -> int:
        return sum(call.launches for call in self.calls) + len(self.kernels)


class _Counting(TorchDispatchMode):
    FREE = ("empty", "new_empty", "_unsafe_view", "detach", "lift_fresh")
    WAITING = ("_linalg_eigh", "_linalg_svd", "_linalg_check_errors")
    PICKING = ("index", "index_select", "gather")  # these read only as much as they write

    def __init__(self, tally: Tally) -> None:
        super().__init__()
        self.tally, self.searching = tally, False

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        read, written = (
            [x for x in tree_leaves(part) if isinstance(x, Tensor) and x.is_cuda]
            for part in ((args, kwargs), result)
        )
        if function.namespace != "aten" or function.is_view or name.startswith(self.FREE):
            return result
        self.searching |= name == "topk" or bool(self.tally.kernels)
        copy = name == "_to_copy" and len(read) != len(written)
        if (name in self.WAITING and read) or (copy and (read or not kwargs.get("non_blocking"))):
            self.tally.waits[self.searching] += 1
        if name.startswith("new_") or name.endswith("_like"):
            read = []
        elif name in self.PICKING:
            read = read[1:] + written
        size, launches, products = sum(map(_bytes, read + written)), 1, 0
        if name == "convolution":
            products = 2 * result.numel() * args[1][0].numel()
            if args[2] is not None:  # torch adds the bias after cuDNN
                size, launches = size + 2 * _bytes(result), 2
        elif name in ("cat", "stack") and not all(x.is_contiguous() for x in read):
            launches = len(read)
        if size:
            self.tally.calls.append(Call(name, launches, size, tensor=products))
        return result


def _bytes(x: Tensor) -> int:
    """A broadcast value is read once."""
    sizes = (n for n, stride in zip(x.shape, x.stride(), strict=True) if stride or not n)
    return torch.Size(sizes).numel() * x.element_size()


def count(denoiser: torch.nn.Module, shape: tuple[int, ...], *given: Any, **named: Any) -> Tally:
    """What a denoiser sends to a GPU of sm_75, for an input of that shape and the other arguments."""
    from torch_hosvd.backends.gpu import cuda

    tally, gpu = Tally(), mock.Mock(cuda.CudaDevice, architecture=75, shared_bytes=SHARED_BYTES[75])

    def launch(kernel: Kernel, blocks: int, arguments: list[Argument]) -> None:
        assert all(x.is_cuda for x in arguments if isinstance(x, Tensor))
        tally.kernels.append((kernel, blocks))

    gpu.launch = launch
    with (
        mock.patch.object(backends, "_is_real_cuda", lambda x: x.is_cuda),
        mock.patch.object(cuda, "device", return_value=gpu),
        FakeTensorMode(allow_non_fake_inputs=True),
    ):
        weights = {name: x.to("cuda") for name, x in denoiser.named_parameters()}
        x = torch.empty(shape, device="cuda")
        with _Counting(tally):
            torch.func.functional_call(denoiser, weights, (x, *given), named)
    return tally


# Repeats launches under Oclgrind. It loads no torch, which takes longer than the simulation.
REPLAY = """
import pickle, sys, numpy, pyopencl as cl
queue = cl.CommandQueue(cl.Context(cl.get_platforms()[0].get_devices()))
for name, source, threads, blocks, arguments in pickle.load(open(sys.argv[1], "rb")):
    passed = []
    for access, value in arguments:
        array = access and value is not None
        passed.append(cl.Buffer(queue.context, cl.mem_flags.READ_WRITE, value.nbytes) if array else value)
        if array and access != "OUT":
            cl.enqueue_copy(queue, passed[-1], value)
    kernel = cl.Kernel(cl.Program(queue.context, source).build(), name)
    kernel.set_args(*passed)
    cl.enqueue_nd_range_kernel(queue, kernel, (blocks * threads,), (threads,)).wait()
"""
Launch = tuple[Kernel, int, list[Argument]]


def under_oclgrind(launches: list[Launch], *options: str) -> list[str]:
    """Simulate launches, and return any counts of each. A fault that Oclgrind reports is an error."""
    plain = []
    for kernel, blocks, arguments in launches:
        values = [
            (access, value if value is None else torch.as_tensor(value, dtype=dtype).numpy()[()])
            for (_, access, dtype), value in zip(kernel.parameters, arguments, strict=True)
        ]
        values = [(access, x if x is None or x.size else None) for access, x in values]
        plain.append((kernel.name, kernel.source(), kernel.threads, blocks, values))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "launches").write_bytes(pickle.dumps(plain))
        command = [
            *OCLGRIND,
            "--num-threads",
            "1",
            *options,
            sys.executable,
            "-c",
            REPLAY,
            f"{folder}/launches",
        ]
        done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode or done.stderr:
        raise RuntimeError(f"Oclgrind found a fault:\n{done.stderr[:4000]}")
    return done.stdout.split("Instructions executed")[1:]


def recorded(call: Any) -> list[Launch]:
    """The launches that a call makes through OpenCL, with their arguments as they were before."""
    from torch_hosvd.backends.gpu import opencl

    launches, launch = [], opencl.OpenClDevice.launch

    def record(device: Any, kernel: Kernel, blocks: int, arguments: list[Argument]) -> None:
        launches.append(
            (kernel, blocks, [x.clone() if torch.is_tensor(x) else x for x in arguments])
        )
        launch(device, kernel, blocks, arguments)

    with mock.patch.object(opencl.OpenClDevice, "launch", record):
        call()
    return launches


def sampled(denoiser: torch.nn.Module, blocks: int) -> list[Launch]:
    """A launch of each kernel for a noisy colour photograph, cut down to a few of its groups."""
    clean = samples.load("astronaut")[:, 90:170, 180:260]
    noisy = clean + 0.1 * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    launches = []
    for kernel, total, arguments in recorded(lambda: denoiser(noisy, 0.1)):
        named = dict(
            zip((parameter.name for parameter in kernel.parameters), arguments, strict=True)
        )
        if kernel.name == "match":
            row, column = named["rows"] // 2, named["rows"] + (named["columns"] - blocks) // 2
            starts = named["starts"][[row, *range(column, column + blocks)]]
            named |= {"starts": starts, "rows": 1, "columns": blocks}
        elif kernel.name == "filter":
            chosen = (2 * torch.arange(blocks) + 1) * total // (2 * blocks) + 3
            named |= {name: named[name][:, chosen].contiguous() for name in ("positions", "mask")}
        launches.append((kernel, total if kernel.name == "finish" else blocks, [*named.values()]))
    return list({launch[0]: launch for launch in launches}.values())


def per_block(launches: list[Launch]) -> dict[Kernel, Call]:
    """Oclgrind's counts for one block of each kernel.

    Every load and store counts, as if there were no cache, and an atomic addition as both.
    """
    reports = under_oclgrind(launches, "--inst-counts")
    costs = {}
    for (kernel, simulated, _), report in zip(launches, reports, strict=True):

        def total(pattern: str, report: str = report) -> int:
            return sum(int(re.sub(r"\D", "", n)) for n in re.findall(pattern, report))

        size = total(r"(?:load|store) global \((\S+) bytes") + 16 * total(
            r"(\S+) - call \S*atom_add"
        )
        flops = total(r"(\S+) - f(?:add|sub|mul|div)\b") + 2 * total(r"(\S+) - call llvm.fmuladd")
        costs[kernel] = Call(kernel.name, 1, size / simulated, flops / simulated)
    return costs


def with_kernels(tally: Tally, costs: dict[Kernel, Call]) -> list[Call]:
    """torch's calls and the kernels' launches."""
    launches = ((costs[kernel], n) for kernel, n in tally.kernels)
    return tally.calls + [Call(c.name, 1, n * c.bytes, n * c.float32) for c, n in launches]


def roofline(calls: list[Call], peaks: Peaks) -> float:
    """The seconds if each call ran at the peak that limits it, and none overlapped another."""
    return sum(
        max(c.bytes / peaks.bytes, c.float32 / peaks.float32, c.tensor / peaks.tensor)
        + c.launches * LAUNCH_SECONDS
        for c in calls
    )


def resources(kernel: Kernel, architecture: int) -> tuple[int, int]:
    """A thread's registers, and the bytes of its spills and stack, as NVRTC reports them."""
    from torch_hosvd.backends.gpu import cuda

    log = cuda.build(kernel, architecture).log
    (registers,) = re.findall(r"Used (\d+) registers", log)
    (spilled,) = re.findall(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+)", log)
    return int(registers), sum(map(int, spilled))


def _methods(backend: str) -> dict[str, torch.nn.Module]:
    learned = {f"`{preset}`": LearnedHOSVD(preset, backend) for preset in PRESETS}
    return learned | {"`HOSVD`": HOSVD(backend=backend)}


def _tables() -> dict[str, str]:
    shape, counts, estimates, kernels = (1, 3, SIDE, SIDE), [], [], {}
    plain = count(LearnedHOSVD(backend="eigh"), shape, 0.1)
    runs = [("`balanced`, plain torch", plain, plain.calls)]
    for (name, method), twin in zip(
        _methods("cuda").items(), _methods("opencl").values(), strict=True
    ):
        tally = count(method, shape, 0.1)
        runs.append((name, tally, with_kernels(tally, per_block(sampled(twin, 4)))))
        if name == "`balanced`":
            blind_launches = count(method, shape).launches
        under_oclgrind(sampled(twin, 1), *CHECKS)
        kernels |= dict(tally.kernels)
    for name, tally, calls in runs:
        gigabytes = sum(call.bytes for call in calls) / 1e9
        counts.append([name, f"{gigabytes:.1f}", tally.launches, tally.waits[True]])
        if tally.kernels:
            operations = (sum(c.float32 for c in calls), sum(c.tensor for c in calls))
            times = (f"{1e3 * roofline(calls, peaks):.0f}" for peaks in GPUS.values())
            estimates.append([name, *(f"{n / 1e9:.0f}" for n in operations), *times])
    rows = []
    for kernel in kernels:
        sizes = ", ".join(
            f"{k} = {v}" for k, v in kernel.constants if k in ("K", "P", "SIDE", "STACKS")
        )
        registers, spills = zip(*(resources(kernel, sm) for sm in SHARED_BYTES), strict=True)
        shared = f"{kernel.shared_bytes / 1024:.1f}"
        rows.append(
            [
                f"`{kernel.name}` {sizes}".strip(),
                shared,
                " / ".join(map(str, registers)),
                sum(spills),
            ]
        )
    return {
        "counts": table(["", "traffic, GB", "launches", "host waits in the loop"], counts)
        + f"\n\nWithout a σ, `balanced` makes {blind_launches} launches.",
        "estimates": table(
            ["", "kernels, GFLOP", "refiners, GFLOP", *(f"{gpu}, ms (estimate)" for gpu in GPUS)],
            estimates,
        ),
        "resources": table(["kernel", "shared memory, KB", "registers", "spilled bytes"], rows),
    }


if __name__ == "__main__":
    for mark, text in _tables().items():
        write_section(PAGE, mark, text)
