"""The kernels themselves: their results, their faults under Oclgrind, and what NVRTC makes of them."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.backends.gpu import twins
from torch_hosvd import HOSVD, LearnedHOSVD, backends
from torch_hosvd.backends.gpu import matching, program

MEGAPIXEL = (1, 3, 1000, 1000)


def test_kernels_equal_their_twins_without_a_race_or_a_bad_access(oclgrind):
    command = [*oclgrind, sys.executable, "-m", twins.__name__]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[3])
    assert (done.stderr, done.stdout.splitlines()) == ("", [*twins.CHECKS, "extremes"])


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs an NVIDIA GPU")
@pytest.mark.parametrize("name", twins.CHECKS)
def test_kernels_equal_their_twins_on_a_gpu(name):
    twins.CHECKS[name](backends.choose(torch.empty(0, device="cuda"), "cuda"), "cuda")


@pytest.mark.parametrize(
    ("old", "new", "fault"),
    [
        ("BARRIER;\n        SHARE(i, WINDOWS * RUNS", "SHARE(i, WINDOWS * RUNS", "data race"),
        ("inside ? plane", "row < WIDE ? plane", "Invalid read"),
        ("SHARE(i, P * P) s->patch", "SHARE(i, P) s->patch", "ninitialized"),
    ],
)
def test_oclgrind_would_find_a_fault(old, new, fault, oclgrind, benchmark, monkeypatch):
    source = program.Kernel.source
    monkeypatch.setattr(program.Kernel, "source", lambda self: source(self).replace(old, new))
    outputs = torch.empty(2, dtype=torch.int64), torch.empty(2, dtype=torch.bool)
    arguments = [torch.randn(4, 4), torch.tensor([0, 0]), None, *outputs, 1, 1, 1, 4, 4]
    with pytest.raises(RuntimeError, match=fault):
        benchmark.under_oclgrind([(matching.grid_kernel(2, 1, 2), 1, arguments)], *benchmark.CHECKS)


@pytest.fixture(scope="module")
def balanced(cuda, benchmark):
    return benchmark.count(LearnedHOSVD(backend="cuda"), MEGAPIXEL, 0.1)


def test_a_megapixel_takes_few_launches_and_no_wait(balanced):
    assert [kernel.name for kernel, _ in balanced.kernels] == ["match", "filter", "finish"] * 2
    assert balanced.launches <= 400
    assert balanced.waits == {False: 1}  # for the colour axes, before the first search


def test_a_stack_of_many_small_frames_is_one_tile(cuda, benchmark):
    denoiser = LearnedHOSVD("fast", "cuda")
    tally = benchmark.count(denoiser, (40, 1, 16, 16), torch.ones(16, 16), axes="TCYX")
    assert [kernel.name for kernel, _ in tally.kernels].count("filter") == 1
    assert tally.waits == {False: 1}  # the copy of the map, before the first search


def test_a_megapixel_moves_little_memory(balanced, benchmark, opencl, oclgrind):
    costs = benchmark.per_block(benchmark.sampled(LearnedHOSVD(backend="opencl"), blocks=1))
    assert all(cost.bytes > 1000 for cost in costs.values())
    assert sum(call.bytes for call in benchmark.with_kernels(balanced, costs)) <= 20e9


@pytest.mark.parametrize("architecture", [75, 80, 90])
def test_nvrtc_compiles_without_spills(architecture, balanced, benchmark, cuda):
    paper = benchmark.count(HOSVD(backend="cuda"), (1, 3, 48, 48), 0.1)
    largest = max(dict(paper.kernels), key=lambda kernel: kernel.shared_bytes)
    windows = matching.windows_kernel(7, torch.ones(17, 5, 5), 24)  # as for a stack
    for kernel in (*dict(balanced.kernels), windows, largest):
        assert benchmark.resources(kernel, architecture)[1] == 0
        assert "warning" not in cuda.build(kernel, architecture).log
        assert kernel.shared_bytes <= benchmark.SHARED_BYTES[architecture]
