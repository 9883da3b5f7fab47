"""The launches that gather, decompose, shrink, invert and aggregate a tile's groups."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torch_hosvd.backends.gpu.program import Argument, Device, Kernel, launch
from torch_hosvd.backends.protocol import KERNEL_RULES, Crop, Filter, GroupShape, Twin
from torch_hosvd.ops.learned import LEAST_ENERGY, MOST_ENERGY, REACH, UNITS
from torch_hosvd.tiling import Sums

THREADS = 256
LARGEST_MODE = 64  # a line of values along a mode is held in registers
PARTS = 4  # threads that share each sum of a small mode's Gram matrix, which has few entries
FINISH = Kernel("finish", THREADS)


def fits(device: Device, settings: Filter, shape: GroupShape) -> bool:
    """Whether a device can hold one group of a stage whose rule has a twin."""
    largest = max(shape.members, shape.channels, len(settings.window))
    return largest <= LARGEST_MODE and kernel(settings, shape).shared_bytes <= device.shared_bytes


def kernel(settings: Filter, shape: GroupShape) -> Kernel:
    """The filter's kernel for one stage."""
    assert settings.twin is not None
    (members, channels, guided), p = shape, len(settings.window)
    modes, row = (members, channels, p, p), channels * p * p | 1
    sides = [n + n % 2 for n in modes]
    areas, pairs = [side**2 for side in sides], sum(sides) // 2
    constants: dict[str, int | float] = {"K": members, "C": channels, "P": p, "ROW": row}
    constants |= {"STACKS": 1 + guided, "LARGEST": max(modes), "PARTS": PARTS}
    constants["RULE"] = KERNEL_RULES.index(settings.twin.name)
    for mode in range(4):
        constants[f"PRIORS_{mode}"] = settings.priors[mode].shape[-1] if settings.priors else 0
    floats = {"tensors": (1 + guided) * members * row, "window": p * p, "weights": members}
    floats |= {"levels": channels, "centres": channels, "totals": members * channels}
    floats |= {"matrices": sum(areas), "vectors": sum(areas), "parts": PARTS * sum(areas[1:])}
    floats |= {"cosines": pairs, "sines": pairs}
    integers = {"positions": members, "real": members, "retained": 1}
    integers |= {"busy": pairs, "ranks": 2 * pairs}
    if settings.twin.name == "learned":
        features, energies = settings.twin.parameters[0].by_context.shape[1], 1 + 2 * guided
        place_row = UNITS + 4  # padding that avoids bank conflicts in shared memory
        constants |= {"UNITS": UNITS, "FEATURES": features, "PLACE_ROW": place_row, "REACH": REACH}
        constants |= {"LEAST_ENERGY": LEAST_ENERGY, "MOST_ENERGY": MOST_ENERGY}
        floats |= {"inputs": 2 * 4 * (energies + 1) * UNITS, "outputs": 4 * UNITS + 4}
        floats |= {"means": channels * energies * (p * p + members + 1)}
        floats |= {"conditioning": channels * features}
        floats |= {"by_place": p * p * place_row, "by_rank": members * UNITS}
    return Kernel.of("filter", THREADS, constants, floats, integers)


def filter_groups(device: Device, settings: Filter) -> Callable[[Crop], Sums]:
    """The twin of ``TorchBackend.filter``."""
    twin, window = settings.twin, settings.window
    assert twin is not None
    priors = torch.cat([x.flatten() for x in settings.priors]) if settings.priors else None

    def run(crop: Crop) -> Sums:
        batch, channels, height, width = crop.noisy.shape
        groups, members = crop.groups.positions.shape[1:]
        shape = GroupShape(members, channels, crop.pilot is not None)
        sums = crop.noisy.new_zeros((batch, channels + 1, height, width), dtype=torch.int64)
        launch(
            device,
            kernel(settings, shape),
            batch * groups,
            noisy=crop.noisy,
            pilot=crop.pilot,
            positions=crop.groups.positions,
            mask=crop.groups.mask,
            level=None if crop.level is None else crop.level.expand(batch, groups, channels),
            conditioning=crop.conditioning,
            window=window,
            priors=priors,
            sums=sums,
            groups=groups,
            height=height,
            width=width,
            max_mean=settings.max_mean,
            **_rule(twin, shape.guided, sums.device),
        )
        return _finish(device, sums, window)

    return run


def _rule(twin: Twin, guided: bool, device: torch.device) -> dict[str, Argument]:
    """The filter's arguments that describe its rule."""
    if twin.name != "learned":
        strength, soft, *_ = (*twin.parameters, 0, 0)
        return {"weights": None, "by_member": None, "strength": strength, "soft": int(soft)}
    weights, by_member = twin.parameters
    weights = weights._replace(inputs=weights.inputs.narrow(2, 0, 4 if guided else 2))
    packed = torch.cat([weight.detach().flatten() for weight in weights]).to(device)
    return {"weights": packed, "by_member": by_member.to(device), "strength": 0, "soft": 0}


def _finish(device: Device, sums: Tensor, window: Tensor) -> Sums:
    batch, planes, height, width = sums.shape
    change, weight = (
        sums.new_empty((batch, n, height, width), dtype=torch.float32) for n in (planes - 1, 1)
    )
    launch(
        device,
        FINISH,
        math.ceil(weight.numel() / THREADS),
        sums=sums,
        window=window,
        change=change,
        weight=weight,
        images=batch,
        channels=planes - 1,
        height=height,
        width=width,
        side=len(window),
    )
    return Sums(change, weight)
