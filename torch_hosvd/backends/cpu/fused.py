"""Gather, decompose, shrink, invert and aggregate, for one vector of groups at a time, in cache.

A group tensor is laid out as ``(C, p, p, K)`` vectors, with ``K`` the largest group among the lanes.
"""

from typing import NamedTuple

import numpy as np
import torch

from torch_hosvd.backends.cpu import eigen, learned
from torch_hosvd.backends.cpu.compiler import device_function, kernel
from torch_hosvd.backends.cpu.eigen import eigenvectors
from torch_hosvd.backends.cpu.patches import coverage, flat_with_slack, gather, scatter_add
from torch_hosvd.backends.cpu.products import cycle_product, gram
from torch_hosvd.backends.cpu.rules import Rule, shrink
from torch_hosvd.backends.cpu.simd import LANES, Vector, buffer, clamp, load, splat, store, where
from torch_hosvd.backends.protocol import Crop, Filter
from torch_hosvd.tiling import Sums


class Packed(NamedTuple):
    """A ``Filter`` as the kernel reads it."""

    rule: Rule
    patch_size: int
    window: np.ndarray  # each row padded with zeros to a multiple of eight
    priors: tuple  # a Gram matrix, perhaps empty, for each mode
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
    has_levels: bool  # whether any level differs from 1


class Members(NamedTuple):
    """A tile's ``(B, G)`` groups."""

    positions: np.ndarray  # (B, G, K)
    counts: np.ndarray  # of real members
    order: np.ndarray  # by count, since groups of similar size need less padding in a vector
    levels: np.ndarray  # (B, G, C)
    conditioning: np.ndarray  # (B, G, C·N)


class Scratch(NamedTuple):
    """The memory that one vector of groups works in. Kernels allocate none."""

    noisy: np.ndarray  # a group tensor, as are the next two
    pilot: np.ndarray
    spare: np.ndarray
    factors: tuple
    matrix: np.ndarray
    for_eigen: np.ndarray
    for_rule: learned.Work
    counts: np.ndarray
    levels: np.ndarray
    conditioning: np.ndarray
    centres: np.ndarray  # what was subtracted from each channel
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


def prepare(crop: Crop, p: int) -> tuple[Images, Members, Scratch]:
    """Lay a tile out for the kernels."""
    channels, height, width = crop.noisy.shape[1:]
    size = crop.groups.positions.shape[-1]
    noisy = flat_with_slack(crop.noisy)
    pilot = noisy if crop.pilot is None else flat_with_slack(crop.pilot)
    guided, has_levels = crop.pilot is not None, crop.level is not None
    counts = crop.groups.mask.numpy().sum(-1)
    conditioning = np.zeros(0) if crop.conditioning is None else crop.conditioning.detach().numpy()
    conditioning = conditioning.reshape(*counts.shape, conditioning.size // counts.size)
    members = Members(
        positions=np.ascontiguousarray(crop.groups.positions.numpy()),
        counts=counts,
        order=np.argsort(counts, axis=1, kind="stable"),
        levels=np.ones((*counts.shape, channels), np.float32),
        conditioning=np.array(conditioning, np.float32, order="C"),
    )
    last = (height - p) * width + width - p
    low, high = members.positions.min(), members.positions.max()
    if low < 0 or high > last:
        raise ValueError(
            f"The grouping gave positions from {low} to {high}, but this tile's patches lie at 0 to "
            f"{last}. Count a position as row * width + column within the guide that is passed."
        )
    if crop.level is not None:
        members.levels[...] = crop.level.detach().numpy()
    largest, tensor_size = max(channels, p, size), (channels * p * p + 8) * size
    scratch = Scratch(
        noisy=buffer(tensor_size),
        pilot=buffer(tensor_size),
        spare=buffer(tensor_size),
        factors=tuple(buffer(n * n) for n in (channels, p, p, size)),
        matrix=buffer(largest**2),
        for_eigen=eigen.workspace(largest),
        for_rule=learned.workspace(p * p, size),
        counts=buffer(1),
        levels=buffer(channels),
        conditioning=buffer(members.conditioning.shape[2]),
        centres=buffer(channels),
        weights=buffer(size),
        positions=np.empty((size, LANES), np.int64),
    )
    return Images(noisy, pilot, guided, channels, height, width, has_levels), members, scratch


def filter_groups(crop: Crop, settings: Packed) -> Sums:
    """The twin of ``TorchBackend.filter_groups``."""
    (batch, _, height, width), p = crop.noisy.shape, settings.patch_size
    images, members, scratch = prepare(crop, p)
    out = Outputs(
        change=np.zeros_like(images.noisy),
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
    groups, positions = members.positions.shape[1], scratch.positions
    for image in range(len(members.positions)):
        for first in range(0, groups, LANES):
            size = fill_lanes(images, members, image, first, settings, scratch)
            sizes = images.channels, p, p, size
            cores, spare = decompose(sizes, images.guided, settings, scratch)
            shrink(settings.rule, cores, scratch.weights, scratch.for_rule)
            change, _ = transform(cores.noisy, spare, sizes, np.bool_(False), scratch)
            if images.has_levels:
                _scale_channels(change, cores.shape, scratch.levels)
            drop_padding(scratch.weights, size, scratch.counts, groups - first)
            scatter_group(change, images, sizes, window, scratch, out.change[image])
            for k in range(size):
                for lane in range(LANES):
                    corner = (p - 1) * (width + 1) + positions[k, lane]
                    out.corners[image, corner] += scratch.weights[k * LANES + lane]
        coverage(out.corners[image], window, p, width, out.weight[image])


@device_function
def fill_lanes(
    images: Images, members: Members, image: int, first: int, settings: Packed, scratch: Scratch
) -> int:
    """Gather and normalise the tensors of the groups from ``first`` on, and return their ``K``."""
    p, order = settings.patch_size, members.order[image]
    last = min(first + LANES, len(order)) - 1
    size = members.counts[image, order[last]]
    for lane in range(LANES):
        group = order[min(first + lane, last)]
        scratch.counts[lane] = members.counts[image, group]
        for c in range(images.channels):
            scratch.levels[c * LANES + lane] = members.levels[image, group, c]
        for n in range(members.conditioning.shape[2]):
            scratch.conditioning[n * LANES + lane] = members.conditioning[image, group, n]
        for k in range(size):
            scratch.positions[k, lane] = members.positions[image, group, k]
    sizes = images.channels, p, p, size
    gather_group(images.noisy[image], images, sizes, scratch, scratch.noisy)
    if images.guided:
        gather_group(images.pilot[image], images, sizes, scratch, scratch.pilot)
    _normalise((images.channels, p * p, size), images.guided, settings.max_mean, scratch)
    return size


@device_function
def gather_group(
    pixels: np.ndarray, images: Images, sizes: tuple, scratch: Scratch, out: np.ndarray
) -> None:
    """Gather the lanes' members from ``pixels``, which are as wide and high as ``images``."""
    strides, size = (images.height * images.width, images.width), sizes[3]
    for k in range(size):
        gather(pixels, scratch.positions[k], sizes[:3], strides, out[k * LANES :], size)


@device_function
def scatter_group(
    x: np.ndarray,
    images: Images,
    sizes: tuple,
    window: np.ndarray,
    scratch: Scratch,
    out: np.ndarray,
) -> None:
    """Add the members of ``x`` to the image ``out``, times ``window`` and ``scratch.weights``."""
    channels, p, _, size = sizes
    strides, end = (images.height * images.width, images.width), channels * p * p * size
    for i in range(end, end + 8 * size):  # a weight of zero would not cancel a stale NaN here
        store(x, i, splat(0))
    for k in range(size):
        gains, member = scratch.weights[k * LANES :], x[k * LANES :]
        scatter_add(member, size, gains, window, scratch.positions[k], sizes[:3], strides, out)


@device_function
def decompose(sizes: tuple, guided: bool, settings: Packed, scratch: Scratch) -> tuple:
    """Find the factors of tensors of ``(C, p, p, K)``. Return their ``Cores``, and the free buffer."""
    noisy, pilot, spare = scratch.noisy, scratch.pilot, scratch.spare
    total, forwards = sizes[0] * sizes[1] * sizes[2] * sizes[3], np.bool_(True)
    matrix, tolerance, ordered = scratch.matrix, settings.tolerance, settings.rule.needs_order
    for mode in range(4):  # transforming one mode changes no other mode's Gram matrix
        n, factor = sizes[mode], scratch.factors[mode]
        if n > 1:
            gram(pilot if guided else noisy, n, total // n, matrix)
            real = load(scratch.counts, 0) if mode == 3 else splat(n)
            _add_prior(matrix, n, real, settings.priors[mode])
            eigenvectors(matrix, n, real, tolerance, ordered, factor, scratch.for_eigen)
            cycle_product(noisy, n, total // n, factor, forwards, spare, matrix)
            noisy, spare = spare, noisy
            if guided:
                cycle_product(pilot, n, total // n, factor, forwards, spare, matrix)
                pilot, spare = spare, pilot
    shape, pilot = (sizes[0], sizes[1] * sizes[2], sizes[3]), pilot if guided else noisy
    return learned.Cores(noisy, pilot, guided, shape, scratch.counts, scratch.conditioning), spare


@device_function
def transform(
    x: np.ndarray, spare: np.ndarray, sizes: tuple, forwards: bool, scratch: Scratch
) -> tuple:
    """Project on the factors, or invert. Return the buffer with the result, and the other one."""
    total = sizes[0] * sizes[1] * sizes[2] * sizes[3]
    for mode in range(4):
        n = sizes[mode]
        if n > 1:
            cycle_product(x, n, total // n, scratch.factors[mode], forwards, spare, scratch.matrix)
            x, spare = spare, x
    return x, spare


@device_function
def _scale_channels(x: np.ndarray, shape: tuple, levels: np.ndarray) -> None:
    """Multiply each channel by its level."""
    channels, area, size = shape
    for c in range(channels):
        for i in range(c * area * size, (c + 1) * area * size):
            store(x, i, load(x, i) * load(levels, c))


@device_function
def drop_padding(weights: np.ndarray, size: int, counts: np.ndarray, used: int) -> None:
    """Zero the weights of padding, and of the lanes from ``used`` on."""
    for k in range(size):
        for lane in range(LANES):
            if lane >= used or k >= counts[lane]:
                weights[k * LANES + lane] = 0


@device_function
def _add_prior(matrix: np.ndarray, n: int, count: Vector, prior: np.ndarray) -> None:
    side = int(np.sqrt(len(prior)))
    for i in range(min(n, side)):
        for j in range(i + 1):
            added = where(count > i, prior[i * side + j], 0)
            store(matrix, i * n + j, load(matrix, i * n + j) + added)


@device_function
def _normalise(shape: tuple, guided: bool, max_mean: float, scratch: Scratch) -> None:
    """Subtract the guide's mean beyond ``max_mean``, divide by the level, and zero the padding."""
    channels, area, size = shape
    noisy, pilot, scales = scratch.noisy, scratch.pilot, scratch.weights
    guide, count = pilot if guided else noisy, load(scratch.counts, 0)
    for c in range(channels):
        inverse = 1 / load(scratch.levels, c)
        for k in range(size):
            store(scales, k, where(count > k, inverse, 0))
        origin, total = load(guide, c * area * size), splat(0)  # keeps a flat group's mean exact
        for place in range(c * area, c * area + area):
            part = splat(0)
            for k in range(size):
                part += (load(guide, place * size + k) - origin) * load(scales, k)
            total += part
        mean = origin + total / (count * inverse * area)
        centre = mean - clamp(mean, -max_mean, max_mean)
        store(scratch.centres, c, centre)
        for place in range(c * area, c * area + area):
            for k in range(size):
                i = place * size + k
                store(noisy, i, (load(noisy, i) - centre) * load(scales, k))
                if guided:
                    store(pilot, i, (load(pilot, i) - centre) * load(scales, k))
