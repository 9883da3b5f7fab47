"""The backward pass of the fused filter.

With matches and factors fixed, a stage is linear except for its rule. So the kernel finds the factors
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
from torch_hosvd.backends.cpu.rule_gradients import RuleGradients, accumulate, rule_backward
from torch_hosvd.backends.cpu.simd import LANES, absolute, buffer, load, splat, store, where
from torch_hosvd.backends.protocol import Adjoint, Crop, Filter
from torch_hosvd.tiling import Sums


class Gradients(NamedTuple):
    """The given gradients of the two sums, and then those that the kernel accumulates."""

    change: np.ndarray
    weight: np.ndarray
    noisy: np.ndarray
    pilot: np.ndarray
    levels: np.ndarray
    window: np.ndarray  # a vector for each pixel; the lanes are summed at the end
    rule: RuleGradients


class MoreScratch(NamedTuple):
    """The memory that the backward pass needs beside the forward pass's."""

    tensors: tuple  # three group tensors: for two gradients, and for the forward pass's change
    normalised: tuple  # the noisy group tensor and the pilot's, before their decomposition
    levels: np.ndarray  # their gradients
    ones: np.ndarray  # a uniform window


def adjoint(settings: Filter) -> Adjoint:
    """The backward pass of the fused filter with these settings."""
    assert settings.twin is not None
    packed = fused.pack(settings)
    if packed.rule.kind == rules.LEARNED:
        parameters = learned.pack(*settings.twin.parameters)
    else:
        parameters = torch.from_numpy(packed.rule.parameters)
    return Adjoint((parameters, settings.window), lambda *tile: _gradients(packed, *tile))


def _gradients(
    settings: Packed, crop: Crop, grad_sums: Sums, beyond_pixels: bool
) -> tuple[Tensor | None, ...]:
    p, size, shape = settings.patch_size, crop.groups.positions.shape[-1], crop.noisy.shape
    images, members, scratch = fused.prepare(crop, p)
    noisy = np.zeros_like(images.noisy)
    pilot = np.zeros_like(noisy) if images.guided else noisy
    change, weight = map(flat_with_slack, grad_sums)
    tensors = tuple(buffer(len(scratch.noisy) // LANES) for _ in range(5))
    ones = np.zeros((p, len(settings.window) // p), np.float32)
    ones[:, :p] = 1
    extra = MoreScratch(tensors[:3], tensors[3:], buffer(shape[1]), ones.ravel())
    parameters = buffer(len(settings.rule.parameters) if beyond_pixels else 0)
    rule_grads = RuleGradients(beyond_pixels, parameters, learned.workspace(p * p, size))
    levels, window = np.zeros_like(members.levels), buffer(p * p)
    grads = Gradients(change, weight, noisy, pilot, levels, window, rule_grads)
    _backward(images, members, settings, scratch, extra, grads)

    pixels = (torch.from_numpy(x[:, :-8].reshape(shape)) for x in (noisy, pilot))
    if not beyond_pixels:
        return *pixels, None, None, None
    shared = crop.level is not None and crop.level.shape[2] == 1
    sums = (x.reshape(-1, LANES).sum(1) for x in (parameters, window))
    return *pixels, *map(torch.from_numpy, (levels.sum(2) if shared else levels, *sums))


@kernel
def _backward(
    images: Images,
    members: Members,
    settings: Packed,
    scratch: Scratch,
    extra: MoreScratch,
    grads: Gradients,
) -> None:
    p, channels, guided, rule = settings.patch_size, images.channels, images.guided, settings.rule
    groups, beyond_pixels = members.positions.shape[1], grads.rule.beyond_pixels
    forwards = np.bool_(True)
    for image in range(len(members.positions)):
        for first in range(0, groups, LANES):
            size = fused.fill_lanes(images, members, image, first, settings, scratch)
            sizes, count, used = (channels, p, p, size), channels * p * p * size, groups - first
            if beyond_pixels:
                _copy(scratch.noisy, extra.normalised[0], count)
                if guided:
                    _copy(scratch.pilot, extra.normalised[1], count)
            cores, spare = fused.decompose(sizes, guided, settings, scratch)
            grad, other, change = extra.tensors
            fused.gather_group(grads.change[image], images, sizes, scratch, grad)
            if beyond_pixels:
                _copy(cores.noisy, change, count)
                copies = learned.Cores(change, *cores[1:])
                rules.shrink(rule, copies, scratch.weights, scratch.for_rule)
                change, spare = fused.transform(change, spare, sizes, not forwards, scratch)
                one_channel = np.int64(1), p, p, size
                fused.gather_group(grads.weight[image], images, one_channel, scratch, other)
            rules.member_weights(rule, p * p, size, scratch.weights)
            fused.drop_padding(scratch.weights, size, scratch.counts, used)
            if beyond_pixels:
                _aggregation_backward(change, sizes, settings, scratch, extra, grads)
            _weigh(grad, sizes, settings.window, scratch)

            grad, spare = fused.transform(grad, spare, sizes, forwards, scratch)
            rule_backward(rule, cores, (grad, other), scratch.for_rule, grads.rule)
            grad, spare = fused.transform(grad, spare, sizes, not forwards, scratch)
            if guided:
                other, spare = fused.transform(other, spare, sizes, not forwards, scratch)

            _normalisation_backward((grad, other), cores, scratch, extra, beyond_pixels)
            for k in range(size):
                store(scratch.weights, k, splat(1))
            fused.drop_padding(scratch.weights, size, scratch.counts, used)
            fused.scatter_group(grad, images, sizes, extra.ones, scratch, grads.noisy[image])
            if guided:
                fused.scatter_group(other, images, sizes, extra.ones, scratch, grads.pilot[image])
            for lane in range(min(LANES, used)):
                group = members.order[image, first + lane]
                for c in range(channels):
                    grads.levels[image, group, c] = extra.levels[c * LANES + lane]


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
def _aggregation_backward(
    change: np.ndarray,
    sizes: tuple,
    settings: Packed,
    scratch: Scratch,
    extra: MoreScratch,
    grads: Gradients,
) -> None:
    """The gradients of the window, the members' weights, and the levels where they scale the change."""
    channels, p, _, size = sizes
    window, rule, (grad, grad_weight, _) = settings.window, settings.rule, extra.tensors
    for c in range(channels):
        store(extra.levels, c, splat(0))
    for place in range(p * p):
        share = window[place // p * (len(window) // p) + place % p]
        for k in range(size):
            weight, total = load(scratch.weights, k), load(grad_weight, place * size + k)
            for c in range(channels):
                i = (c * p * p + place) * size + k
                product = load(grad, i) * load(change, i)
                total += product * load(scratch.levels, c)
                accumulate(extra.levels, c, product * weight * share)
            accumulate(grads.window, place, total * weight)
            if rule.kind == rules.LEARNED:
                at = learned.weights_at(rule.parameters, p * p) + k
                accumulate(grads.rule.parameters, at, where(weight > 0, total * share, 0))


@device_function
def _normalisation_backward(
    tensors: tuple, cores: learned.Cores, scratch: Scratch, extra: MoreScratch, beyond_pixels: bool
) -> None:
    """Turn the gradients of the normalised tensors into those of the pixels and the levels."""
    (channels, area, size), guided, (grad, grad_pilot) = cores.shape, cores.guided, tensors
    for c in range(channels):
        inverse, total, level_term = 1 / load(scratch.levels, c), splat(0), splat(0)
        for source in range(2 if guided else 1):
            tensor, values = tensors[source], extra.normalised[source]
            for i in range(c * area * size, (c + 1) * area * size):
                value = load(tensor, i) * inverse
                store(tensor, i, value)
                total += value
                if beyond_pixels:
                    level_term += value * load(values, i)
        store(extra.levels, c, load(extra.levels, c) - level_term)
        centred, guide = absolute(load(scratch.centres, c)) > 0, grad_pilot if guided else grad
        mean = where(centred, total / (load(scratch.counts, 0) * area), 0)
        for i in range(c * area * size, (c + 1) * area * size):
            store(guide, i, load(guide, i) - mean)
