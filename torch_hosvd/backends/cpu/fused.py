"""Gather, decompose, shrink, invert and aggregate, for one vector of groups at a time, in cache.

A stack is laid out as ``(C, p, p, K)`` vectors, with ``K`` the largest group among the lanes.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.backends.cpu import eigen, learned
from torch_hosvd.backends.cpu.compiler import device_function, kernel
from torch_hosvd.backends.cpu.eigen import eigenvectors
from torch_hosvd.backends.cpu.patches import flat_with_slack, gather, scatter_add, spread
from torch_hosvd.backends.cpu.products import cycle_product, gram
from torch_hosvd.backends.cpu.rules import Rule, shrink
from torch_hosvd.backends.cpu.simd import (
    LANES,
    Vector,
    buffer,
    load,
    maximum,
    minimum,
    splat,
    store,
    where,
)
from torch_hosvd.ops import Groups


def filter_groups(
    noisy: Tensor,
    pilot: Tensor | None,
    groups: Groups,
    level: Tensor | None,
    rule: Rule,
    window: Tensor,
    pedestal: float,
    priors: Sequence[Tensor] | None = None,
    tolerance: float = eigen.TOLERANCE,
) -> tuple[Tensor, Tensor]:
    """The twin of ``Stage.filter_groups``: the weighted sum of changes, and the sum of weights."""
    batch, channels, height, width = noisy.shape
    p, size = len(window), groups.positions.shape[-1]
    images = flat_with_slack(noisy)
    counts = groups.mask.numpy().sum(-1)
    levels = np.ones(counts.shape, np.float32)
    if level is not None:
        levels[...] = level.detach().numpy()
    padded_window = np.zeros((p, -(-p // 8) * 8), np.float32)
    padded_window[:, :p] = window.numpy()
    change = np.zeros_like(images)
    corners = np.zeros((batch, (height + p) * (width + 1) + 16), np.float32)
    weight = np.zeros((batch, height * width + 8), np.float32)
    largest, stack = max(channels, p, size), (channels * p * p + 8) * size
    grams = [np.zeros(0, np.float32)] * 4
    if priors is not None:
        columns = [priors[mode].numpy() for mode in (1, 2, 3, 0)]
        grams = [(c @ c.T).astype(np.float32).ravel() for c in columns]
    _filter(
        (images, images if pilot is None else flat_with_slack(pilot)),
        pilot is not None,
        (channels, height, width, p),
        np.ascontiguousarray(groups.positions.numpy()),
        counts,
        np.argsort(counts, axis=1, kind="stable"),  # like sizes together: less padding to carry
        levels,
        tuple(rule),
        padded_window.ravel(),
        (np.float32(pedestal), np.float32(tolerance), rule.needs_order, tuple(grams)),
        (buffer(stack), buffer(stack), buffer(stack)),
        tuple(buffer(n * n) for n in (channels, p, p, size)),
        (buffer(largest**2), eigen.workspace(largest), learned.workspace(p * p, size)),
        (buffer(1), buffer(1), buffer(size), np.empty((size, LANES), np.int64)),
        (change, corners, weight),
    )
    return (
        torch.from_numpy(change[:, :-8].reshape(noisy.shape)),
        torch.from_numpy(weight[:, :-8].reshape(batch, 1, height, width)),
    )


@kernel
def _filter(
    images: tuple,
    guided: bool,
    geometry: tuple,
    positions: np.ndarray,
    group_counts: np.ndarray,
    order: np.ndarray,
    group_levels: np.ndarray,
    rule: tuple,
    window: np.ndarray,
    settings: tuple,
    stacks: tuple,
    factors: tuple,
    work: tuple,
    lanes: tuple,
    outputs: tuple,
) -> None:
    channels, height, width, p = geometry
    counts, levels, weights, members = lanes
    change, corners, weight = outputs
    shape, strides = (channels, p, p), (height * width, width)
    for image in range(len(positions)):
        for first in range(0, positions.shape[1], LANES):
            used = min(LANES, positions.shape[1] - first)
            size = group_counts[image, order[image, first + used - 1]]
            for lane in range(LANES):
                group = order[image, first + min(lane, used - 1)]
                counts[lane], levels[lane] = group_counts[image, group], group_levels[image, group]
                for k in range(size):
                    members[k, lane] = positions[image, group, k]
            for source in range(2 if guided else 1):
                for k in range(size):
                    out = stacks[source][k * LANES :]
                    gather(images[source][image], members[k], shape, strides, out, size)

            sizes = (channels, p, p, size)
            result = _transform(sizes, guided, rule, settings, stacks, factors, work, lanes)

            for k in range(size):
                gains = weights[k * LANES :]
                for lane in range(LANES):
                    if lane >= used or k >= counts[lane]:
                        gains[lane] = 0
                    corners[image, (p - 1) * (width + 1) + members[k, lane]] += gains[lane]
                    gains[lane] *= levels[lane]
                part = stacks[result][k * LANES :]
                scatter_add(part, size, gains, window, members[k], shape, strides, change[image])
        spread(corners[image], window, p, width, weight[image])


@device_function
def _transform(
    sizes: tuple,
    guided: bool,
    rule: tuple,
    settings: tuple,
    stacks: tuple,
    factors: tuple,
    work: tuple,
    lanes: tuple,
) -> int:
    """Turn gathered stacks into their change, and return which of the three buffers holds it."""
    channels, p, _, size = sizes
    pedestal, tolerance, ordered, priors = settings
    matrix, eigen_work, rule_work = work
    counts, levels, weights, _ = lanes
    total, shape = channels * p * p * size, (channels, p * p, size)
    noisy, pilot, spare = 0, 1, 2
    forwards = np.bool_(True)
    _normalise(stacks[noisy], stacks[pilot], guided, shape, pedestal, counts, levels, weights)
    for mode in range(4):  # transforming one mode changes no other mode's Gram matrix
        n, factor = sizes[mode], factors[mode]
        if n > 1:
            gram(stacks[pilot if guided else noisy], n, total // n, matrix)
            real = load(counts, 0) if mode == 3 else splat(n)
            _add_prior(matrix, n, real, priors[mode])
            eigenvectors(matrix, n, real, tolerance, ordered, factor, eigen_work)
            cycle_product(stacks[noisy], n, total // n, factor, forwards, stacks[spare], matrix)
            noisy, spare = spare, noisy
            if guided:
                cycle_product(stacks[pilot], n, total // n, factor, forwards, stacks[spare], matrix)
                pilot, spare = spare, pilot
    pilot_core = stacks[pilot if guided else noisy]
    shrink(rule, stacks[noisy], pilot_core, guided, shape, counts, weights, rule_work)
    for mode in range(4):
        n, factor = sizes[mode], factors[mode]
        if n > 1:
            cycle_product(stacks[noisy], n, total // n, factor, not forwards, stacks[spare], matrix)
            noisy, spare = spare, noisy
    return noisy


@device_function
def _add_prior(matrix: np.ndarray, n: int, count: Vector, prior: np.ndarray) -> None:
    side = int(np.sqrt(len(prior)))
    for i in range(min(n, side)):
        for j in range(i + 1):
            store(
                matrix,
                i * n + j,
                load(matrix, i * n + j) + where(count > i, prior[i * side + j], 0),
            )


@device_function
def _normalise(
    stack: np.ndarray,
    pilot: np.ndarray,
    guided: bool,
    shape: tuple,
    pedestal: float,
    counts: np.ndarray,
    levels: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Take out the guide's mean down to the pedestal, divide by the level, and zero the padding."""
    channels, area, size = shape
    guide, count, inverse = pilot if guided else stack, load(counts, 0), 1 / load(levels, 0)
    for k in range(size):
        store(scales, k, where(count > k, inverse, 0))
    for c in range(channels):
        origin, total = load(guide, c * area * size), splat(0)  # keeps a flat stack's mean exact
        for place in range(c * area, c * area + area):
            part = splat(0)
            for k in range(size):
                part += (load(guide, place * size + k) - origin) * load(scales, k)
            total += part
        mean = origin + total / (count * inverse * area)
        centre = mean - minimum(maximum(mean, -pedestal), pedestal)
        for place in range(c * area, c * area + area):
            for k in range(size):
                i = place * size + k
                store(stack, i, (load(stack, i) - centre) * load(scales, k))
                if guided:
                    store(pilot, i, (load(pilot, i) - centre) * load(scales, k))
