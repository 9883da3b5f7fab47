"""The back ends that run a stage, and the one place that chooses between them.

Those with kernels are imported only when chosen, as they load numba, cuda.bindings or pyopencl.
"""

import os

from torch import Tensor, version
from torch._subclasses import FakeTensor

from torch_hosvd.backends.portable import PortableBackend
from torch_hosvd.backends.torch import SvdBackend, TorchBackend
from torch_hosvd.ops.checks import check_choice, is_real_cpu

__all__ = ["Backend", "choose"]

Backend = TorchBackend  # in annotations: any back end, since all of them extend this class
PLAIN = {"svd": SvdBackend, "eigh": TorchBackend, "portable": PortableBackend}
SWITCH = "TORCH_HOSVD_GPU_KERNELS"


def choose(
    x: Tensor,
    name: str = "auto",
    *,
    needs_gradient: bool = False,
    basis_gradient: bool = False,
    recompute: bool = True,
    stack_axis: str = "",
) -> Backend:
    """The back end of that name for the input ``x``; for ``"auto"``, the fastest that applies."""
    if name == "auto":
        # Gradients in float64, as for gradcheck, need more precision than the kernels' float32.
        exact = x.element_size() == 8 and (needs_gradient or basis_gradient)
        name = "eigh" if exact else fastest(x)
    flags = needs_gradient, basis_gradient, recompute and needs_gradient, stack_axis
    if name in PLAIN:
        return PLAIN[name](*flags)
    if not (_is_real_cuda(x) if name == "cuda" else is_real_cpu(x)):
        raise ValueError(
            f'backend="{name}" runs on real {"CUDA" if name == "cuda" else "CPU"} tensors, but the '
            f'input is on {x.device}. Move it, or use backend="auto".'
        )
    if name == "cuda":
        if version.hip:
            raise RuntimeError(
                'backend="cuda" needs an NVIDIA GPU, but this torch is built for ROCm. '
                'Use backend="auto", or backend="opencl" on CPU tensors.'
            )
        from torch_hosvd.backends.gpu import cuda

        return cuda.CudaBackend(*flags, device=cuda.device(x.device.index))
    if name == "opencl":
        from torch_hosvd.backends.gpu import opencl

        return opencl.OpenClBackend(*flags, device=opencl.device())
    from torch_hosvd.backends.cpu import FusedBackend

    return FusedBackend(*flags)


def fastest(x: Tensor) -> str:
    """The name that ``"auto"`` stands for on the device of ``x``."""
    switch = os.environ.get(SWITCH) or "1"
    check_choice(SWITCH, switch, ("0", "1", "opencl"))
    if is_real_cpu(x):
        return "opencl" if switch == "opencl" else "fused"
    if x.is_mps:  # its solvers would run on the CPU
        return "portable"
    if switch == "0" or version.hip or not _is_real_cuda(x):
        return "eigh"
    from torch_hosvd.backends.gpu import trial

    return "cuda" if trial.trusts_cuda(x.device.index) else "eigh"


def _is_real_cuda(x: Tensor) -> bool:
    return x.is_cuda and not isinstance(x, FakeTensor)
