import shutil
from importlib import import_module
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def opencl():
    """The module of the OpenCL back end, if it has a device."""
    pytest.importorskip("pyopencl", reason="needs the extra torch-hosvd[opencl]")
    module = import_module("torch_hosvd.backends.gpu.opencl")
    if not module.devices():
        pytest.skip("needs an OpenCL driver, such as Debian's pocl-opencl-icd")
    return module


@pytest.fixture(scope="session")
def cuda():
    """The module of the CUDA back end, if it can compile."""
    pytest.importorskip(
        "cuda.bindings", reason="needs cuda-bindings, as in torch's builds for CUDA"
    )
    module = import_module("torch_hosvd.backends.gpu.cuda")
    try:
        module.nvrtc.nvrtcVersion()
    except Exception as error:
        pytest.skip(f"needs NVRTC, as in torch's builds for CUDA: {error}")
    return module


@pytest.fixture(scope="session")
def benchmark():
    """``scripts/benchmarks/gpu.py``."""
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(Path(__file__).parents[3] / "scripts")
        return import_module("benchmarks.gpu")


@pytest.fixture(scope="session")
def oclgrind(benchmark):
    """The command that runs a program on a simulated device, with all checks."""
    pytest.importorskip("pyopencl", reason="needs the extra torch-hosvd[opencl]")
    if not shutil.which("oclgrind"):
        pytest.skip("needs Oclgrind, such as Debian's oclgrind")
    return [*benchmark.OCLGRIND, *benchmark.CHECKS]
