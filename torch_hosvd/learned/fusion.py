"""The last part of a step in a stack: where frames show the same, their results are averaged.

A group holds too few patches to take in all frames of a still scene, and a refiner sees one frame.
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hosvd.backends import Backend
from torch_hosvd.learned.refiner import Layer
from torch_hosvd.ops import box, halved

REACHES = (1, 3, 8)  # frames on each side
WIDTH = 24
_SHIFTS = len(REACHES) + 2
_ENERGIES = _SHIFTS + 3


class Fusion(nn.Module):
    """A few shifts towards the neighbouring frames' means, with gains from local statistics."""

    def __init__(self) -> None:
        super().__init__()
        self.entry = Layer(3 * _ENERGIES + 2 * _SHIFTS + 1, WIDTH, 1)
        self.hidden, self.exit = Layer(WIDTH, WIDTH), Layer(WIDTH, _SHIFTS, 1, gain=0)

    @torch.no_grad()
    def reset_parameters(self, generator: torch.Generator) -> None:
        """Set the starting point of training, at which it changes nothing."""
        for layer in (self.entry, self.hidden):
            layer.weight.normal_(generator=generator).mul_(math.sqrt(1 / layer.weight[0].numel()))

    def forward(
        self, noisy: Tensor, result: Tensor, level: Tensor | None, frames: range, backend: Backend
    ) -> Tensor:
        """Improve some ``frames`` of the ``result`` for ``(F, C, H, W)``, whose sides are whole cells."""
        current, removed = result[frames.start : frames.stop], noisy[frames.start : frames.stop]
        unit = 1 if level is None else level[frames.start : frames.stop]
        shifts = [(_mean(result, frames, reach) - current) / unit for reach in REACHES]
        residual = (_mean(noisy, frames, REACHES[-1]) - current) / unit - shifts[-1]
        shifts = [shift.clamp(-3, 3) for shift in (*shifts, residual, box(residual, 3))]
        with torch.no_grad():
            statistics = _statistics(
                shifts, (removed - current) / unit, (current - box(current, 3)) / unit
            )
            statistics = F.pad(statistics, (0, 0, 0, 0, 0, 1), value=backend.stack_axis == "Z")
        x = statistics.to(backend.network_dtype(current), memory_format=backend.memory_format)
        x = self.entry(x, backend).relu_()
        gains = self.exit(self.hidden(x, backend).relu_() + x, backend).to(current.dtype)
        gains = gains.repeat_interleave(2, 3).repeat_interleave(2, 2).split(1, 1)
        return current + unit * sum(gain * shift for gain, shift in zip(gains, shifts, strict=True))


def _mean(x: Tensor, frames: range, reach: int) -> Tensor:
    """For each of the frames, the mean of those within ``reach`` of it."""
    current = torch.arange(frames.start, frames.stop, device=x.device).unsqueeze(1)
    first, last = max(frames.start - reach, 0), min(frames.stop + reach, len(x))
    near = ((torch.arange(first, last, device=x.device) - current).abs() <= reach).to(x.dtype)
    base = x[frames.start]  # keeps the sum exact far from zero
    means = (near / near.sum(1, keepdim=True)) @ (x[first:last] - base).flatten(1)
    return means.view(-1, *x.shape[1:]) + base


def _statistics(shifts: list[Tensor], removed: Tensor, detail: Tensor) -> Tensor:
    """At half size: each shift's energy near and far, and its correlation with what was removed."""
    removed = removed.clamp(-4, 4)
    pairs = [(x, x) for x in (*shifts, removed, detail.clamp(-30, 30), box(removed, 3))]
    pairs += [(shift, removed) for shift in shifts]
    fine = halved(torch.stack([(a * b).mean(1) for a, b in pairs], 1))
    near = box(fine, 3)
    far = F.interpolate(box(halved(halved(fine)), 3), scale_factor=4, mode="bilinear")
    logs = [(x[:, :_ENERGIES] + 1e-3).log() / 2 + 1.5 for x in (fine, near, far)]
    agreements = (
        scale * x[:, _ENERGIES:] / (x[:, :_SHIFTS] + 1e-3).sqrt()
        for x, scale in ((near, 4), (far, 8))
    )
    return torch.cat([*logs, *agreements], 1)
