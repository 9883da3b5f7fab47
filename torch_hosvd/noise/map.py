"""Noise as its standard deviation by place, channel and scale, in a form that other frames can share."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import pooling
from torch_hosvd.noise.axes import Axes

CELL = 4  # pixels along a side of a cell of the map
FIELD = 24  # the most points along a side of the field
#: Each scale's share of a pixel's variance. The last stands for all coarser ones too.
SHARES = (3 / 4, 3 / 16, 3 / 64, 1 / 64)


class NoiseMap(NamedTuple):
    """For each component and scale, two curves of brightness times a coarse field over the frame.

    Attributes:
        axes: The components that it speaks of.
        knots: ``(B, C, K)``, rising values of each component.
        curves: ``(B, C, S, 2K)``, logarithms: at the component's own knots, then at the first one's.
        field: ``(B, C, S, h, w)``, the factors that are left, at the centres of equal parts of the frame.
    """

    axes: Axes
    knots: Tensor
    curves: Tensor
    field: Tensor

    @classmethod
    def fit(cls, axes: Axes, brightness: Tensor, logs: Tensor, frames: int = 1) -> "NoiseMap":
        """Fit ``(B, C, S, h, w)`` log deviations, in cells of ``(B, C, h, w)`` brightness.

        The cells may be those of several ``frames``, one below the other, which share the field.
        """
        batch, channels, _, height, width = logs.shape
        knots = pooling.knots(brightness.flatten(0, 1)).unflatten(0, (batch, channels))
        hats = ops.precise(_hats(brightness, knots))  # (B·C, 2K, h·w)
        y = ops.precise(logs).flatten(0, 1)
        mean = y.mean((2, 3), keepdim=True)
        sides = height // frames, width
        down, across = (_ramps(min(FIELD, (n + 1) // 2), range(n), n, y) for n in sides)
        down = down.repeat(1, frames)

        def coarse(x: Tensor) -> Tensor:
            return (
                (down / down.sum(1, keepdim=True)) @ x @ (across / across.sum(1, keepdim=True)).mT
            )

        def detail(x: Tensor) -> Tensor:  # mostly what the field could not take over
            return (x - 0.8 * (down.mT @ coarse(x) @ across)).flatten(2)

        terms = detail(hats.unflatten(2, (height, width)))
        steps = torch.eye(knots.shape[2], dtype=y.dtype, device=y.device).diff(dim=0)
        rough = torch.block_diag(steps.mT @ steps, 3 * steps.mT @ steps)
        ridge = 0.02 * rough + 1e-3 * torch.eye(len(rough), dtype=y.dtype, device=y.device)
        system = terms @ terms.mT + ridge, terms @ detail(y - mean).mT
        curves = torch.linalg.solve_ex(*map(ops.for_solver, system))[0].mT.to(y.device)
        field = coarse(y.exp()) / coarse((curves @ hats).view(y.shape).exp())
        curves, field = (t.float().unflatten(0, (batch, channels)) for t in (curves, field))
        return cls(axes, knots, curves, field)

    def deviation(
        self,
        components: Tensor,
        corner: tuple[int, int] = (0, 0),
        frame: tuple[int, int] | None = None,
    ) -> Tensor:
        """``(B, C, S, h, w)`` for the cells of ``(B, C, H, W)``, at ``corner`` of a ``frame``."""
        brightness = cell_means(components)
        (height, width), size = brightness.shape[2:], frame or components.shape[2:]
        down, across = (
            _ramps(
                points,
                range(start // CELL, start // CELL + n),
                math.ceil(length / CELL),
                brightness,
            )
            for points, start, n, length in zip(
                self.field.shape[3:], corner, (height, width), size, strict=True
            )
        )
        logs = self.curves.flatten(0, 1).to(brightness) @ _hats(
            brightness, self.knots.to(brightness)
        )
        field = down.mT @ self.field.to(brightness) @ across
        return field * logs.view(field.shape).exp()

    def noisy_components(self) -> Tensor:
        """``(B, C, 1, 1)``: which components have any noise."""
        return self.field.flatten(2).any(2)[..., None, None]

    def times(self, factor: Tensor | float) -> "NoiseMap":
        """The map of noise that is stronger by a factor."""
        return self._replace(field=self.field * factor)

    def rounded(self) -> "NoiseMap":
        """The map in the precision that it is stored in."""
        curves, field = (x.clamp(-6e4, 6e4).half().float() for x in (self.curves, self.field))
        return self._replace(curves=curves, field=field)

    @classmethod
    def joined(cls, maps: Sequence["NoiseMap"]) -> "NoiseMap":
        """The maps of several batches of one size, as those of one batch."""
        axes, *rest = zip(*maps, strict=True)
        return cls(Axes(*map(torch.cat, zip(*axes, strict=True))), *map(torch.cat, rest))

    def select(self, images: range) -> "NoiseMap":
        """The maps of some images of the batch; a single map serves them all."""

        def pick(x: Tensor) -> Tensor:
            return (
                x.expand(len(images), *x.shape[1:])
                if len(x) == 1
                else x.narrow(0, images.start, len(images))
            )

        return NoiseMap(Axes(*map(pick, self.axes)), *map(pick, self[1:]))

    def to(self, device: torch.device, dtype: torch.dtype) -> "NoiseMap":
        """The map for images on that device, with the origin and unit in their precision."""
        origin, unit, basis = self.axes
        axes = Axes(origin.to(dtype).to(device), unit.to(dtype).to(device), basis.to(device))
        return NoiseMap(axes, *(x.to(device) for x in self[1:]))


def cell_means(x: Tensor) -> Tensor:
    """The mean of the 6×6 pixels around each cell of ``(B, C, H, W)``."""
    right, bottom = (1 + -n % CELL for n in (x.shape[3], x.shape[2]))
    return F.avg_pool2d(ops.halved(F.pad(x, (1, right, 1, bottom), "replicate")), 3, 2)


def pixel_variance(deviation: Tensor) -> Tensor:
    """The variance of single pixels, ``(B, C, h, w)``, under ``(B, C, S, h, w)`` deviations."""
    first, *rest = (
        share * d.square() for share, d in zip(SHARES, deviation.unbind(2), strict=True)
    )
    return sum(rest, first)


def _hats(brightness: Tensor, knots: Tensor) -> Tensor:
    own = pooling.hats(brightness.flatten(0, 1), knots.flatten(0, 1)).unflatten(0, knots.shape[:2])
    return torch.cat([own, own.narrow(1, 0, 1).expand_as(own)], dim=2).flatten(0, 1)


def _ramps(points: int, cells: range, total: int, like: Tensor) -> Tensor:
    """``(points, cells)``: weights that interpolate between points spread over ``total`` cells."""
    index = torch.arange(cells.start, cells.stop, dtype=like.dtype, device=like.device)
    place = ((index + 0.5) * (points / total) - 0.5).clamp(0, points - 1)
    return (
        1 - (place - torch.arange(points, dtype=like.dtype, device=like.device).unsqueeze(1)).abs()
    ).relu()
