"""The last part of removing measured noise: further steps, on the result at smaller sizes.

Demosaicing and a camera's own smoothing leave blotches that are wider than a patch and than a refiner's
filters. At a quarter of the size a step reaches four times as far, for a sixteenth of the work.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops, tiling
from torch_hosvd.backends import Backend
from torch_hosvd.learned import context, refiner
from torch_hosvd.learned.steps import Step, in_whole_cells, parts
from torch_hosvd.noise.map import CELL, NoiseMap

SHRINK = 4  # for the first of these steps; each further one halves the size again
COUNT = 2  # the steps that training makes
LEFT = 0.7  # about the share of the coarse noise that is still there
# A smaller image shows too little around a blotch. At half of this, the steps do nothing.
FULL_SIDE = 96


class Overview(NamedTuple):
    """The components of results at a small size, and the noise that they have there."""

    result: Tensor
    level: Tensor
    features: Tensor

    @classmethod
    def of(
        cls, result: Tensor, noise: NoiseMap, limits: context.Limits, dtype: torch.dtype
    ) -> "Overview":
        """From ``(B, C, H, W)`` in the data's units. The sides are padded to whole cells."""
        small = ops.block_means(result, SHRINK)
        frame = small.shape[2], small.shape[3]
        small = in_whole_cells(small, refiner.CELL << (COUNT - 1))
        components = noise.axes.components(small, dtype)
        deviation = noise.deviation(components.detach(), frame=frame)
        features = context.describe(small.detach(), noise.axes, deviation, limits)[1]
        coarse = torch.hypot(*deviation.unbind(2)[2:]) / math.sqrt(2)  # of the two coarsest scales
        level = context.by_pixel(coarse.clamp_min(context.LEAST_LEVEL), deviation, small)
        return cls(components, level * (LEFT / SHRINK), features)

    def change(self, steps: Sequence[Step], backend: Backend) -> Tensor:
        """What the steps add to the result."""
        own, total = self, torch.zeros_like(self.result)
        for index, step in enumerate(steps):
            if index:
                own = own._halved()
            change = own._change(step, backend)
            own = own._replace(result=own.result + change)
            total = total + (context.enlarged(change, 1 << index, total) if index else change)
        return total

    def _halved(self) -> "Overview":
        result, level, features = (F.avg_pool2d(x.flatten(1, -3), 2) for x in self)
        return Overview(result, level / 2, features.unflatten(1, self.features.shape[1:3]))

    def _change(self, step: Step, backend: Backend) -> Tensor:
        def job(tile: tiling.Tile) -> Tensor:
            x, level = (tile.crop(y).contiguous() for y in (self.result, self.level))
            told = self.features.narrow(0, tile.images.start, len(tile.images))
            for dim, start, length in zip((3, 4), tile.corner, x.shape[2:], strict=True):
                told = told.narrow(dim, start // CELL, length // CELL)
            estimate = step.stage(x, backend, None, level, told)
            return step.refined(x, estimate, None, level, told, None, backend)[0] - x

        return tiling.stitch(tiling.in_turn(job, parts(self.result)), torch.empty_like(self.result))


def weakened(
    steps: Sequence[Step],
    x: Tensor,
    result: Tensor,
    noise: NoiseMap,
    limits: context.Limits,
    dtype: torch.dtype,
    backend: Backend,
) -> Tensor:
    """Take blotches out of ``result``, in place. Values that it has kept from ``x`` stay.

    No value is pushed beyond the limits: where few photons arrive, it would turn negative.
    """
    if (share := min(1, 2 * min(x.shape[2:]) / FULL_SIDE - 1)) <= 0:
        return result
    noise, seen = noise.select(range(len(x))), result.clone() if result.requires_grad else result
    small = Overview.of(seen, noise, limits, dtype).change(steps, backend)
    small = noise.axes.change(share * small * noise.noisy_components())
    for c in range(x.shape[1]):  # one at a time, which bounds the memory
        change, plane, before, low, high = (
            y.narrow(1, c, 1) for y in (small, seen, x, *limits[:2])
        )
        change = context.enlarged(change, SHRINK, plane).mul_(plane != before)
        change = change.maximum((low - plane).clamp_max(0)).minimum((high - plane).clamp_min(0))
        result.narrow(1, c, 1).add_(change)
    return result
