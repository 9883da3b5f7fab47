"""The host's side of CUDA, against a stand-in for the driver, and the choice that ``auto`` makes."""

import ctypes
import re
import warnings
from types import SimpleNamespace

import pytest
import torch

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD, backends
from torch_hosvd.backends.gpu import filtering, matching, trial

INDEX, STREAM = 1, 0x5EA0


class Driver:
    """Records calls, and holds them to the rules in the driver API's manual.

    Launches are decoded from their raw bytes, and handed to ``run``.
    """

    def __init__(self, real):
        self.real, self.calls, self.failing = real, [], {}
        self.contexts, self.kernels, self.allowed, self.arrays = [], {}, {}, {}
        self.run = lambda *launch: None

    def __getattr__(self, name):
        if not name.startswith("cu"):
            return getattr(self.real, name)

        def call(*arguments):
            assert self.calls or name == "cuInit"
            self.calls.append(name)
            if not torch.cuda.is_available():
                # The bindings convert their arguments, and only then miss the driver's library.
                with pytest.raises(Exception, match=r"(?i)libcuda|nvcuda|driver|not found"):
                    getattr(self.real, name)(*arguments)
            if name in self.failing:
                return self.failing[name], None
            return self.real.CUresult.CUDA_SUCCESS, *getattr(type(self), f"_{name}")(
                self, *arguments
            )

        call.__name__ = name
        return call

    def _cuInit(self, flags):
        assert flags == 0
        return ()

    def _cuDeviceGet(self, ordinal):
        return [self.real.CUdevice(ordinal)]

    def _cuDeviceGetAttribute(self, attribute, device):
        assert attribute.name.endswith("MAX_SHARED_MEMORY_PER_BLOCK_OPTIN")
        return [64 << 10]

    def _cuDevicePrimaryCtxRetain(self, device):
        return [self.real.CUcontext(100 + int(device))]

    def _cuCtxPushCurrent(self, context):
        self.contexts.append(int(context))
        return ()

    def _cuCtxPopCurrent(self):
        return [self.real.CUcontext(self.contexts.pop())]

    def _cuModuleLoadData(self, image):
        assert self.contexts == [100 + INDEX]
        assert image.startswith(b"\x7fELF")
        self.image = image
        return [self.real.CUmodule(len(self.kernels))]

    def _cuModuleGetFunction(self, module, name):
        assert b"\0" + name + b"\0" in self.image  # not mangled
        return [self.real.CUfunction(int(module))]

    def _cuFuncSetAttribute(self, function, attribute, value):
        assert attribute.name.endswith("MAX_DYNAMIC_SHARED_SIZE_BYTES")
        assert value <= 64 << 10
        self.allowed[int(function)] = value
        return ()

    def _cuLaunchKernel(self, function, *rest):
        blocks, *flat, shared, stream, pointers, extra = rest
        kernel = self.kernels[int(function)]
        assert self.contexts == [100 + INDEX]
        assert (flat, int(stream), extra) == ([1, 1, kernel.threads, 1, 1], STREAM, 0)
        assert 0 < blocks < 2**31
        assert kernel.shared_bytes == shared <= self.allowed.get(int(function), 48 << 10)
        arguments = []
        for i, (_, access, dtype) in enumerate(kernel.parameters):
            number = ctypes.c_float if dtype == torch.float32 else ctypes.c_int32
            address = ctypes.c_uint64.from_address(pointers + 8 * i).value
            value = (ctypes.c_uint64 if access else number).from_address(address).value
            arguments.append((self.arrays[value] if value else None) if access else value)
        self.run(kernel, blocks, arguments)
        return ()


@pytest.fixture
def driver(cuda, monkeypatch):
    """The driver of a T4, whose memory is the CPU's."""
    stand_in, build = Driver(cuda.driver), cuda.build

    def recorded_build(kernel, architecture):
        assert architecture == 75
        stand_in.kernels[len(stand_in.kernels) + 1] = kernel
        return build(kernel, architecture)

    def address(device, array):
        stand_in.arrays[array.data_ptr()] = array
        return array.data_ptr()

    gpus = {INDEX: SimpleNamespace(name="T4", major=7, minor=5, cuda_stream=STREAM)}
    monkeypatch.setattr(torch.cuda, "get_device_properties", gpus.get)
    monkeypatch.setattr(torch.cuda, "current_stream", gpus.get)
    monkeypatch.setattr(cuda, "driver", stand_in)
    monkeypatch.setattr(cuda, "build", recorded_build)
    monkeypatch.setattr(cuda.CudaDevice, "_address", address)
    return stand_in


def finish(device):
    filtering._finish(device, torch.zeros(1, 2, 8, 8, dtype=torch.int64), torch.ones(2, 2))


def test_a_kernel_is_loaded_once_and_launched_in_torchs_context(cuda, driver):
    device = cuda.CudaDevice(INDEX)
    driver.calls[1:] = []
    finish(device)
    finish(device)
    loading = ["cuModuleLoadData", "cuModuleGetFunction", "cuFuncSetAttribute"]
    push, launch = ["cuCtxPushCurrent"], ["cuLaunchKernel", "cuCtxPopCurrent"]
    assert driver.calls[1:] == push + loading + launch + push + launch


def test_the_whole_back_end_agrees_with_the_cpu(cuda, driver, opencl, monkeypatch):
    """OpenCL runs what the stand-in decodes, and the refiners run in half precision."""
    clean = photo(3, 56)
    noisy = add_noise(clean)
    expected = LearnedHOSVD()(noisy, 0.1)
    driver.run = opencl.device().launch
    backend = cuda.CudaBackend(device=cuda.CudaDevice(INDEX))
    assert backend.network_dtype(noisy) == torch.float16
    monkeypatch.setattr(backends, "choose", lambda *_, **__: backend)
    assert abs(psnr(LearnedHOSVD()(noisy, 0.1), clean) - psnr(expected, clean)) < 0.03
    assert driver.calls.count("cuLaunchKernel") == 6
    for kernel in list(
        driver.kernels.values()
    ):  # on sm_75, parameters follow 352 bytes of constants
        (constants,) = re.findall(r"(\d+) bytes cmem\[0\]", cuda.build(kernel, 75).log)
        assert int(constants) - 352 == sum(8 if own.access else 4 for own in kernel.parameters)
    assert trial.compare(backend, noisy.device, 48).agrees


@pytest.mark.parametrize(
    ("call", "status", "kind"),
    [
        ("cuModuleLoadData", "CUDA_ERROR_OUT_OF_MEMORY", torch.OutOfMemoryError),
        ("cuLaunchKernel", "CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES", RuntimeError),
    ],
)
def test_a_failure_is_named_and_leaves_the_context_as_it_was(call, status, kind, cuda, driver):
    driver.failing[call] = getattr(driver.CUresult, status)
    with pytest.raises(kind, match=f"{call} failed with {status}.*{backends.SWITCH}=0"):
        finish(cuda.CudaDevice(INDEX))
    assert driver.contexts == []


def test_errors_name_their_cure(cuda):
    with pytest.raises(RuntimeError, match=r"sm_20. Install a torch that knows this GPU"):
        cuda.build(matching.grid_kernel(2, 1, 2), 20)
    with pytest.raises(ValueError, match=r"is on cpu\. Move the denoiser"):
        cuda.CudaDevice._address(SimpleNamespace(index=0), torch.ones(1))
    with pytest.raises(ValueError, match=r"real CUDA tensors, but the input is on cpu\. Move it"):
        HOSVD(backend="cuda")(photo(), 0.1)


def test_what_the_filter_cannot_take_still_gets_its_matches(cuda, benchmark):
    crowded = benchmark.count(HOSVD(backend="cuda", wiener=False), (1, 12, 24, 24), 0.1)
    assert [kernel.name for kernel, _ in crowded.kernels] == ["match"]


@pytest.fixture
def on_gpu(monkeypatch):
    monkeypatch.setattr(trial, "trusts_cuda", trial.functools.cache(trial.trusts_cuda.__wrapped__))
    return SimpleNamespace(
        is_cpu=False, is_cuda=True, is_mps=False, device=torch.device("cuda", INDEX)
    )


@pytest.mark.parametrize(
    ("outcome", "reason"),
    [
        (trial.Verdict({"filter": 1e-4}, 1, 2), None),
        (trial.Verdict({"filter": 0.5}, 1, 2), "DISAGREE"),
        (trial.Verdict({"filter": float("nan")}, 1, 2), "DISAGREE"),
        (trial.Verdict({"filter": 1e-4}, 3, 2), "3000.0 ms against its 2000.0"),
        (ImportError("no bindings"), "no bindings"),
    ],
)
def test_auto_takes_the_kernels_only_if_right_and_faster(outcome, reason, on_gpu, monkeypatch):
    def verdict(index):
        assert index == INDEX
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    monkeypatch.setattr(trial, "of_cuda", verdict)
    with warnings.catch_warnings(record=True, action="always") as caught:
        assert {backends.fastest(on_gpu) for _ in range(2)} == {"eigh" if reason else "cuda"}
    assert [reason in str(warning.message) for warning in caught] == [True] * bool(reason)


def test_the_switch_turns_off_the_kernels_and_their_check(on_gpu, monkeypatch):
    monkeypatch.setenv(backends.SWITCH, "0")
    monkeypatch.setattr(trial, "of_cuda", pytest.fail)
    assert backends.fastest(on_gpu) == "eigh"
