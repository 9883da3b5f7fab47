"""What torch does differently on CUDA and on Apple's MPS, behind functions that are safe anywhere."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

# cuSOLVER takes a workspace for each matrix of a batch, however small. These are the bytes allowed
# for one matrix in float32, and for one call.
MATRIX_WORKSPACE, SOLVER_WORKSPACE = 1 << 19, 512 << 20


def send(x: Tensor, device: torch.device) -> Tensor:
    """Copy to a device, without waiting where that is safe. MPS could read ``x`` after it is freed."""
    return x.to(device, non_blocking=device.type == "cuda")


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``. On CUDA, torch gives batched outer products to Triton, which needs a C compiler."""
    return a * b if a.shape[-1] == 1 else a @ b


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """``torch.linalg.eigh``: on CUDA within ``SOLVER_WORKSPACE``, and for MPS on the CPU.

    Entries that are not finite count as zeros, since one of them would fail the whole batch.
    """
    matrices = matrices.nan_to_num(0, 0, 0)
    if matrices.is_mps:
        values, vectors = torch.linalg.eigh(matrices.cpu())
        return values.to(matrices.device), vectors.to(matrices.device)
    chunk = SOLVER_WORKSPACE // (MATRIX_WORKSPACE * matrices.element_size() // 4)
    if not matrices.is_cuda or matrices.shape[:-2].numel() <= chunk:
        return torch.linalg.eigh(matrices)
    parts = map(torch.linalg.eigh, matrices.flatten(0, -3).split(chunk))
    values, vectors = map(torch.cat, zip(*parts, strict=True))
    return values.view(matrices.shape[:-1]), vectors.view(matrices.shape)


def for_solver(x: Tensor) -> Tensor:
    """Move ``x`` from MPS to the CPU, since not every release of torch has ``torch.linalg`` there."""
    return x.cpu() if x.is_mps else x


def is_out_of_memory(error: BaseException) -> bool:
    """Whether a device ran out of memory. MPS says so by a plain ``RuntimeError``."""
    return isinstance(error, torch.OutOfMemoryError) or "MPS backend out of memory" in str(error)


@contextmanager
def full_precision(x: Tensor) -> Iterator[None]:
    """Turn off autocast on the device of ``x``, and TF32, which keeps 10 bits of a product's factors."""
    if torch.compiler.is_exporting() and not torch.is_autocast_enabled(x.device.type):
        yield  # the context would become a subgraph
        return
    with torch.autocast(x.device.type, enabled=False), _NO_TF32 if x.is_cuda else nullcontext():
        yield


class _NoTf32:
    """The settings belong to the whole process, so the last thread to leave puts them back.

    One that is inherited reads as its parent's value, and writing that back would cut it off from the
    parent. So they are changed from the top down, and those that follow by themselves are left alone.
    """

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._changed: list[tuple[Any, str]] = []

    def __enter__(self) -> None:
        backends: Any = torch.backends
        with self._lock:
            self._users += 1
            # The setting of backends.cudnn is the parent of all those for CUDA.
            for owner in (backends, backends.cudnn, backends.cuda.matmul, backends.cudnn.conv):
                if owner.fp32_precision != "ieee":
                    self._changed.append((owner, owner.fp32_precision))
                    owner.fp32_precision = "ieee"

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            while self._changed and not self._users:
                owner, precision = self._changed.pop()
                owner.fp32_precision = precision


_NO_TF32 = _NoTf32()


def precise(x: Tensor) -> Tensor:
    """In float64 on the CPU, so that the thread count, which orders a sum, has no effect."""
    return x.double() if x.is_cpu and not x.requires_grad else x


def widest_dtype(x: Tensor) -> torch.dtype:
    """float64, unless ``x`` is on MPS or is being exported, for a runtime that may lack it too."""
    return x.dtype if x.is_mps or torch.compiler.is_exporting() else torch.float64
