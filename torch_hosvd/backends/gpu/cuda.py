"""The kernels on NVIDIA's GPUs: compiled by NVRTC, and launched on torch's own stream."""

import ctypes
import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_hosvd.backends.gpu import GpuBackend
from torch_hosvd.backends.gpu.program import Argument, Kernel

try:
    from cuda.bindings import driver, nvrtc
except ImportError as error:
    raise ImportError(
        'backend="cuda" needs cuda-bindings, which torch brings along only on Linux. Install '
        'the one whose major version is that of torch.version.cuda, or use backend="eigh".'
    ) from error


class CudaBackend(GpuBackend):
    """``backend="cuda"``. The refiners stay with cuDNN, on the tensor cores."""

    memory_format = torch.channels_last

    def network_dtype(self, x: Tensor) -> torch.dtype:
        assert isinstance(self.device, CudaDevice)
        exact = self.needs_gradient or os.environ.get("TORCH_HOSVD_BFLOAT16") == "0"
        if exact or self.device.architecture < 70:
            return x.dtype
        return torch.float16 if self.device.architecture < 80 else torch.bfloat16


class Binary(NamedTuple):
    """A compiled kernel, and the compiler's report of its registers and spills."""

    cubin: bytes
    log: str


class CudaDevice:
    """One GPU, with the kernels that were loaded into the context that torch uses there."""

    def __init__(self, index: int) -> None:
        properties = torch.cuda.get_device_properties(index)
        self.index, self.name = index, properties.name
        self.architecture = 10 * properties.major + properties.minor
        _call(driver.cuInit, 0)
        handle = _call(driver.cuDeviceGet, index)
        attribute = driver.CUdevice_attribute.CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN
        self.shared_bytes = _call(driver.cuDeviceGetAttribute, attribute, handle)
        self._context = _call(driver.cuDevicePrimaryCtxRetain, handle)
        self._loaded: dict[Kernel, Any] = {}
        self._lock = threading.Lock()

    def launch(self, kernel: Kernel, blocks: int, arguments: list[Argument]) -> None:
        values = [
            self._value(value, access, dtype)
            for (_, access, dtype), value in zip(kernel.parameters, arguments, strict=True)
        ]
        # The driver copies the values before it returns. Arrays that are freed after that go back
        # to torch's allocator, which gives them only to later work on the same stream.
        pointers = (ctypes.c_void_p * len(values))(*map(ctypes.addressof, values))
        # The bindings can be set to read 0 as another stream than the default one that torch means.
        handle = torch.cuda.current_stream(self.index).cuda_stream or driver.CU_STREAM_LEGACY
        stream = driver.CUstream(handle)
        shape = blocks, 1, 1, kernel.threads, 1, 1, kernel.shared_bytes
        with self._current():
            function = self._function(kernel)
            _call(driver.cuLaunchKernel, function, *shape, stream, ctypes.addressof(pointers), 0)

    def _value(self, value: Any, access: str, dtype: torch.dtype) -> Any:
        if not access:
            return ctypes.c_float(value) if dtype.is_floating_point else ctypes.c_int(value)
        return ctypes.c_void_p(None if value is None else self._address(value))

    def _address(self, array: Tensor) -> int:
        if array.device != torch.device("cuda", self.index):
            raise ValueError(
                f"The images are on cuda:{self.index}, but a tensor that goes with them is on "
                f"{array.device}. Move the denoiser and all its inputs to one device."
            )
        return array.data_ptr()

    @contextmanager
    def _current(self) -> Iterator[None]:
        """This thread may have no context yet, or that of another GPU."""
        _call(driver.cuCtxPushCurrent, self._context)
        try:
            yield
        finally:
            _call(driver.cuCtxPopCurrent)

    def _function(self, kernel: Kernel) -> Any:
        with self._lock:
            if kernel not in self._loaded:
                module = _call(driver.cuModuleLoadData, build(kernel, self.architecture).cubin)
                function = _call(driver.cuModuleGetFunction, module, kernel.name.encode())
                attribute = (
                    driver.CUfunction_attribute.CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES
                )
                _call(driver.cuFuncSetAttribute, function, attribute, kernel.shared_bytes)
                self._loaded[kernel] = function
            return self._loaded[kernel]


@functools.cache
def device(index: int) -> CudaDevice:
    """The GPU that torch gives that index."""
    return CudaDevice(index)


@functools.cache
def build(kernel: Kernel, architecture: int) -> Binary:
    """Compile for an architecture such as 75. This needs no GPU, no driver and no toolkit."""
    name = f"{kernel.name}.cu".encode()
    program = _call(nvrtc.nvrtcCreateProgram, kernel.source().encode(), name, 0, [], [])
    try:
        options = [f"--gpu-architecture=sm_{architecture}".encode(), b"--ptxas-options=-v"]
        (status,) = nvrtc.nvrtcCompileProgram(program, len(options), options)
        text = bytearray(_call(nvrtc.nvrtcGetProgramLogSize, program))
        _call(nvrtc.nvrtcGetProgramLog, program, text)
        log = text.rstrip(b"\0").decode(errors="replace")
        if status:
            raise RuntimeError(
                f"NVRTC could not compile the kernel {kernel.name} for sm_{architecture}. Install a "
                f'torch that knows this GPU, or use backend="eigh". It said: {log}'
            )
        cubin = bytearray(_call(nvrtc.nvrtcGetCUBINSize, program))
        _call(nvrtc.nvrtcGetCUBIN, program, cubin)
        return Binary(bytes(cubin), log)
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def _call(function: Any, *arguments: object) -> Any:
    """Call the driver or NVRTC, which return a status and then any result."""
    status, *results = function(*arguments)
    if status:
        kind = torch.OutOfMemoryError if status.name.endswith("OUT_OF_MEMORY") else RuntimeError
        raise kind(
            f"{function.__name__} failed with {status.name}. To do without the kernels, use "
            'backend="eigh" or set TORCH_HOSVD_GPU_KERNELS=0.'
        )
    return results[0] if results else None
