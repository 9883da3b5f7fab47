"""What follows the method on a stack with mapped noise, for changes that are slow or brief.

1. If the result hardly changes from frame to frame, the method also runs on the means of four frames.
   There it reaches four times as far and meets half the noise, so that run gives the slow part.
2. Brief events, which shrinkage has lowered, are scaled back to their least-squares height.

Images are ``(F, C, H, W)``, and local statistics are taken in cells of 4×4 pixels. The constants were
chosen on simulated films of cells, and on still and moving validation photographs.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.sampling import subsample

BIN = 4  # frames
LEAST_FRAMES, LEAST_SIDE = 2 * BIN, 16
SKEWED = 1.0, 2.0  # the noise's skewness from which single photons stand out, and do so everywhere
# Energies of changes in the result, against the noise's variance.
STILL = 0.2, 0.3  # the mean one at which the run on means fades out, as it would gain little
FAINT, MOVING = 0.1, 0.5  # a local one below the first is noise; above the second, means blur it
EVENT = 0.1, 0.2  # a local one from which an event is fitted
BRIEF = 2.0, 4.0  # an event's energy against the mean of the frames around it; motion has 1
MOST_GAIN = 0.6  # what is added to an event at most, against its height
#: The method, which takes frames and their noise.
Remove = Callable[[Tensor, NoiseEstimate], Tensor]


def remove_noise(remove: Remove, x: Tensor, noise: NoiseEstimate) -> Tensor:
    """Denoise a stack."""
    if len(x) < LEAST_FRAMES or min(x.shape[2:]) < LEAST_SIDE:
        return remove(x, noise)
    assert noise.map is not None
    noisy = x.to(torch.promote_types(x.dtype, torch.float32))
    first, unit = remove(noisy, noise), noise.map.colour.unit.to(noisy)
    unit = unit.where(unit > 0, 1)  # which keeps the squares within range
    result = first + _slow_correction(remove, noisy, first, noise, unit)
    result = result + _lost_events((noisy - result) / unit, (result - result[0]) / unit) * unit
    # Spikes and constant areas, which the method has left alone, stay as they are.
    return torch.where(first == noisy, first, result).to(x.dtype)


def _slow_correction(
    remove: Remove, noisy: Tensor, result: Tensor, noise: NoiseEstimate, unit: Tensor
) -> Tensor | float:
    """What gives the result the slow part of the run on means, and drops its faint fast changes."""
    means = _binned(result)
    fast = kept = (result - _unbinned(means, len(result))) / unit
    if (skewed := ops.ramp(_skewness(noisy), *SKEWED)).any():
        # The method has kept bright photons as detail. An event covers more pixels than they do.
        kept = fast.lerp(ops.box(ops.box(fast, 3), 5), skewed.to(fast))
    variance = _variance((noisy - result) / unit + (fast - kept))
    energy = _local(ops.block_means(kept.detach(), 2).square()) / variance
    if not (share := 1 - ops.ramp(ops.precise(energy.clamp_max(10)).mean().to(energy), *STILL)):
        return 0.0
    gains = torch.ones_like(energy[:, 0, 0, 0]) if noise.gains is None else noise.gains
    gains = (_binned(gains.square()) * (len(means) / len(result))).sqrt().float()
    slow = remove_noise(remove, _binned(noisy), noise._replace(gains=gains))
    is_still, is_faint = (
        ops.upsampled(1 / (1 + (energy / limit).square()), 4, result) for limit in (MOVING, FAINT)
    )
    slow_change = is_still * _unbinned(slow - means, len(result))
    return share * (slow_change + ((1 - is_faint) * kept - fast) * unit)


def _lost_events(removed: Tensor, result: Tensor) -> Tensor:
    """The part of what was removed that has the shape of a brief change in the result."""
    small = ops.block_means(result.detach(), 2)
    event = ops.box(small - _temporal_mean(small, 2 * BIN), 3)
    energy, variance = _local(event.square()), _variance(removed)
    gain = _local(event * ops.block_means(removed, 2)) / (energy + 1e-3 * variance)
    brevity = energy / (_temporal_mean(energy, 2 * BIN) + 1e-3 * variance)
    gain = (
        gain.clamp(0, MOST_GAIN) * ops.ramp(energy / variance, *EVENT) * ops.ramp(brevity, *BRIEF)
    )
    return ops.upsampled(ops.upsampled(gain, 2, event) * event, 2, result)


def _skewness(x: Tensor) -> Tensor:
    """``(C, 1, 1)``: that of the pixels' values over time, in the median block of 8×8."""
    sample = subsample(x.detach()[: 2 * LEAST_FRAMES])
    sample = sample - sample.mean(0)
    sample = sample / sample.abs().amax()
    second, third = (ops.block_means(y.mean(0, True), 8) for y in (sample.square(), sample**3))
    return (third / second**1.5)[0].flatten(1).nanmedian(1).values.nan_to_num().view(-1, 1, 1)


def _variance(removed: Tensor) -> Tensor:
    """For each cell, the noise's variance in means of 2×2 pixels, as the cells' own means imply it."""
    cells = ops.block_means(removed.detach(), 4)
    return 4 * ops.box(_temporal_mean(cells.square(), BIN), 3) + 1e-12


def _local(small: Tensor) -> Tensor:
    """For each cell, the mean of an image of half the size over the 12×12 pixels around it."""
    return ops.box(ops.block_means(small, 2), 3)


def _temporal_mean(x: Tensor, reach: int) -> Tensor:
    """For each frame, the mean of those within ``reach`` of it."""
    frames = torch.arange(len(x), device=x.device)
    counts = frames.clamp_max(reach) + frames.flip(0).clamp_max(reach) + 1
    windows = F.pad(x, (0, 0, 0, 0, 0, 0, reach, reach)).unfold(0, len(x), 1).movedim(-1, 1)
    return sum(windows[1:], windows[0]) / counts.view(-1, 1, 1, 1)


def _binned(x: Tensor) -> Tensor:
    """The means of ``BIN`` frames each, or of a few more where that leaves none over."""
    count = len(x) // BIN
    ends = [len(x) * i // count for i in range(1, count)]
    return torch.stack([frames.mean(0) for frames in x.tensor_split(ends)])


def _unbinned(means: Tensor, length: int) -> Tensor:
    """Interpolate them linearly to that many frames."""
    frames = torch.arange(length, dtype=means.dtype, device=means.device)
    places = ((frames + 0.5) * (len(means) / length) - 0.5).clamp(0, len(means) - 1)
    before = places.long().clamp_max(len(means) - 2)
    return means[before].lerp(means[before + 1], (places - before).view(-1, 1, 1, 1))
