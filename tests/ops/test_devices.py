"""The torch path on devices that are not here, and under torch's global settings."""

import sys
import threading
from types import SimpleNamespace

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torch_hosvd
from tests.helpers import add_noise, photo, psnr
from torch_hosvd import (
    HOSVD,
    Anscombe,
    HierarchicalPCA,
    NoiseModel,
    Whitened,
    backends,
    ops,
    tiling,
)
from torch_hosvd.cli import doctor, main
from torch_hosvd.folders import ranks
from torch_hosvd.learned import model
from torch_hosvd.names import METHODS
from torch_hosvd.noise.estimators.network import files
from torch_hosvd.ops import devices, matching

ON_FAKES = [name for name in METHODS if name != "iterative-hosvd"]


class Calls(TorchDispatchMode):
    """The name and the tensors of each call that touches a fake GPU."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [x for x in tree_leaves((args, result)) if torch.is_tensor(x) and x.is_cuda]
        if tensors and function.namespace == "aten":
            self.seen.append((function.overloadpacket.__name__, tensors))
        return result

    @classmethod
    def of(cls, denoiser, shape, sigma=0.1):
        with FakeTensorMode(allow_non_fake_inputs=True), cls() as calls:
            denoiser(torch.empty(shape, device="cuda"), sigma)
        return calls.seen


@pytest.mark.parametrize("name", ON_FAKES)
def test_no_call_needs_triton_or_what_mps_lacks(name, monkeypatch):
    """Fake tensors cannot be on MPS here, so those on CUDA say that they are."""
    monkeypatch.setattr(torch.Tensor, "is_mps", property(lambda x: x.is_cuda), raising=False)
    denoiser = getattr(torch_hosvd, METHODS[name][1])(*["fast"] * (name == "learned"))
    size, sigma = {"learned": (48, None), "hosvd": (12, None)}.get(name, (12, 0.1))
    for call, tensors in Calls.of(denoiser, (1, 1 + (name == "hosvd"), size, size), sigma):
        assert not (call == "bmm" and tensors[0].shape[2] == 1)
        assert not call.startswith("_linalg")
        assert all(x.dtype != torch.float64 for x in tensors), call


def test_only_cuda_is_sent_to_without_waiting():
    x = SimpleNamespace(to=lambda device, non_blocking: non_blocking)
    assert [ops.send(x, torch.device(kind)) for kind in ("cuda", "mps")] == [True, False]


def test_a_gpu_matches_in_float32_and_solves_within_the_workspace():
    calls = Calls.of(HOSVD(wiener=False), (1, 1, 160, 160))
    assert all(x.dtype != torch.float64 for _, tensors in calls for x in tensors)
    batches = [len(tensors[0]) for call, tensors in calls if call == "_linalg_eigh"]
    assert max(batches) * devices.MATRIX_WORKSPACE == devices.SOLVER_WORKSPACE


def test_eigh_in_parts_is_the_same(monkeypatch):
    x = torch.randn(3, 7, 4, 4)
    expected = ops.eigh(x @ x.mT)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    monkeypatch.setattr(devices, "SOLVER_WORKSPACE", 5 * devices.MATRIX_WORKSPACE)
    torch.testing.assert_close(ops.eigh(x @ x.mT), tuple(expected))


def test_float32_distances_resolve_noise_on_a_huge_range():
    ground = 2e4 * torch.randint(2, (1, 50, 3, 1))
    patches = (ground + torch.randn(1, 50, 3, 49)).flatten(2)
    expected = matching._distances(patches[:, :10].double(), patches[:, 10:].double(), 3)
    actual = matching._distances(patches[:, :10], patches[:, 10:], 3)
    assert (expected < 20).sum() > 20
    torch.testing.assert_close(actual, expected, rtol=1e-3, atol=0)


@pytest.fixture
def settings():
    """Those of a user who has turned TF32 on."""
    matmul = torch.backends.cuda.matmul
    before, matmul.fp32_precision = matmul.fp32_precision, "tf32"
    yield matmul
    matmul.fp32_precision = before


def test_tf32_is_off_until_the_last_thread_is_done(settings):
    x = SimpleNamespace(is_cuda=True, device=torch.device("cpu"))
    entered, leave = threading.Event(), threading.Event()

    def other():
        with ops.full_precision(x):
            entered.set()
            leave.wait()

    thread = threading.Thread(target=other, daemon=True)
    with ops.full_precision(x):
        thread.start()
        entered.wait()
    between = settings.fp32_precision
    leave.set()
    thread.join()
    assert (between, settings.fp32_precision) == ("ieee", "tf32")


@pytest.mark.parametrize("level", range(3))
def test_tf32_settings_still_follow_their_parents_after_a_call(level):
    x, backends = SimpleNamespace(is_cuda=True, device=torch.device("cpu")), torch.backends
    owners = [backends, backends.cudnn, backends.cuda.matmul, backends.cudnn.conv]

    def precisions():
        return [owner.fp32_precision for owner in owners]

    original = precisions()
    owners[level].fp32_precision = "tf32"
    try:
        before = precisions()
        with ops.full_precision(x):
            assert precisions() == ["ieee"] * 4
        assert precisions() == before
    finally:
        owners[level].fp32_precision = "none"
    assert precisions() == original


def test_rocm_takes_plain_torch_without_a_warning(monkeypatch, capsys, recwarn):
    x = SimpleNamespace(is_cpu=False, is_cuda=True, is_mps=False, device=torch.device("cuda", 0))
    monkeypatch.setattr(torch.version, "hip", "7.0")
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setitem(sys.modules, "cuda.bindings", None)
    assert backends.fastest(x) == "eigh"
    with pytest.raises(RuntimeError, match="built for ROCm"):
        backends.choose(x, "cuda")

    gpu = SimpleNamespace(name="Radeon", total_memory=2**34)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda index: gpu)
    monkeypatch.setattr(doctor, "_automatic", lambda device, size: [f"timed {device}"])
    monkeypatch.setattr(doctor, "_opencl", lambda size: [])
    assert main(["doctor"]) == 0
    report = "".join(capsys.readouterr())
    assert "Radeon, 16.0 GB, ROCm 7.0\n  timed cuda:0" in report
    assert not [warning for warning in recwarn if "kernels" in str(warning.message)]


def test_every_product_on_a_gpu_runs_without_tf32(settings, monkeypatch):
    modes, product = set(), ops.decomposition.product

    def watched(a, b):
        modes.add(settings.fp32_precision)
        return product(a, b)

    for module in (matching, ops.decomposition):
        monkeypatch.setattr(module, "product", watched)
    Calls.of(HOSVD(wiener=False, color="pca"), (1, 2, 12, 12))
    assert modes == {"ieee"}


def test_tiles_halve_when_mps_runs_out_of_memory_but_not_for_other_errors():
    def sizes(message):
        def job(tile):
            if tile.groups > 4:
                raise RuntimeError(message)
            return tile.groups

        return [n for _, n in tiling.in_turn(job, [tiling.Tile.of_cells(photo(1, 4), 1)])]

    assert sum(sizes("MPS backend out of memory (MPS allocated: 9.00 GB)")) == 16
    with pytest.raises(RuntimeError, match="other"):
        sizes("other")


def test_pca_tables_stay_within_the_budget_of_a_gpu(monkeypatch):
    noisy, denoiser = add_noise(photo(2, 40)), HierarchicalPCA(3, leaf_size=4)
    expected = denoiser(noisy, 0.1)
    monkeypatch.setattr(tiling, "budget", lambda x: 400_000)
    assert psnr(denoiser(noisy, 0.1), expected) > 80
    calls = Calls.of(denoiser, (1, 1, 40, 40))
    assert not any(call == "_linalg_eigh" for call, _ in calls)


def test_auto_falls_back_from_a_gpu_that_does_not_work(monkeypatch):
    def broken(*_, **__):
        raise RuntimeError("CUDA error: no kernel image is available\nFor debugging consider")

    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch, "ones", broken)
    with pytest.warns(UserWarning, match="cuda:0 does not work.*no kernel image is available"):
        assert ranks.choose_device("auto") == torch.device("cpu")


def test_blind_results_do_not_follow_torchs_default_device_or_dtype():
    noisy, cheap = add_noise(photo(3, 64)), HOSVD(stride=8, wiener=False)
    stated = NoiseModel("correlated", (0.01 * torch.eye(3)).tolist(), spectrum=[[1.0] * 8] * 8)

    def results():
        model._cached.cache_clear()
        files.shipped.cache_clear()
        models = None, torch_hosvd.estimate_noise(noisy[0]), stated
        found = [torch_hosvd.denoise(noisy, noise=noise, preset="fast") for noise in models]
        return found + [method(noisy) for method in (cheap, Anscombe(cheap), Whitened(cheap))]

    expected = results()
    try:
        for dtype in (torch.float64, torch.float16):
            torch.set_default_dtype(dtype)
            with torch.device("meta"):
                actual = results()
            torch.testing.assert_close(actual, expected, rtol=0, atol=1e-6)
    finally:
        torch.set_default_dtype(torch.float32)
        model._cached.cache_clear()
