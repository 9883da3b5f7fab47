"""The backward passes of the shrinkage rules.

``a`` is a noisy coefficient and ``b`` the pilot's, or ``a`` again. ``dx`` is the gradient of ``x``.
"""

from typing import NamedTuple

import numpy as np

from torch_hosvd.backends.cpu import learned, rules
from torch_hosvd.backends.cpu.compiler import device_function, inlined
from torch_hosvd.backends.cpu.learned import BY_PLACE, GREY, OFFSETS, OUTPUTS, Cores, Work, log_rms
from torch_hosvd.backends.cpu.simd import (
    LANES,
    Vector,
    absolute,
    clamp,
    load,
    maximum,
    splat,
    store,
    where,
)
from torch_hosvd.ops.learned import LEAST_ENERGY, MOST_ENERGY, REACH, UNITS


class RuleGradients(NamedTuple):
    """The gradients of a learned rule's parameters and tables."""

    beyond_pixels: bool  # whether those of the parameters and the levels are wanted
    parameters: np.ndarray  # a vector for each; the lanes are summed at the end
    work: Work


class Channel(NamedTuple):
    """One channel's coefficients, and their gradients."""

    a: np.ndarray
    b: np.ndarray
    da: np.ndarray
    db: np.ndarray


@device_function
def rule_backward(
    rule: rules.Rule, cores: Cores, d_cores: tuple, work: Work, grads: RuleGradients
) -> None:
    """Fill ``d_cores``, the noisy and the pilot's. The first comes in as the change's gradient."""
    (core, pilot, guided, shape, counts, _), (grad, grad_pilot) = cores, d_cores
    count = shape[0] * shape[1] * shape[2]
    if rule.kind == rules.HARD:
        limit = rules.hard_limit(rule.parameters[0], shape[0] * shape[1], counts, grad_pilot)
        for i in range(count):
            store(grad, i, where(absolute(load(core, i)) < limit, 0 - load(grad, i), 0))
            store(grad_pilot, i, splat(0))
    elif rule.kind == rules.WIENER:
        for i in range(count):
            b = load(pilot, i)
            da = load(grad, i) / (-1 - b * b)
            store(grad, i, da)
            store(grad_pilot, i, da * load(core, i) * b * 2 / (-1 - b * b))
    else:
        _learned(rule.parameters, cores, d_cores, work, grads)
    if not guided:
        for i in range(count):
            accumulate(grad, i, load(grad_pilot, i))


@device_function
def _learned(
    parameters: np.ndarray, cores: Cores, d_cores: tuple, work: Work, grads: RuleGradients
) -> None:
    """The leading channel comes last, once all that read its logs have added to their gradients."""
    core, pilot, shape = cores.noisy, cores.pilot, cores.shape
    (channels, area, size), d, count = shape, grads.work, load(cores.counts, 0)
    features = len(cores.conditioning) // channels
    for gradients in (d.along, d.across, d.overall, d.lead):
        _clear(gradients)
    if channels > 1:
        learned.log_mean_energies(core, pilot, area, size, count, np.bool_(True), work)
    for i in range(area * size):
        store(work.lead, i, log_rms(load(pilot, i) * load(pilot, i)))
    for c in range(channels - 1, -1, -1):
        start, half = c * area * size * LANES, len(parameters) // 2 * (c > 0)
        channel = Channel(core[start:], pilot[start:], d_cores[0][start:], d_cores[1][start:])
        w, dw = parameters[half:], grads.parameters[half * LANES * grads.beyond_pixels :]
        conditioning = cores.conditioning[c * features : (c + 1) * features]
        learned.log_mean_energies(channel.a, channel.b, area, size, count, c == 0, work)
        learned.rank_terms(w, shape, work)
        _clear(d.by_rank)
        for place in range(area):
            learned.place_terms(w, place, area, conditioning, work)
            _clear(d.by_place)
            for k in range(size):
                _coefficient(w, dw, channel, place * size + k, k, c == 0, work, grads)
            _weigh_backward(w, dw, 1, d.by_place, work.along, d.along, place, grads.beyond_pixels)
            if grads.beyond_pixels:
                at = learned.conditioning_at(w, area) + place * UNITS
                for u in range(UNITS):
                    du = load(d.by_place, u)
                    accumulate(dw, BY_PLACE + place * UNITS + u, du)
                    for n in range(features // LANES):
                        accumulate(dw, at + n * area * UNITS + u, du * load(conditioning, n))
        for k in range(size):
            units = d.by_rank[k * UNITS * LANES :]
            _weigh_backward(w, dw, 2, units, work.across, d.across, k, grads.beyond_pixels)
            _weigh_backward(w, dw, 3, units, work.overall, d.overall, 0, grads.beyond_pixels)
            for u in range(UNITS * grads.beyond_pixels):
                accumulate(dw, BY_PLACE + (area + k) * UNITS + u, load(units, u))
                accumulate(dw, GREY + u, load(units, u) * int(channels == 1))
        _means_backward(channel, area, size, count, c == 0, d)


@inlined
def _coefficient(
    w: np.ndarray,
    dw: np.ndarray,
    channel: Channel,
    i: int,
    k: int,
    leading: bool,
    work: Work,
    grads: RuleGradients,
) -> None:
    """One coefficient's gains and their layer, forwards and backwards."""
    a, b, da, db = channel
    x, y, grad, d = load(a, i), load(b, i), load(da, i), grads.work
    r = x - y
    l0, l1, l2, l3 = log_rms(y * y), log_rms(x * x), log_rms(r * r), load(work.lead, i)
    dg, dh = grad * clamp(y, -REACH, REACH), grad * clamp(r, -REACH, REACH)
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
        accumulate(d.by_place, u, du)
        accumulate(d.by_rank, k * UNITS + u, du)
        if grads.beyond_pixels:
            accumulate(dw, u, du * l0)
            accumulate(dw, UNITS + u, du * l1)
            accumulate(dw, 2 * UNITS + u, du * l2)
            accumulate(dw, 3 * UNITS + u, du * l3)
            accumulate(dw, OUTPUTS + u, dg * unit)
            accumulate(dw, OUTPUTS + UNITS + u, dh * unit)
    if grads.beyond_pixels:
        accumulate(dw, OFFSETS, dg)
        accumulate(dw, OFFSETS + 1, dh)
    if leading:
        d0 += load(d.lead, i)
    else:
        accumulate(d.lead, i, d3)
    dr = where(absolute(r) > REACH, 0, grad * h) + d2 * r * _slope(r * r)
    store(da, i, dr + d1 * x * _slope(x * x))
    store(db, i, where(absolute(y) > REACH, 0, grad * g) + d0 * y * _slope(y * y) - dr)


@device_function
def _weigh_backward(
    w: np.ndarray,
    dw: np.ndarray,
    kind: int,
    units: np.ndarray,
    logs: np.ndarray,
    dlogs: np.ndarray,
    index: int,
    beyond_pixels: bool,
) -> None:
    """Pull the units' gradients back to one set of four logs, and to their weights."""
    for e in range(4):
        total, at = load(dlogs, 4 * index + e), (4 * kind + e) * UNITS
        for u in range(UNITS):
            total += load(units, u) * w[np.uint64(at + u)]
            if beyond_pixels:
                accumulate(dw, at + u, load(units, u) * load(logs, 4 * index + e))
        store(dlogs, 4 * index + e, total)


@device_function
def _means_backward(
    channel: Channel, area: int, size: int, count: Vector, leading: bool, d: Work
) -> None:
    """Pass on the gradients of this channel's logs of mean energies, and clear them."""
    (a, b, da, db), overall, share = channel, _pop(d.overall, 0, leading), 1 / area
    for line in range(area + size):
        if line < area:
            d0, d1, d2 = _pop(d.along, line, leading)
            d0, d1, d2 = d0 + overall[0] * share, d1 + overall[1] * share, d2 + overall[2] * share
            start, step, n, scale = line * size, 1, size, 1 / count
        else:
            d0, d1, d2 = _pop(d.across, line - area, leading)
            start, step, n, scale = line - area, size, area, splat(1 / area)
        e0, e1, e2 = learned.energies(a, b, start, step, n, scale)
        d0, d1, d2 = d0 * _slope(e0) * scale, d1 * _slope(e1) * scale, d2 * _slope(e2) * scale
        for j in range(n):
            i = start + j * step
            x, y = load(a, i), load(b, i)
            accumulate(da, i, d1 * x + d2 * (x - y))
            accumulate(db, i, d0 * y - d2 * (x - y))


@inlined
def _pop(dlogs: np.ndarray, index: int, leading: bool) -> tuple:
    """Read and clear the gradients of three logs. The leading channel's first one includes its copy's."""
    first = load(dlogs, 4 * index)
    if leading:
        first += load(dlogs, 4 * index + 3)
    gradients = first, load(dlogs, 4 * index + 1), load(dlogs, 4 * index + 2)
    for e in range(3):
        store(dlogs, 4 * index + e, splat(0))
    return gradients


@inlined
def _slope(energy: Vector) -> Vector:
    """Twice the derivative of ``log_rms``."""
    return where(energy > MOST_ENERGY, 0, 1 / (energy + LEAST_ENERGY))


@inlined
def accumulate(x: np.ndarray, i: int, value: Vector) -> None:
    store(x, i, load(x, i) + value)


@inlined
def _clear(x: np.ndarray) -> None:
    for i in range(len(x) // LANES):
        store(x, i, splat(0))
