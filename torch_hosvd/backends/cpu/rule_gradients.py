"""The backward passes of the shrinkage rules.

``a`` is a noisy coefficient and ``b`` the pilot's, or ``a`` again. ``d`` starts a gradient's name.
"""

from typing import NamedTuple

import numpy as np

from torch_hosvd.backends.cpu import learned, rules
from torch_hosvd.backends.cpu.compiler import device_function, inlined
from torch_hosvd.backends.cpu.fused import Scratch
from torch_hosvd.backends.cpu.learned import BY_PLACE, GREY, OFFSETS, OUTPUTS, Work, log_rms
from torch_hosvd.backends.cpu.simd import (
    LANES,
    Vector,
    absolute,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from torch_hosvd.ops.learned import LEAST_ENERGY, MOST_ENERGY, REACH, UNITS


class Pulled(NamedTuple):
    """The gradients of a learned rule's own values."""

    everything: bool  # whether those of the parameters and the levels are wanted
    numbers: np.ndarray  # a vector for each; the lanes are summed at the end
    work: Work


@device_function
def pull_back(
    rule: rules.Rule,
    core: np.ndarray,
    pilot: np.ndarray,
    grad: np.ndarray,
    of_pilot: np.ndarray,
    guided: bool,
    shape: tuple,
    scratch: Scratch,
    pulled: Pulled,
) -> None:
    """Overwrite the gradient of the change with that of the core, and write that of the pilot's."""
    count = shape[0] * shape[1] * shape[2]
    if rule.kind == rules.HARD:
        limit = rules.hard_limit(rule.numbers[0], shape[0] * shape[1], scratch.counts, of_pilot)
        for i in range(count):
            store(grad, i, where(absolute(load(core, i)) < limit, 0 - load(grad, i), 0))
            store(of_pilot, i, splat(0))
    elif rule.kind == rules.WIENER:
        for i in range(count):
            b = load(pilot, i)
            da = load(grad, i) / (-1 - b * b)
            store(grad, i, da)
            store(of_pilot, i, da * load(core, i) * b * 2 / (-1 - b * b))
    else:
        _learned(rule.numbers, core, pilot, grad, of_pilot, shape, scratch, pulled)
    if not guided:
        for i in range(count):
            _add(grad, i, load(of_pilot, i))


@device_function
def _learned(
    numbers: np.ndarray,
    core: np.ndarray,
    pilot: np.ndarray,
    grad: np.ndarray,
    of_pilot: np.ndarray,
    shape: tuple,
    scratch: Scratch,
    pulled: Pulled,
) -> None:
    """The leading channel comes last, once all that read its logs have added to their gradients."""
    channels, area, size = shape
    work, d, count = scratch.for_rule, pulled.work, load(scratch.counts, 0)
    features = len(scratch.context) // channels
    for gradients in (d.along, d.across, d.overall, d.lead):
        _clear(gradients)
    if channels > 1:
        learned.survey(core, pilot, area, size, count, np.bool_(True), work)
    for i in range(area * size):
        store(work.lead, i, log_rms(load(pilot, i) * load(pilot, i)))
    for c in range(channels - 1, -1, -1):
        start, half = c * area * size * LANES, len(numbers) // 2 * (c > 0)
        a, b, da, db = core[start:], pilot[start:], grad[start:], of_pilot[start:]
        w, dw = numbers[half:], pulled.numbers[half * LANES * pulled.everything :]
        context = scratch.context[c * features : (c + 1) * features]
        learned.survey(a, b, area, size, count, c == 0, work)
        learned.rank_terms(w, shape, work)
        _clear(d.by_rank)
        for place in range(area):
            learned.place_terms(w, place, area, context, work)
            _clear(d.by_place)
            for k in range(size):
                _coefficient(w, dw, a, b, da, db, place * size + k, k, c == 0, work, pulled)
            _unweigh(w, dw, 1, d.by_place, work.along, d.along, place, pulled.everything)
            if pulled.everything:
                at = learned.context_at(w, area) + place * UNITS
                for u in range(UNITS):
                    _add(dw, BY_PLACE + place * UNITS + u, load(d.by_place, u))
                    for n in range(features // LANES):
                        _add(dw, at + n * area * UNITS + u, load(d.by_place, u) * load(context, n))
        for k in range(size):
            units = d.by_rank[k * UNITS * LANES :]
            _unweigh(w, dw, 2, units, work.across, d.across, k, pulled.everything)
            _unweigh(w, dw, 3, units, work.overall, d.overall, 0, pulled.everything)
            for u in range(UNITS * pulled.everything):
                _add(dw, BY_PLACE + (area + k) * UNITS + u, load(units, u))
                _add(dw, GREY + u, load(units, u) * int(channels == 1))
        _of_means(a, b, da, db, area, size, count, c == 0, d)


@inlined
def _coefficient(
    w: np.ndarray,
    dw: np.ndarray,
    a: np.ndarray,
    b: np.ndarray,
    da: np.ndarray,
    db: np.ndarray,
    i: int,
    k: int,
    leading: bool,
    work: Work,
    pulled: Pulled,
) -> None:
    """One coefficient's gains and their layer, forwards and backwards."""
    x, y, grad, d = load(a, i), load(b, i), load(da, i), pulled.work
    r = x - y
    l0, l1, l2, l3 = log_rms(y * y), log_rms(x * x), log_rms(r * r), load(work.lead, i)
    dg, dh = grad * _reached(y), grad * _reached(r)
    g, h = splat(w[OFFSETS]), splat(w[OFFSETS + 1] - np.float32(1))
    d0 = d1 = d2 = d3 = splat(0)
    for u in range(UNITS):
        w0, w1, w2, w3 = w[u], w[UNITS + u], w[2 * UNITS + u], w[3 * UNITS + u]
        terms = load(work.by_place, u) + load(work.by_rank, k * UNITS + u)
        unit = maximum(terms + l0 * w0 + l1 * w1 + l2 * w2 + l3 * w3, 0)
        to_g, to_h = w[OUTPUTS + u], w[OUTPUTS + UNITS + u]
        g, h = g + unit * to_g, h + unit * to_h
        du = where(unit > 0, dg * to_g + dh * to_h, 0)
        d0, d1, d2, d3 = d0 + du * w0, d1 + du * w1, d2 + du * w2, d3 + du * w3
        _add(d.by_place, u, du)
        _add(d.by_rank, k * UNITS + u, du)
        if pulled.everything:
            _add(dw, u, du * l0)
            _add(dw, UNITS + u, du * l1)
            _add(dw, 2 * UNITS + u, du * l2)
            _add(dw, 3 * UNITS + u, du * l3)
            _add(dw, OUTPUTS + u, dg * unit)
            _add(dw, OUTPUTS + UNITS + u, dh * unit)
    if pulled.everything:
        _add(dw, OFFSETS, dg)
        _add(dw, OFFSETS + 1, dh)
    if leading:
        d0 += load(d.lead, i)
    else:
        _add(d.lead, i, d3)
    dr = where(absolute(r) > REACH, 0, grad * h) + d2 * r * _slope(r * r)
    store(da, i, dr + d1 * x * _slope(x * x))
    store(db, i, where(absolute(y) > REACH, 0, grad * g) + d0 * y * _slope(y * y) - dr)


@device_function
def _unweigh(
    w: np.ndarray,
    dw: np.ndarray,
    kind: int,
    units: np.ndarray,
    logs: np.ndarray,
    dlogs: np.ndarray,
    index: int,
    everything: bool,
) -> None:
    """Pull the units' gradients back to one set of four logs, and to their weights."""
    for e in range(4):
        total, at = load(dlogs, 4 * index + e), (4 * kind + e) * UNITS
        for u in range(UNITS):
            total += load(units, u) * w[np.uint64(at + u)]
            if everything:
                _add(dw, at + u, load(units, u) * load(logs, 4 * index + e))
        store(dlogs, 4 * index + e, total)


@device_function
def _of_means(
    a: np.ndarray,
    b: np.ndarray,
    da: np.ndarray,
    db: np.ndarray,
    area: int,
    size: int,
    count: Vector,
    leading: bool,
    d: Work,
) -> None:
    """Pass on the gradients of this channel's logs of mean energies, and clear them."""
    overall = _taken(d.overall, 0, leading)
    for line in range(area + size):
        if line < area:
            own, share = _taken(d.along, line, leading), 1 / area
            d0, d1, d2 = (
                own[0] + overall[0] * share,
                own[1] + overall[1] * share,
                own[2] + overall[2] * share,
            )
            start, step, n, scale = line * size, 1, size, 1 / count
        else:
            d0, d1, d2 = _taken(d.across, line - area, leading)
            start, step, n, scale = line - area, size, area, splat(1 / area)
        e0, e1, e2 = learned.energies(a, b, start, step, n, scale)
        d0, d1, d2 = d0 * _slope(e0) * scale, d1 * _slope(e1) * scale, d2 * _slope(e2) * scale
        for j in range(n):
            i = start + j * step
            x, y = load(a, i), load(b, i)
            _add(da, i, d1 * x + d2 * (x - y))
            _add(db, i, d0 * y - d2 * (x - y))


@inlined
def _taken(dlogs: np.ndarray, index: int, leading: bool) -> tuple:
    first = load(dlogs, 4 * index)
    if leading:
        first += load(dlogs, 4 * index + 3)
    found = first, load(dlogs, 4 * index + 1), load(dlogs, 4 * index + 2)
    for e in range(3):
        store(dlogs, 4 * index + e, splat(0))
    return found


@inlined
def _slope(energy: Vector) -> Vector:
    """Twice the derivative of ``log_rms``."""
    return where(energy > MOST_ENERGY, 0, 1 / (energy + LEAST_ENERGY))


@inlined
def _reached(x: Vector) -> Vector:
    return minimum(maximum(x, -REACH), REACH)


@inlined
def _add(x: np.ndarray, i: int, value: Vector) -> None:
    store(x, i, load(x, i) + value)


@inlined
def _clear(x: np.ndarray) -> None:
    for i in range(len(x) // LANES):
        store(x, i, splat(0))
