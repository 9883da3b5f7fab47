"""What a stack with mapped noise gets beside the network, for changes that are slow or brief.

- A still stack is also denoised as means of four frames. There the network reaches four times as far
  and meets half the noise, so that run gives the slow part of the result.
- Brief events, which shrinkage has lowered, are scaled back to their least-squares height.

Images are ``(F, C, H, W)``, and local statistics are taken in cells of 4×4 pixels. The constants were
chosen on simulated films of cells, and on still and moving validation photographs.
"""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.map import NoiseMap, haar_energy
from torch_hosvd.noise.sampling import subsample

BIN = 4  # frames
LEAST_FRAMES, LEAST_SIDE = 2 * BIN, 16
# The most that a still scene changes by within so many frames, against the noise's variance.
STILL, SPAN = 0.4, 16
SKEWED = 1.0, 2.0  # the noise's skewness from which single photons stand out, and do so everywhere
# Local energies of fast changes in the result, against the noise's variance.
FAINT, MOVING = 0.03, 0.5  # below the first they are noise; above the second, means blur them
EVENT = 0.1, 0.2  # from which an event is fitted
BRIEF = 2.0, 4.0  # an event's energy against the mean of the frames around it; motion has 1
MOST_GAIN = 0.6  # what is added to an event at most, against its height


def applies_to(x: Tensor) -> bool:
    """Whether a stack is long and wide enough."""
    return len(x) >= LEAST_FRAMES and min(x.shape[2:]) >= LEAST_SIDE


def is_still(x: Tensor, noise: NoiseMap) -> bool:
    """Whether nearby frames differ by little but noise, at the scales of 4 and 8 pixels."""
    span = min(len(x), SPAN)
    frames = range(len(x) // span * span)
    leading = noise.colour.components(subsample(x.detach()[: frames.stop]))[:, :1]
    mean = leading.unflatten(0, (-1, span)).mean(1).repeat_interleave(span, 0)
    change = 2 * ops.block_means(leading - mean, 2)
    energies = ops.block_means(haar_energy(change), 2), haar_energy(2 * ops.block_means(change, 2))
    knots, curves, field = (y[:, :1] for y in (noise.knots, noise.curves, noise.field))
    deviation = NoiseMap(noise.colour, knots, curves, field).select(frames).deviation(mean)
    ratio = torch.stack(energies, 2) / (deviation[:, :, 1:3].square() + 1e-12) * span / (span - 1)
    ratio = ops.precise(ratio.clamp_max(30))  # so that a few bright events do not decide
    # Bright photons are set aside as spikes when the noise is measured, but they count here.
    most = 1 + STILL * span / SPAN + float(_skewed(x).amax())
    return bool(ratio.sum() < most * (ratio > 1e-6).sum())


def means(x: Tensor, noise: NoiseMap) -> tuple[Tensor, NoiseMap]:
    """The means of the bins, and their noise."""
    field = noise.field if len(noise.field) == 1 else _binned(noise.field.square()).sqrt()
    return _binned(x), noise._replace(field=field * (len(x) // BIN / len(x)) ** 0.5)


def with_slow_part(x: Tensor, result: Tensor, slow: Tensor, noise: NoiseMap) -> Tensor:
    """The result with the slow part of that for the :func:`means`, and without faint fast changes."""
    unit, binned = _unit(noise), _binned(result)
    fast = kept = (result - _unbinned(binned, len(x))) / unit
    if (skewed := _skewed(x)).any():
        # The network has kept bright photons as detail. An event covers more pixels than they do.
        kept = fast.lerp(ops.box(ops.box(fast, 3), 5), skewed.to(fast))
    variance = _variance((x - result) / unit + (fast - kept))
    energy = _local(ops.block_means(kept.detach(), 2).square()) / variance
    still, faint = (
        ops.upsampled(1 / (1 + (energy / limit).square()), 4, x) for limit in (MOVING, FAINT)
    )
    change = still * _unbinned(slow - binned, len(x)) + ((1 - faint) * kept - fast) * unit
    # Constant areas stay as the network has left them, and so do spikes, unless they are photons.
    return result + change * ((result != x) | ((skewed > 0) & (x.amax(0) > x.amin(0))))


def with_events(x: Tensor, result: Tensor, noise: NoiseMap) -> Tensor:
    """The result with that part of what was removed which has the shape of a brief change in it."""
    unit = _unit(noise)
    removed, small = (x - result) / unit, ops.block_means((result - result[0]).detach() / unit, 2)
    event = ops.box(small - _temporal_mean(small, 2 * BIN), 3)
    energy, variance = _local(event.square()), _variance(removed)
    gain = _local(event * ops.block_means(removed, 2)) / (energy + 1e-3 * variance)
    brevity = energy / (_temporal_mean(energy, 2 * BIN) + 1e-3 * variance)
    weight = ops.ramp(energy / variance, *EVENT) * ops.ramp(brevity, *BRIEF)
    lost = ops.upsampled(gain.clamp(0, MOST_GAIN) * weight, 2, event) * event
    return result + ops.upsampled(lost, 2, x) * unit * (result != x)


def _unit(noise: NoiseMap) -> Tensor:
    """About each channel's noise, which keeps squares within range."""
    return noise.colour.unit.where(noise.colour.unit > 0, 1)


def _skewed(x: Tensor) -> Tensor:
    """``(C, 1, 1)``, from 0 to 1: how skewed the pixels' values are over time, in the median block."""
    sample = subsample(x.detach()[: 2 * LEAST_FRAMES])
    sample = sample - sample.mean(0)
    sample = sample / sample.abs().amax((0, 2, 3), keepdim=True)
    second, third = (ops.block_means(y.mean(0, True), 8) for y in (sample.square(), sample**3))
    skewness = (third / second**1.5)[0].flatten(1).nanmedian(1).values.nan_to_num()
    return ops.ramp(skewness, *SKEWED).view(-1, 1, 1)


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
