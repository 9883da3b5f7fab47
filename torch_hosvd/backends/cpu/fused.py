"""Gather, decompose, shrink, invert and aggregate, for one vector of groups at a time, in cache.

A stack is laid out as ``(C, p, p, K)`` vectors, with ``K`` the largest group among the lanes.
"""

from typing import NamedTuple

import numpy as np
import torch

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
from torch_hosvd.backends.protocol import Crop, Filter
from torch_hosvd.tiling import Sums


class Packed(NamedTuple):
    """A ``Filter`` as the kernel reads it."""

    rule: Rule
    patch_size: int
    window: np.ndarray  # each row padded with zeros to a multiple of eight
    priors: tuple  # a Gram matrix, perhaps empty, for each mode of a stack
    max_mean: np.float32
    tolerance: np.float32


class Images(NamedTuple):
    """A tile's pixels, one flat row for each image. Unless ``guided``, the pilot is the noisy one."""

    noisy: np.ndarray
    pilot: np.ndarray
    guided: bool
    channels: int
    height: int
    width: int


class Members(NamedTuple):
    """A tile's ``(B, G)`` groups."""

    positions: np.ndarray  # (B, G, K)
    counts: np.ndarray  # of real members
    order: np.ndarray  # by count: like sizes together have less padding to carry
    levels: np.ndarray


class Scratch(NamedTuple):
    """The memory that one vector of groups works in. Kernels allocate none."""

    stacks: tuple  # the noisy one, the pilot's and a spare
    factors: tuple
    matrix: np.ndarray
    for_eigen: np.ndarray
    for_rule: np.ndarray
    counts: np.ndarray
    levels: np.ndarray
    weights: np.ndarray
    positions: np.ndarray  # (K, LANES)


class Outputs(NamedTuple):
    """One flat row for each image."""

    change: np.ndarray
    corners: np.ndarray  # each patch's weight, at its position
    weight: np.ndarray


def pack(settings: Filter) -> Packed:
    """Prepare a stage's settings, once for all its tiles."""
    assert settings.twin is not None
    p = len(settings.window)
    window = np.zeros((p, -(-p // 8) * 8), np.float32)
    window[:, :p] = settings.window.detach().numpy()
    grams = [np.zeros(0, np.float32)] * 4
    if settings.priors is not None:
        columns = [settings.priors[mode].numpy() for mode in (1, 2, 3, 0)]
        grams = [(c @ c.T).astype(np.float32).ravel() for c in columns]
    return Packed(
        rule=Rule.of(settings.twin),
        patch_size=p,
        window=window.ravel(),
        priors=tuple(grams),
        max_mean=np.float32(settings.max_mean),
        tolerance=np.float32(eigen.TOLERANCE),
    )


def filter_groups(crop: Crop, settings: Packed) -> Sums:
    """The twin of ``TorchBackend.filter_groups``."""
    batch, channels, height, width = crop.noisy.shape
    p, size = settings.patch_size, crop.groups.positions.shape[-1]
    noisy = flat_with_slack(crop.noisy)
    pilot = noisy if crop.pilot is None else flat_with_slack(crop.pilot)
    images = Images(noisy, pilot, crop.pilot is not None, channels, height, width)
    counts = crop.groups.mask.numpy().sum(-1)
    members = Members(
        positions=np.ascontiguousarray(crop.groups.positions.numpy()),
        counts=counts,
        order=np.argsort(counts, axis=1, kind="stable"),
        levels=np.ones(counts.shape, np.float32),
    )
    if crop.level is not None:
        members.levels[...] = crop.level.detach().numpy()
    largest, stack = max(channels, p, size), (channels * p * p + 8) * size
    scratch = Scratch(
        stacks=(buffer(stack), buffer(stack), buffer(stack)),
        factors=tuple(buffer(n * n) for n in (channels, p, p, size)),
        matrix=buffer(largest**2),
        for_eigen=eigen.workspace(largest),
        for_rule=learned.workspace(p * p, size),
        counts=buffer(1),
        levels=buffer(1),
        weights=buffer(size),
        positions=np.empty((size, LANES), np.int64),
    )
    out = Outputs(
        change=np.zeros_like(noisy),
        corners=np.zeros((batch, (height + p) * (width + 1) + 16), np.float32),
        weight=np.zeros((batch, height * width + 8), np.float32),
    )
    _filter(images, members, settings, scratch, out)
    return Sums(
        torch.from_numpy(out.change[:, :-8].reshape(crop.noisy.shape)),
        torch.from_numpy(out.weight[:, :-8].reshape(batch, 1, height, width)),
    )


@kernel
def _filter(
    images: Images, members: Members, settings: Packed, scratch: Scratch, out: Outputs
) -> None:
    p, width, window = settings.patch_size, images.width, settings.window
    shape, strides = (images.channels, p, p), (images.height * width, width)
    sources, groups = (images.noisy, images.pilot), members.positions.shape[1]
    counts, levels, positions = scratch.counts, scratch.levels, scratch.positions
    for image in range(len(members.positions)):
        order, change = members.order[image], out.change[image]
        for first in range(0, groups, LANES):
            used = min(LANES, groups - first)
            size = members.counts[image, order[first + used - 1]]
            for lane in range(LANES):
                group = order[first + min(lane, used - 1)]
                counts[lane] = members.counts[image, group]
                levels[lane] = members.levels[image, group]
                for k in range(size):
                    positions[k, lane] = members.positions[image, group, k]
            for source in range(2 if images.guided else 1):
                for k in range(size):
                    stack = scratch.stacks[source][k * LANES :]
                    gather(sources[source][image], positions[k], shape, strides, stack, size)

            result = _transform((images.channels, p, p, size), images.guided, settings, scratch)

            for k in range(size):
                gains = scratch.weights[k * LANES :]
                for lane in range(LANES):
                    if lane >= used or k >= counts[lane]:
                        gains[lane] = 0
                    out.corners[image, (p - 1) * (width + 1) + positions[k, lane]] += gains[lane]
                    gains[lane] *= levels[lane]
                part = scratch.stacks[result][k * LANES :]
                scatter_add(part, size, gains, window, positions[k], shape, strides, change)
        spread(out.corners[image], window, p, width, out.weight[image])


@device_function
def _transform(sizes: tuple, guided: bool, settings: Packed, scratch: Scratch) -> int:
    """Turn gathered stacks into their change, and return which of the three buffers holds it."""
    channels, p, _, size = sizes
    rule, tolerance, ordered = settings.rule, settings.tolerance, settings.rule.needs_order
    stacks, matrix, counts, weights = (
        scratch.stacks,
        scratch.matrix,
        scratch.counts,
        scratch.weights,
    )
    total, shape = channels * p * p * size, (channels, p * p, size)
    noisy, pilot, spare = 0, 1, 2
    forwards, max_mean = np.bool_(True), settings.max_mean
    _normalise(stacks[0], stacks[1], guided, shape, max_mean, counts, scratch.levels, weights)
    for mode in range(4):  # transforming one mode changes no other mode's Gram matrix
        n, factor = sizes[mode], scratch.factors[mode]
        if n > 1:
            gram(stacks[pilot if guided else noisy], n, total // n, matrix)
            real = load(counts, 0) if mode == 3 else splat(n)
            _add_prior(matrix, n, real, settings.priors[mode])
            eigenvectors(matrix, n, real, tolerance, ordered, factor, scratch.for_eigen)
            cycle_product(stacks[noisy], n, total // n, factor, forwards, stacks[spare], matrix)
            noisy, spare = spare, noisy
            if guided:
                cycle_product(stacks[pilot], n, total // n, factor, forwards, stacks[spare], matrix)
                pilot, spare = spare, pilot
    pilot_core = stacks[pilot if guided else noisy]
    shrink(rule, stacks[noisy], pilot_core, guided, shape, counts, weights, scratch.for_rule)
    for mode in range(4):
        n, factor = sizes[mode], scratch.factors[mode]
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
    max_mean: float,
    counts: np.ndarray,
    levels: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Take out the guide's mean down to ``max_mean``, divide by the level, and zero the padding."""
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
        centre = mean - minimum(maximum(mean, -max_mean), max_mean)
        for place in range(c * area, c * area + area):
            for k in range(size):
                i = place * size + k
                store(stack, i, (load(stack, i) - centre) * load(scales, k))
                if guided:
                    store(pilot, i, (load(pilot, i) - centre) * load(scales, k))
