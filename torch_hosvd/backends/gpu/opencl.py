"""The kernels on any vendor's GPU, through pyopencl.

torch has no OpenCL tensors. So images and refiners stay on the CPU, and each launch copies its arrays.
"""

import functools
import os
import threading
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.backends.cpu import CpuBackend, FusedBackend
from torch_hosvd.backends.gpu import GpuBackend, filtering
from torch_hosvd.backends.gpu.program import Argument, Kernel
from torch_hosvd.backends.torch import TorchBackend

try:
    import pyopencl as cl
except ImportError as error:
    raise ImportError(
        'backend="opencl" needs pyopencl. Install the extra torch-hosvd[opencl], '
        'or use backend="auto".'
    ) from error


class OpenClBackend(GpuBackend, CpuBackend):
    """``backend="opencl"``. What the kernels cannot do goes to those of the CPU."""

    def fallback(self) -> TorchBackend:
        return FusedBackend(
            self.needs_gradient, self.basis_gradient, self.recompute, self.stack_axis
        )


class OpenClDevice:
    """One device, with its queue and the kernels that were built for it."""

    def __init__(self, device: Any) -> None:
        self.name = device.name.strip()
        self.shared_bytes = device.local_mem_size
        self._queue = cl.CommandQueue(cl.Context([device]))
        self._built: dict[Kernel, Any] = {}
        self._lock = threading.Lock()  # a kernel object holds its arguments
        self._process = os.getpid()

    def launch(self, kernel: Kernel, blocks: int, arguments: list[Argument]) -> None:
        if os.getpid() != self._process:  # it would wait for ever for the driver's threads
            raise RuntimeError(
                "OpenCL does not work in a process that was forked after its parent had used it. "
                'Start the process with the method "spawn", or use backend="fused".'
            )
        try:
            with self._lock:
                self._run(kernel, blocks, arguments)
        except cl.MemoryError as error:  # so that the tiler tries a smaller tile
            raise torch.OutOfMemoryError(f"{self.name} is out of memory: {error}") from error
        except cl.Error as error:
            raise RuntimeError(
                f"OpenCL could not run the kernel {kernel.name} on {self.name}. Choose another "
                f'device with PYOPENCL_CTX, or use backend="fused". ({error})'
            ) from error

    def _run(self, kernel: Kernel, blocks: int, arguments: list[Argument]) -> None:
        if kernel not in self._built:
            with warnings.catch_warnings(action="ignore", category=cl.CompilerWarning):
                program = cl.Program(self._queue.context, kernel.source()).build()
            self._built[kernel] = cl.Kernel(program, kernel.name)
        passed, results = list[Any](), []
        for (_, access, dtype), value in zip(kernel.parameters, arguments, strict=True):
            if not access:
                passed.append(
                    np.array(value, np.float32 if dtype.is_floating_point else np.int32)[()]
                )
            elif isinstance(value, Tensor) and value.numel():
                passed.append(self._buffer(value.numpy(), access))
                if access != "IN":
                    results.append((value.numpy(), passed[-1]))
            else:
                passed.append(None)
        function = self._built[kernel]
        function.set_args(*passed)
        sizes = (blocks * kernel.threads,), (kernel.threads,)
        cl.enqueue_nd_range_kernel(self._queue, function, *sizes)
        for array, buffer in results:
            cl.enqueue_copy(self._queue, array, buffer)

    def _buffer(self, array: np.ndarray, access: str) -> Any:
        flags = cl.mem_flags.READ_ONLY if access == "IN" else cl.mem_flags.READ_WRITE
        buffer = cl.Buffer(self._queue.context, flags, array.nbytes)
        if access != "OUT":
            cl.enqueue_copy(self._queue, buffer, array)
        return buffer


def devices() -> list[Any]:
    """The devices that can run the kernels, GPUs first. ``PYOPENCL_CTX`` narrows the choice."""
    try:
        if "PYOPENCL_CTX" in os.environ:
            installed = cl.choose_devices(interactive=False)
        else:
            installed = [each for platform in cl.get_platforms() for each in platform.get_devices()]
    except (cl.Error, RuntimeError):  # no driver, or no such device
        return []
    suitable = (
        device
        for device in installed
        if "cl_khr_int64_base_atomics" in device.extensions
        and device.max_work_group_size >= filtering.THREADS
    )
    return sorted(suitable, key=lambda device: not device.type & cl.device_type.GPU)


@functools.cache
def device() -> OpenClDevice:
    """The device that ``backend="opencl"`` runs on."""
    if suitable := devices():
        return OpenClDevice(suitable[0])
    wanted = os.environ.get("PYOPENCL_CTX")
    raise RuntimeError(
        f'backend="opencl" found no device with 64-bit atomics and groups of {filtering.THREADS} '
        + (f"threads under PYOPENCL_CTX={wanted}. Unset that" if wanted else "threads. ")
        + ("" if wanted else "Install your GPU's OpenCL driver")
        + ', or use backend="auto".'
    )
