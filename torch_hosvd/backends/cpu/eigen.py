"""Eigenvectors of small symmetric matrices, one matrix in each lane.

Householder reflections make the matrix tridiagonal, and QR sweeps make that diagonal. The shift is
explicit: the usual implicit one stalls in a lane whose matrix has split in the middle.
"""

import numpy as np
import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.backends.cpu.compiler import device_function, inlined, kernel
from torch_hosvd.backends.cpu.simd import (
    LANES,
    Vector,
    absolute,
    any_lane,
    buffer,
    load,
    maximum,
    minimum,
    splat,
    sqrt,
    store,
    where,
)

# An off-diagonal entry counts as zero below this fraction of its smaller diagonal neighbour.
TOLERANCE = 1e-3


def eigh_factor(
    unfolding: Tensor, mask: Tensor | None = None, tolerance: float = TOLERANCE
) -> Tensor:
    """The twin of :func:`torch_hosvd.ops.eigh_factor`, in float32 and without a gradient."""
    matrices = ops.unit_gram(unfolding.detach()).float()
    size = matrices.shape[-1]
    flat = matrices.reshape(-1, size * size).numpy()
    counts = torch.full((len(flat),), size) if mask is None else mask.reshape(-1, size).sum(1)
    out = np.empty_like(flat)
    scratch = buffer(size * size), buffer(size * size), workspace(size), buffer(1)
    _eigh(flat, counts.numpy(), size, np.float32(tolerance), out, *scratch)
    return torch.from_numpy(out).view(matrices.shape).mT.to(unfolding.dtype)


def workspace(size: int) -> np.ndarray:
    """The scratch memory of :func:`eigenvectors`."""
    return buffer(size * size + 4 * size)


@kernel
def _eigh(
    matrices: np.ndarray,
    counts: np.ndarray,
    n: int,
    tolerance: float,
    out: np.ndarray,
    a: np.ndarray,
    basis: np.ndarray,
    work: np.ndarray,
    count: np.ndarray,
) -> None:
    for first in range(0, len(matrices), LANES):
        for lane in range(LANES):
            source = min(first + lane, len(matrices) - 1)
            count[lane] = counts[source]
            for i in range(n * n):
                a[i * LANES + lane] = matrices[source, i]
        eigenvectors(a, n, load(count, 0), tolerance, np.bool_(True), basis, work)
        for lane in range(min(LANES, len(matrices) - first)):
            for i in range(n * n):
                out[first + lane, i] = basis[i * LANES + lane]


@device_function
def eigenvectors(
    a: np.ndarray,
    n: int,
    count: Vector,
    tolerance: float,
    ordered: bool,
    basis: np.ndarray,
    work: np.ndarray,
) -> None:
    """Write the eigenvectors of the Gram matrix ``a`` into the rows of ``basis``.

    ``a`` is read from its lower triangle, and destroyed. Its rows from ``count`` on are padding, and
    mix with no others. If ``ordered``, rows go by falling eigenvalue, the padding last.
    """
    d, e, beta = work[: n * LANES], work[n * LANES :], work[2 * n * LANES :]
    temporary, unordered = work[3 * n * LANES :], work[4 * n * LANES :]
    rows = unordered if ordered else basis
    trace = splat(1e-18)
    for i in range(n):
        trace += load(a, i * n + i)
    scale = 1 / trace
    for i in range(n):
        for j in range(i):
            value = load(a, i * n + j) * scale
            store(a, i * n + j, value)
            store(a, j * n + i, value)
        store(a, i * n + i, where(count > i, load(a, i * n + i) * scale, -1))
    _tridiagonalise(a, n, d, e, beta, temporary)
    _accumulate(a, n, beta, temporary, rows)
    _diagonalise(d, e, n, tolerance, rows)
    if ordered:
        _order(d, n, rows, temporary, basis)


@inlined
def _times_reflector(m: np.ndarray, a: np.ndarray, n: int, k: int, out: np.ndarray) -> None:
    """``out = M v`` on the block after ``k``, where ``v`` is the rest of row ``k`` of ``a``."""
    for i0 in range(k + 1, n, 4):
        i1, i2, i3 = min(i0 + 1, n - 1), min(i0 + 2, n - 1), min(i0 + 3, n - 1)
        s0 = s1 = s2 = s3 = splat(0)
        for j in range(k + 1, n):
            v = load(a, k * n + j)
            s0, s1 = s0 + load(m, i0 * n + j) * v, s1 + load(m, i1 * n + j) * v
            s2, s3 = s2 + load(m, i2 * n + j) * v, s3 + load(m, i3 * n + j) * v
        store(out, i0, s0)
        store(out, i1, s1)
        store(out, i2, s2)
        store(out, i3, s3)


@device_function
def _tridiagonalise(
    a: np.ndarray, n: int, d: np.ndarray, e: np.ndarray, beta: np.ndarray, w: np.ndarray
) -> None:
    """Find the diagonal ``d`` and off-diagonal ``e``; row ``k`` keeps ``v`` of ``I − βₖ v vᵀ``."""
    for k in range(n - 1):
        head = load(a, k * n + k + 1)
        square = splat(0)
        for j in range(k + 1, n):
            square += load(a, k * n + j) * load(a, k * n + j)
        norm = where(head < 0, 0 - sqrt(square), sqrt(square))
        b = where(square > 1e-24, 1 / (square + head * norm), 0)
        store(e, k, where(square > 1e-24, 0 - norm, 0))
        store(beta, k, b)
        store(a, k * n + k + 1, head + norm)
        _times_reflector(a, a, n, k, w)
        projection = splat(0)
        for j in range(k + 1, n):
            projection += load(w, j) * load(a, k * n + j)
        projection = projection * b * 0.5
        for j in range(k + 1, n):
            store(w, j, (load(w, j) - projection * load(a, k * n + j)) * b)
        for i in range(k + 1, n):
            v_i, w_i = load(a, k * n + i), load(w, i)
            for j in range(k + 1, n):
                store(
                    a, i * n + j, load(a, i * n + j) - v_i * load(w, j) - w_i * load(a, k * n + j)
                )
    for k in range(n):
        store(d, k, load(a, k * n + k))


@device_function
def _accumulate(a: np.ndarray, n: int, beta: np.ndarray, w: np.ndarray, rows: np.ndarray) -> None:
    """Multiply the reflectors together, last first, so that each touches only its own block."""
    for i in range(n * n):
        store(rows, i, splat(0))
    for i in range(n):
        store(rows, i * n + i, splat(1))
    for k in range(n - 2, -1, -1):
        _times_reflector(rows, a, n, k, w)
        for i in range(k + 1, n):
            w_i = load(w, i) * load(beta, k)
            for j in range(k + 1, n):
                store(rows, i * n + j, load(rows, i * n + j) - w_i * load(a, k * n + j))


@device_function
def _diagonalise(d: np.ndarray, e: np.ndarray, n: int, tolerance: float, rows: np.ndarray) -> None:
    last = n - 1
    # A few sweeps per eigenvalue suffice; the limit ensures an end. The matrix has a trace of 1, so the
    # absolute thresholds here only keep rounding errors and underflow out of the divisions.
    for _ in range(8 * n):
        # Each lane takes its shift from its last unconverged 2×2 block, regardless of the others.
        top, bottom, between = load(d, last), load(d, last), splat(0)
        for i in range(last):
            d0, d1, off = load(d, i), load(d, i + 1), load(e, i)
            unconverged = absolute(off) > minimum(absolute(d0), absolute(d1)) * tolerance + 1e-9
            store(e, i, where(unconverged, off, 0))
            top, bottom = where(unconverged, d0, top), where(unconverged, d1, bottom)
            between = where(unconverged, off, between)
        while last > 0 and not any_lane(absolute(load(e, last - 1)) > 0):
            last -= 1
        if last == 0:
            return
        half = (top - bottom) * 0.5
        root = maximum(sqrt(half * half + between * between), 1e-18)
        wilkinson = bottom - between * between / where(half < 0, half - root, half + root)
        _sweep(d, e, n, last, wilkinson, rows)


@inlined
def _sweep(
    d: np.ndarray, e: np.ndarray, n: int, last: int, shift: Vector, rows: np.ndarray
) -> None:
    """One step ``T − μI = QR``, ``T ← RQ + μI`` on entries 0 to ``last``, by Givens rotations."""
    pivot, c, s = load(d, 0) - shift, splat(1), splat(0)
    for i in range(last):
        off, below = load(e, i), load(d, i + 1) - shift
        square = pivot * pivot + off * off
        length = sqrt(square)
        if i > 0:
            store(e, i - 1, s * length)
        beside, kept = c * off, c * pivot
        inverse = 1 / length
        c, s = where(square > 1e-30, pivot * inverse, 1), where(square > 1e-30, off * inverse, 0)
        pivot = c * below - s * beside
        store(d, i, kept + s * (c * beside + s * below) + shift)
        for j in range(i * n, i * n + n):
            x, y = load(rows, j), load(rows, j + n)
            store(rows, j, c * x + s * y)
            store(rows, j + n, c * y - s * x)
    store(e, last - 1, s * pivot)
    store(d, last, c * pivot + shift)


@device_function
def _order(d: np.ndarray, n: int, rows: np.ndarray, ranks: np.ndarray, out: np.ndarray) -> None:
    """Sort ``rows`` by falling ``d``. A rank counts other entries, so even with NaN it is below ``n``."""
    for i in range(n):
        value, rank = load(d, i), splat(0)
        for j in range(i):
            rank += where(load(d, j) < value, 0, 1)
        for j in range(i + 1, n):
            rank += where(load(d, j) > value, 1, 0)
        store(ranks, i, rank)
    width = np.uint64(n * LANES)
    for i in range(n):
        for lane in range(LANES):
            source = np.uint64(i * n * LANES + lane)
            target = np.uint64(int(ranks[i * LANES + lane]) * n * LANES + lane)
            for j in range(np.uint64(0), width, np.uint64(LANES)):
                out[target + j] = rows[source + j]
