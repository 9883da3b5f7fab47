"""The fused filter in reverse.

With matches and factors fixed, a stage is linear but for its rule. So the kernel finds the factors
again, gathers and projects the gradient, pulls it back through the rule, inverts and scatters.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.backends.cpu import fused, learned, rules
from torch_hosvd.backends.cpu.compiler import device_function, kernel
from torch_hosvd.backends.cpu.fused import Images, Members, Packed, Scratch
from torch_hosvd.backends.cpu.patches import flat_with_slack
from torch_hosvd.backends.cpu.rule_gradients import Pulled, pull_back
from torch_hosvd.backends.cpu.simd import LANES, absolute, buffer, load, splat, store, where
from torch_hosvd.backends.protocol import Adjoint, Crop, Filter
from torch_hosvd.tiling import Sums


class Gradients(NamedTuple):
    """Those of the sums, which are given, and those that the kernel adds up."""

    change: np.ndarray
    weight: np.ndarray
    noisy: np.ndarray
    pilot: np.ndarray
    levels: np.ndarray
    window: np.ndarray  # a vector for each pixel; the lanes are summed at the end


class Spares(NamedTuple):
    """More scratch memory."""

    stacks: tuple
    normalised: tuple  # the noisy stack and the pilot's, before their decomposition
    levels: np.ndarray
    ones: np.ndarray  # a window that weighs nothing


def adjoint(settings: Filter) -> Adjoint:
    """The backward pass of the fused filter with these settings."""
    assert settings.twin is not None
    packed = fused.pack(settings)
    if packed.rule.kind == rules.LEARNED:
        numbers = learned.pack(*settings.twin.parameters)
    else:
        numbers = torch.from_numpy(packed.rule.numbers)
    return Adjoint((numbers, settings.window), lambda *tile: _gradients(packed, *tile))


def _gradients(
    settings: Packed, crop: Crop, of_sums: Sums, everything: bool
) -> tuple[Tensor | None, ...]:
    p, size, shape = settings.patch_size, crop.groups.positions.shape[-1], crop.noisy.shape
    images, members, scratch = fused.prepare(crop, p)
    noisy = np.zeros_like(images.noisy)
    pilot = np.zeros_like(noisy) if images.guided else noisy
    given = map(flat_with_slack, of_sums)
    found = Gradients(*given, noisy, pilot, np.zeros_like(members.levels), buffer(p * p))  # type: ignore[call-arg]
    stacks = [buffer(len(scratch.stacks[0]) // LANES) for _ in range(5)]
    ones = np.zeros((p, len(settings.window) // p), np.float32)
    ones[:, :p] = 1
    spares = Spares(tuple(stacks[:3]), tuple(stacks[3:]), buffer(shape[1]), ones.ravel())
    numbers = buffer(len(settings.rule.numbers) if everything else 0)
    pulled = Pulled(everything, numbers, learned.workspace(p * p, size))
    _backward(images, members, settings, scratch, spares, found, pulled)

    pixels = (torch.from_numpy(x[:, :-8].reshape(shape)) for x in (noisy, pilot))
    if not everything:
        return *pixels, None, None, None
    shared = crop.level is not None and crop.level.shape[2] == 1
    sums = (x.reshape(-1, LANES).sum(1) for x in (numbers, found.window))
    return *pixels, *map(torch.from_numpy, (found.levels.sum(2) if shared else found.levels, *sums))


@kernel
def _backward(
    images: Images,
    members: Members,
    settings: Packed,
    scratch: Scratch,
    spares: Spares,
    found: Gradients,
    pulled: Pulled,
) -> None:
    p, channels, guided, rule = settings.patch_size, images.channels, images.guided, settings.rule
    groups, forwards = members.positions.shape[1], np.bool_(True)
    for image in range(len(members.positions)):
        for first in range(0, groups, LANES):
            size = fused.fill_lanes(images, members, image, first, settings, scratch)
            sizes, flat = (channels, p, p, size), (channels, p * p, size)
            count, used = channels * p * p * size, groups - first
            if pulled.everything:
                for source in range(2 if guided else 1):
                    _copy(scratch.stacks[source], spares.normalised[source], count)
            core, pilot, spare = fused.decompose(sizes, guided, settings, scratch)
            grad, other, change = spares.stacks
            fused.gather_stack(found.change[image], images, channels, p, size, scratch, grad)
            if pulled.everything:
                _copy(core, change, count)
                lanes = (scratch.counts, scratch.context, scratch.weights, scratch.for_rule)
                rules.shrink(rule, change, pilot, guided, flat, *lanes)
                change, spare = fused.transform(change, spare, sizes, not forwards, scratch)
                fused.gather_stack(
                    found.weight[image], images, np.int64(1), p, size, scratch, other
                )
            rules.member_weights(rule, p * p, size, scratch.weights)
            fused.drop_padding(scratch.weights, size, scratch.counts, used)
            if pulled.everything:
                _of_aggregation(
                    grad, other, change, sizes, settings, scratch, spares, found, pulled
                )
            _weigh(grad, sizes, settings.window, scratch)

            grad, spare = fused.transform(grad, spare, sizes, forwards, scratch)
            pull_back(rule, core, pilot, grad, other, guided, flat, scratch, pulled)
            grad, spare = fused.transform(grad, spare, sizes, not forwards, scratch)
            if guided:
                other, spare = fused.transform(other, spare, sizes, not forwards, scratch)

            _of_normalisation(grad, other, guided, flat, scratch, spares, pulled.everything)
            for k in range(size):
                store(scratch.weights, k, splat(1))
            fused.drop_padding(scratch.weights, size, scratch.counts, used)
            fused.scatter_group(grad, images, sizes, spares.ones, scratch, found.noisy[image])
            if guided:
                fused.scatter_group(other, images, sizes, spares.ones, scratch, found.pilot[image])
            for lane in range(min(LANES, used)):
                group = members.order[image, first + lane]
                for c in range(channels):
                    found.levels[image, group, c] = spares.levels[c * LANES + lane]


@device_function
def _copy(source: np.ndarray, target: np.ndarray, count: int) -> None:
    for i in range(count):
        store(target, i, load(source, i))


@device_function
def _weigh(grad: np.ndarray, sizes: tuple, window: np.ndarray, scratch: Scratch) -> None:
    """Multiply by what the forward pass multiplied each patch's change by."""
    channels, p, _, size = sizes
    for c in range(channels):
        for place in range(p * p):
            gain = load(scratch.levels, c) * window[place // p * (len(window) // p) + place % p]
            for k in range(size):
                i = (c * p * p + place) * size + k
                store(grad, i, load(grad, i) * gain * load(scratch.weights, k))


@device_function
def _of_aggregation(
    grad: np.ndarray,
    of_weight: np.ndarray,
    change: np.ndarray,
    sizes: tuple,
    settings: Packed,
    scratch: Scratch,
    spares: Spares,
    found: Gradients,
    pulled: Pulled,
) -> None:
    """The gradients of the window, the members' weights, and the levels as the change's units."""
    channels, p, _, size = sizes
    window, numbers, is_learned = (
        settings.window,
        settings.rule.numbers,
        settings.rule.kind == rules.LEARNED,
    )
    for c in range(channels):
        store(spares.levels, c, splat(0))
    for place in range(p * p):
        share = window[place // p * (len(window) // p) + place % p]
        for k in range(size):
            weight, total = load(scratch.weights, k), load(of_weight, place * size + k)
            for c in range(channels):
                i = (c * p * p + place) * size + k
                product = load(grad, i) * load(change, i)
                total += product * load(scratch.levels, c)
                store(spares.levels, c, load(spares.levels, c) + product * weight * share)
            store(found.window, place, load(found.window, place) + total * weight)
            if is_learned:
                at = learned.weights_at(numbers, p * p) + k
                store(
                    pulled.numbers,
                    at,
                    load(pulled.numbers, at) + where(weight > 0, total * share, 0),
                )


@device_function
def _of_normalisation(
    grad: np.ndarray,
    of_pilot: np.ndarray,
    guided: bool,
    shape: tuple,
    scratch: Scratch,
    spares: Spares,
    everything: bool,
) -> None:
    """Turn the gradients of the normalised stacks into those of the pixels and the levels."""
    channels, area, size = shape
    stacks = (grad, of_pilot)
    for c in range(channels):
        inverse, total, along = 1 / load(scratch.levels, c), splat(0), splat(0)
        for source in range(2 if guided else 1):
            stack, values = stacks[source], spares.normalised[source]
            for i in range(c * area * size, (c + 1) * area * size):
                value = load(stack, i) * inverse
                store(stack, i, value)
                total += value
                if everything:
                    along += value * load(values, i)
        store(spares.levels, c, load(spares.levels, c) - along)
        centred, guide = absolute(load(scratch.centres, c)) > 0, of_pilot if guided else grad
        mean = where(centred, total / (load(scratch.counts, 0) * area), 0)
        for i in range(c * area * size, (c + 1) * area * size):
            store(guide, i, load(guide, i) - mean)
