"""The multiscale pass: further steps on a pyramid of the result, which remove low-frequency noise.

Demosaicing and a camera's own smoothing leave noise that is wider than a patch and than a refiner's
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
from torch_hosvd.learned import conditioning, refiner
from torch_hosvd.learned.steps import Step, in_whole_cells, parts
from torch_hosvd.noise.map import CELL, NoiseMap

SHRINK = 4  # for the first of these steps; each further one halves the size again
COUNT = 2  # the steps that training makes
REMAINING = 0.7  # about the share of the coarse noise that is still there
# A smaller image shows too little around such noise. At half of this, the steps do nothing.
FULL_SIDE = 96


class PyramidLevel(NamedTuple):
    """The components of results and of their inputs at a small size, and the noise that is left there."""

    result: Tensor
    noisy: Tensor
    level: Tensor
    features: Tensor

    @classmethod
    def of(
        cls,
        x: Tensor,
        result: Tensor,
        noise: NoiseMap,
        limits: conditioning.Limits,
        dtype: torch.dtype,
    ) -> "PyramidLevel":
        """From ``(B, C, H, W)`` in the data's units. The sides are padded to whole cells."""
        noisy, small = (ops.block_means(y.to(result.dtype), SHRINK) for y in (x, result))
        frame = small.shape[2], small.shape[3]
        noisy, small = (in_whole_cells(y, refiner.CELL << (COUNT - 1)) for y in (noisy, small))
        noisy, components = (noise.colour.components(y, dtype) for y in (noisy, small))
        _, features, deviation = conditioning.condition(
            small, components, noise, limits, frame=frame
        )
        coarse = torch.hypot(*deviation.unbind(2)[2:]) / math.sqrt(2)  # of the two coarsest scales
        level = conditioning.by_pixel(coarse.clamp_min(conditioning.LEAST_LEVEL), deviation, small)
        return cls(components, noisy, level * (REMAINING / SHRINK), features)

    def change(self, steps: Sequence[Step], backend: Backend) -> Tensor:
        """What the steps add to the result."""
        pyramid_level, total = self, torch.zeros_like(self.result)
        for index, step in enumerate(steps):
            if index:
                pyramid_level = pyramid_level._halved()
            change = pyramid_level._change(step, backend)
            pyramid_level = pyramid_level._replace(result=pyramid_level.result + change)
            total = total + (ops.upsampled(change, 1 << index, total) if index else change)
        return total

    def _halved(self) -> "PyramidLevel":
        result, noisy, level, features = (F.avg_pool2d(x.flatten(1, -3), 2) for x in self)
        return PyramidLevel(
            result, noisy, level / 2, features.unflatten(1, self.features.shape[1:3])
        )

    def _change(self, step: Step, backend: Backend) -> Tensor:
        def job(tile: tiling.Tile) -> Tensor:
            x, level = (tile.crop(y).contiguous() for y in (self.result, self.level))
            features = self.features.narrow(0, tile.images.start, len(tile.images))
            for dim, start, length in zip((3, 4), tile.corner, x.shape[2:], strict=True):
                features = features.narrow(dim, start // CELL, length // CELL)
            estimate = step.stage(x, backend, None, level, features)
            noisy = tile.crop(self.noisy) if step.refiner.compares else None
            return step.refined(x, estimate, noisy, level, features, None, backend)[0] - x

        return tiling.stitch(tiling.in_turn(job, parts(self.result)), torch.empty_like(self.result))


def correct(
    steps: Sequence[Step],
    x: Tensor,
    result: Tensor,
    noise: NoiseMap,
    limits: conditioning.Limits,
    dtype: torch.dtype,
    backend: Backend,
) -> Tensor:
    """Take low-frequency noise out of ``result``, in place. Values that it has kept from ``x`` stay.

    No value is pushed beyond the limits: where few photons arrive, it would turn negative.
    """
    if (share := min(1, 2 * min(x.shape[2:]) / FULL_SIDE - 1)) <= 0:
        return result
    noise, unchanged = (
        noise.select(range(len(x))),
        result.clone() if result.requires_grad else result,
    )
    small = PyramidLevel.of(x, unchanged, noise, limits, dtype).change(steps, backend)
    small = noise.colour.to_data_units(share * small * noise.noisy_components())
    for c in range(x.shape[1]):  # one at a time, which bounds the memory
        change, plane, before, low, high = (
            y.narrow(1, c, 1) for y in (small, unchanged, x, *limits[:2])
        )
        change = ops.upsampled(change, SHRINK, plane).mul_(plane != before)
        change = change.maximum((low - plane).clamp_max(0)).minimum((high - plane).clamp_min(0))
        result.narrow(1, c, 1).add_(change)
    return result
