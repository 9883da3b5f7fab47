"""The noise map: a standard deviation by position, intensity, component and wavelet scale."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import pooling
from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.psd import Spectrum

CELL = 4  # pixels along a side of a cell of the map
FIELD = 24  # the most points along a side of the field
#: Each scale's share of a pixel's variance. The last stands for all coarser ones too.
SHARES = (3 / 4, 3 / 16, 3 / 64, 1 / 64)
SCALES = len(SHARES)  # of Haar details, from 2 to 16 pixels


class NoiseMap(NamedTuple):
    """For each component and scale, two noise level functions times a coarse field over the frame.

    One function takes the component's own intensity, and one the first component's. So a map follows
    the content, and serves other frames of the same instrument.

    Attributes:
        colour: The transform to the components.
        knots: ``(B, C, K)``, rising values of each component.
        curves: ``(B, C, S, 2K)``, logarithms: at the component's own knots, then at the first one's.
        field: ``(B, C, S, h, w)``, the factors that are left, at the centres of equal parts of the frame.
        spectrum: How each component's power is spread over direction and frequency, if that is known.
    """

    colour: ColourTransform
    knots: Tensor
    curves: Tensor
    field: Tensor
    spectrum: Spectrum | None = None

    @classmethod
    def fit(
        cls, colour: ColourTransform, intensity: Tensor, logs: Tensor, frames: int = 1
    ) -> "NoiseMap":
        """Fit ``(B, C, S, h, w)`` log deviations, in cells of ``(B, C, h, w)`` intensity.

        The cells may be those of several ``frames``, one below the other, which share the field.
        """
        batch, channels, _, height, width = logs.shape
        knots = pooling.knots(intensity.flatten(0, 1)).unflatten(0, (batch, channels))
        basis = ops.precise(_spline_basis(intensity, knots))  # (B·C, 2K, h·w)
        y = ops.precise(logs).flatten(0, 1)
        mean = y.mean((2, 3), keepdim=True)
        sides = height // frames, width
        down, across = (
            interpolation_weights(min(FIELD, (n + 1) // 2), range(n), n, y) for n in sides
        )
        down = down.repeat(1, frames)

        def coarse(x: Tensor) -> Tensor:
            return (
                (down / down.sum(1, keepdim=True)) @ x @ (across / across.sum(1, keepdim=True)).mT
            )

        def detail(x: Tensor) -> Tensor:  # a high-pass, as the field will take the slow changes
            return (x - 0.8 * (down.mT @ coarse(x) @ across)).flatten(2)

        terms = detail(basis.unflatten(2, (height, width)))
        # Penalise slopes, so that intensities with few cells follow their neighbours.
        steps = torch.eye(knots.shape[2], dtype=y.dtype, device=y.device).diff(dim=0)
        roughness = torch.block_diag(steps.mT @ steps, 3 * steps.mT @ steps)
        ridge = 0.02 * roughness + 1e-3 * torch.eye(len(roughness), dtype=y.dtype, device=y.device)
        system = terms @ terms.mT + ridge, terms @ detail(y - mean).mT
        curves = torch.linalg.solve_ex(*map(ops.for_solver, system))[0].mT.to(y.device)
        field = coarse(y.exp()) / coarse((curves @ basis).view(y.shape).exp())
        curves, field = (t.float().unflatten(0, (batch, channels)) for t in (curves, field))
        return cls(colour, knots, curves, field)

    def deviation(
        self,
        components: Tensor,
        corner: tuple[int, int] = (0, 0),
        frame: tuple[int, int] | None = None,
    ) -> Tensor:
        """``(B, C, S, h, w)`` for the cells of ``(B, C, H, W)``, at ``corner`` of a ``frame``."""
        intensity = cell_means(components)
        (height, width), size = intensity.shape[2:], frame or components.shape[2:]
        down, across = (
            interpolation_weights(
                points,
                range(start // CELL, start // CELL + n),
                math.ceil(length / CELL),
                intensity,
            )
            for points, start, n, length in zip(
                self.field.shape[3:], corner, (height, width), size, strict=True
            )
        )
        logs = self.curves.flatten(0, 1).to(intensity) @ _spline_basis(
            intensity, self.knots.to(intensity)
        )
        field = down.mT @ self.field.to(intensity) @ across
        return field * logs.view(field.shape).exp()

    def noisy_components(self) -> Tensor:
        """``(B, C, 1, 1)``: which components have any noise."""
        return self.field.flatten(2).any(2)[..., None, None]

    def times(self, factor: Tensor | float) -> "NoiseMap":
        """The map of noise that is stronger by a factor."""
        return self._replace(field=self.field * factor)

    def cropped(self, spans: Sequence[range], frame: Sequence[int]) -> "NoiseMap":
        """The map whose frame is these rows and columns of the present one."""

        def crop(x: Tensor, first_dim: int) -> Tensor:
            for dim, (span, length) in enumerate(zip(spans, frame, strict=True), first_dim):
                # The new points lie between the old ones, so they are up to twice as dense.
                count = min(x.shape[dim], math.ceil(2 * x.shape[dim] * len(span) / length) + 1)
                start, step = 2 * count * span.start + len(span), 2 * len(span)
                centres = range(start, start + count * step, step)  # in 1 / (2·count) pixels
                weights = interpolation_weights(x.shape[dim], centres, 2 * count * length, x)
                x = (x.movedim(dim, -1) @ weights).movedim(-1, dim)
            return x

        spectrum = self.spectrum
        spectrum = spectrum and spectrum._replace(variation=crop(spectrum.variation, 1))
        return self._replace(field=crop(self.field, 3), spectrum=spectrum)

    def rounded(self) -> "NoiseMap":
        """The map in the precision that it is stored in."""

        def half(x: Tensor) -> Tensor:
            return x.clamp(-6e4, 6e4).half().float()

        spectrum = self.spectrum and Spectrum(*map(half, self.spectrum))
        return self._replace(curves=half(self.curves), field=half(self.field), spectrum=spectrum)

    @classmethod
    def joined(cls, maps: Sequence["NoiseMap"]) -> "NoiseMap":
        """The maps of several batches of one size, as those of one batch."""
        return _each_tensor(lambda *tensors: torch.cat(tensors), *maps)

    def select(self, images: range) -> "NoiseMap":
        """The maps of some images of the batch; a single map serves them all."""
        return _each_tensor(lambda x: of_images(x, images), self)

    def to(self, device: torch.device, dtype: torch.dtype) -> "NoiseMap":
        """The map for images on that device, with the origin and unit in their precision."""
        origin, unit, basis = self.colour
        colour = ColourTransform(origin.to(dtype), unit.to(dtype), basis)
        return _each_tensor(lambda x: x.to(device), self._replace(colour=colour))


def of_images(x: Tensor, images: range) -> Tensor:
    """Some entries of a batch. A batch of one serves all images."""
    return (
        x.expand(len(images), *x.shape[1:])
        if len(x) == 1
        else x.narrow(0, images.start, len(images))
    )


def _each_tensor(function: Callable[..., Tensor], *trees: Any) -> Any:
    """Apply a function to the matching tensors of nested named tuples."""
    if not isinstance(trees[0], tuple):
        return None if trees[0] is None else function(*trees)
    return type(trees[0])(*(_each_tensor(function, *fields) for fields in zip(*trees, strict=True)))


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


def _spline_basis(intensity: Tensor, knots: Tensor) -> Tensor:
    basis = pooling.spline_basis(intensity.flatten(0, 1), knots.flatten(0, 1)).unflatten(
        0, knots.shape[:2]
    )
    return torch.cat([basis, basis.narrow(1, 0, 1).expand_as(basis)], dim=2).flatten(0, 1)


def interpolation_weights(points: int, cells: range, total: int, like: Tensor) -> Tensor:
    """``(points, cells)``: weights that interpolate between points spread over ``total`` cells."""
    index = torch.arange(cells.start, cells.stop, cells.step, dtype=like.dtype, device=like.device)
    position = ((index + 0.5) * (points / total) - 0.5).clamp(0, points - 1)
    return (
        1
        - (position - torch.arange(points, dtype=like.dtype, device=like.device).unsqueeze(1)).abs()
    ).relu()


def haar_energy(x: Tensor) -> Tensor:
    """The mean square of the three Haar details of the 2×2 pixels at each place."""
    x = F.pad(x, (0, 1, 0, 1), "reflect")
    down, across = x.diff(dim=2), x.diff(dim=3)
    height, width = down.shape[2], across.shape[3]
    details = (
        down.narrow(3, 0, width) + down.narrow(3, 1, width),
        across.narrow(2, 0, height) + across.narrow(2, 1, height),
        down.diff(dim=3),
    )
    return (details[0].square() + details[1].square() + details[2].square()) / 12
