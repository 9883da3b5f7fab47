"""The twin of :func:`torch_hosvd.ops.learned.learned_shrinkage`."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.backends.cpu.compiler import device_function, inlined
from torch_hosvd.backends.cpu.simd import (
    LANES,
    Vector,
    buffer,
    clamp,
    exponent,
    load,
    mantissa,
    maximum,
    minimum,
    splat,
    store,
)
from torch_hosvd.ops.learned import LEAST_ENERGY, MOST_ENERGY, REACH, UNITS, RuleWeights

_HALF_LN2 = 0.5 * math.log(2)
# ½·ln on [1, 2], to within 6e-6.
_SERIES = tuple(
    np.polynomial.Chebyshev.interpolate(lambda m: 0.5 * np.log(m), 5, (1, 2))
    .convert(kind=np.polynomial.Polynomial)
    .coef.astype(np.float32)
)
# Offsets into the packed parameters of one kind of channel. Inputs are padded to four energies. BY_PLACE
# is followed by the ranks' embeddings, the ranks' weights, and each conditioning feature's embeddings.
OUTPUTS, OFFSETS, GREY = 16 * UNITS, 18 * UNITS, 18 * UNITS + 2
RANKS, BY_PLACE = 19 * UNITS + 2, 19 * UNITS + 3


def pack(weights: RuleWeights, rank_weights: Tensor) -> Tensor:
    """Flatten a rule's parameters, and the weights of a group's members, for :func:`learned`."""
    inputs, by_rank, by_place, grey, outputs, offsets, by_context = weights
    channel, lead = inputs[:, :, :-1], inputs[:, :, -1:]
    gap = channel.new_zeros(2, 4, 3 - channel.shape[2], UNITS)
    padded = torch.cat([channel, gap, torch.cat([0 * lead[:1], lead[1:]])], dim=2)
    ranks = rank_weights.expand(2, -1)
    count = ranks.new_full((2, 1), ranks.shape[1])
    layer = padded, outputs.mT, offsets, grey.expand(2, -1)
    parts = *layer, count, by_place, by_rank, ranks, by_context
    return torch.cat([part.flatten(1).float() for part in parts], dim=1).flatten()


class Cores(NamedTuple):
    """What a rule reads: one vector of groups."""

    noisy: np.ndarray
    pilot: np.ndarray  # the same memory as noisy, unless guided
    guided: bool
    shape: tuple  # (C, p·p, K)
    counts: np.ndarray  # each lane's K without padding
    conditioning: np.ndarray


class Work(NamedTuple):
    """The rule's tables for one channel. Logs come in fours: the last is the leading channel's."""

    along: np.ndarray  # the logs of each place's energies over the members
    across: np.ndarray  # of each rank's, over its patch
    overall: np.ndarray
    by_rank: np.ndarray  # what each rank adds to each unit
    by_place: np.ndarray  # what the current place adds
    lead: np.ndarray  # the log of each of the leading channel's energies


def workspace(area: int, size: int) -> Work:
    """The scratch memory of :func:`learned`."""
    return Work(*map(buffer, (4 * area, 4 * size, 4, UNITS * size, UNITS, area * size)))


@inlined
def log_rms(energy: Vector) -> Vector:
    """``½·ln`` of a clamped energy, from the float's exponent and a polynomial in its mantissa."""
    x = minimum(energy, MOST_ENERGY) + LEAST_ENERGY
    m, s = mantissa(x), _SERIES
    square = m * m
    series = (m * s[5] + s[4]) * square + (m * s[3] + s[2])
    return series * square + (m * s[1] + (exponent(x) * _HALF_LN2 + s[0]))


@device_function
def learned(parameters: np.ndarray, cores: Cores, work: Work) -> None:
    """Overwrite the core with its change. The padding must be zero."""
    core, pilot, guided, shape, counts, conditioning = cores
    channels, area, size = shape
    features = len(conditioning) // channels
    for c in range(channels):
        w = parameters[len(parameters) // 2 :] if c else parameters
        a, b = core[c * area * size * LANES :], pilot[c * area * size * LANES :]
        log_mean_energies(a, b, area, size, load(counts, 0), c == 0, work)
        rank_terms(w, shape, work)
        inputs = conditioning[c * features : (c + 1) * features]
        arguments = w, a, b, area, size, inputs, work
        if guided and c:
            _guided_other(*arguments)
        elif guided:
            _guided_leading(*arguments)
        elif c:
            _unguided_other(*arguments)
        else:
            _unguided_leading(*arguments)


@inlined
def weights_at(w: np.ndarray, area: int) -> int:
    """Where the ranks' weights start."""
    return BY_PLACE + (area + int(w[RANKS])) * UNITS


@inlined
def conditioning_at(w: np.ndarray, area: int) -> int:
    """Where the embeddings for the conditioning start."""
    return weights_at(w, area) + int(w[RANKS])


@device_function
def rank_terms(w: np.ndarray, shape: tuple, work: Work) -> None:
    """Fill ``work.by_rank``."""
    channels, area, size = shape
    for u in range(UNITS):
        grey = w[GREY + u] if channels == 1 else np.float32(0)
        shared = _weigh(work.overall, 0, w, 3, u) + grey
        for k in range(size):
            embedding = w[BY_PLACE + (area + k) * UNITS + u]
            store(work.by_rank, k * UNITS + u, _weigh(work.across, k, w, 2, u) + shared + embedding)


@inlined
def place_terms(w: np.ndarray, place: int, area: int, conditioning: np.ndarray, work: Work) -> None:
    """Fill ``work.by_place``."""
    start = conditioning_at(w, area) + place * UNITS
    for u in range(UNITS):
        total = _weigh(work.along, place, w, 1, u) + w[np.uint64(BY_PLACE + place * UNITS + u)]
        for n in range(len(conditioning) // LANES):
            total += load(conditioning, n) * w[np.uint64(start + n * area * UNITS + u)]
        store(work.by_place, u, total)


@inlined
def _weigh(logs: np.ndarray, index: int, w: np.ndarray, kind: int, u: int) -> Vector:
    total = splat(0)
    for e in range(4):
        total += load(logs, 4 * index + e) * w[np.uint64((4 * kind + e) * UNITS + u)]
    return total


@device_function
def log_mean_energies(
    a: np.ndarray, b: np.ndarray, area: int, size: int, count: Vector, leading: bool, work: Work
) -> None:
    """The logs of the energies' means over the members, over each patch, and overall."""
    along, across, overall = work.along, work.across, work.overall
    for k in range(size):
        means = energies(a, b, k, size, area, splat(1 / area))
        _store_logs(across, k, log_rms(means[0]), log_rms(means[1]), log_rms(means[2]), leading)
    g0 = g1 = g2 = splat(0)
    for place in range(area):
        means = energies(a, b, place * size, 1, size, 1 / count)
        l0, l1, l2 = log_rms(means[0]), log_rms(means[1]), log_rms(means[2])
        _store_logs(along, place, l0, l1, l2, leading)
        g0, g1, g2 = g0 + l0, g1 + l1, g2 + l2
    _store_logs(overall, 0, g0 / area, g1 / area, g2 / area, leading)


@inlined
def energies(a: np.ndarray, b: np.ndarray, start: int, step: int, n: int, scale: Vector) -> tuple:
    s0 = s1 = s2 = splat(0)
    for i in range(n):
        x, y = load(a, start + i * step), load(b, start + i * step)
        s0, s1, s2 = s0 + y * y, s1 + x * x, s2 + (x - y) * (x - y)
    return s0 * scale, s1 * scale, s2 * scale


@inlined
def _store_logs(out: np.ndarray, i: int, l0: Vector, l1: Vector, l2: Vector, leading: bool) -> None:
    store(out, 4 * i, l0)
    store(out, 4 * i + 1, l1)
    store(out, 4 * i + 2, l2)
    if leading:
        store(out, 4 * i + 3, l0)


def _layer(guided: bool, leading: bool) -> Any:
    """The loop over one channel's coefficients, compiled with only the inputs that it has."""

    @device_function
    def run(
        w: np.ndarray,
        a: np.ndarray,
        b: np.ndarray,
        area: int,
        size: int,
        conditioning: np.ndarray,
        work: Work,
    ) -> None:
        by_rank, by_place, lead = work.by_rank, work.by_place, work.lead
        for place in range(area):
            place_terms(w, place, area, conditioning, work)
            for k0 in range(0, size, 2):  # two at a time share each weight's load
                k1 = min(k0 + 1, size - 1)
                i0, i1 = place * size + k0, place * size + k1
                x0, x1 = inputs(a, b, lead, i0), inputs(a, b, lead, i1)
                g0 = g1 = splat(w[OFFSETS])
                h0 = h1 = splat(w[OFFSETS + 1] - np.float32(1))
                for u in range(UNITS):
                    u0 = unit(x0, w, u, load(by_place, u) + load(by_rank, k0 * UNITS + u))
                    u1 = unit(x1, w, u, load(by_place, u) + load(by_rank, k1 * UNITS + u))
                    g0, g1 = g0 + u0 * w[OUTPUTS + u], g1 + u1 * w[OUTPUTS + u]
                    if guided:
                        to_h = w[OUTPUTS + UNITS + u]
                        h0, h1 = h0 + u0 * to_h, h1 + u1 * to_h
                change0, change1 = change(a, b, i0, g0, h0), change(a, b, i1, g1, h1)
                store(a, i0, change0)
                store(a, i1, change1)

    @inlined
    def inputs(a: np.ndarray, b: np.ndarray, lead: np.ndarray, i: int) -> tuple:
        x, y = load(a, i), load(b, i)
        pilot_log = log_rms(y * y)
        if leading:
            store(lead, i, pilot_log)
        return pilot_log, log_rms(x * x), log_rms((x - y) * (x - y)), load(lead, i)

    @inlined
    def unit(x: tuple, w: np.ndarray, u: int, total: Vector) -> Vector:
        total += x[0] * w[u]
        if guided:
            total = total + x[1] * w[UNITS + u] + x[2] * w[2 * UNITS + u]
        if not leading:
            total += x[3] * w[3 * UNITS + u]
        return maximum(total, 0)

    @inlined
    def change(a: np.ndarray, b: np.ndarray, i: int, g: Vector, h: Vector) -> Vector:
        total = g * clamp(load(b, i), -REACH, REACH)
        if guided:
            total += h * clamp(load(a, i) - load(b, i), -REACH, REACH)
        return total

    return run


_guided_leading, _guided_other = _layer(True, True), _layer(True, False)
_unguided_leading, _unguided_other = _layer(False, True), _layer(False, False)
