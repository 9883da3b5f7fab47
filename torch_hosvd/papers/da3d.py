"""Data-adaptive dual-domain denoising, as a last step after any denoiser."""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.core.denoiser import Denoiser, check_denoiser
from torch_hosvd.ops.checks import check_integer, check_positive
from torch_hosvd.ops.windows import trim
from torch_hosvd.papers.filters import filter_pixels

CELL = 16  # each square of this side has one block filtered at a time
LEAST_AREA = 10  # a smaller shape has too few pixels to filter, and takes the guide's values


class DA3D(Denoiser):
    """Denoise again in the Fourier domain of large shapes, which a first result outlines.

    The method of Pierazzo, Rais, Morel and Facciolo (ICIP 2015, IPOL 2017). It clears the artefacts
    that patch methods leave in smooth areas, and helps most at strong noise. It picks its blocks by
    their values, so it waits for the device, and it is slowest on busy images with little noise.

    Args:
        denoiser: Any ``denoiser(x, sigma)`` that assumes no value range. Its result is the guide.
        radius: Blocks have a side of ``2·radius + 2``.
        spatial_scale: ``σₛ``, the deviation of a shape's Gaussian, in pixels.
        range_scale: ``γᵣ``; more lets a shape take in pixels less like its centre.
        frequency_scale: ``γ_f``; more is smoother.
        coverage: ``τ``, the weight that every pixel must gather. Time grows in proportion.

    References:
        - Pierazzo and Facciolo (2017), https://doi.org/10.5201/ipol.2017.203
    """

    _is_wrapper = True

    def __init__(
        self,
        denoiser: Denoiser,
        radius: int = 31,
        spatial_scale: float = 14.0,
        range_scale: float = 0.7,
        frequency_scale: float = 0.8,
        coverage: float = 2.0,
    ) -> None:
        super().__init__()
        check_denoiser(denoiser)
        check_integer("radius", radius)
        check_positive("spatial_scale", spatial_scale)
        check_positive("range_scale", range_scale)
        check_positive("frequency_scale", frequency_scale)
        check_positive("coverage", coverage)
        self.denoiser = denoiser
        self.radius = radius
        self.spatial_scale = spatial_scale
        self.range_scale = range_scale
        self.frequency_scale = frequency_scale
        self.coverage = coverage

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        basis, halo = ops.opponent_basis(noisy), self.radius + 1
        pair = [ops.rotate_channels(x, basis) for x in (noisy, self.denoiser(noisy, 1.0))]
        result = filter_pixels(
            lambda crop: torch.cat([self._cover(image) for image in crop.split(1)]),
            torch.cat(pair, dim=1),
            halo=halo,
            floats=max(1, 16 * noisy.shape[1] * (2 * halo // CELL) ** 2),
        )
        return ops.rotate_channels(result, basis.mT)

    def _cover(self, pair: Tensor) -> Tensor:
        """Filter blocks of one noisy image and its guide until every pixel has enough weight."""
        halo = self.radius + 1
        guide = pair.chunk(2, dim=1)[1]
        total, weight = torch.zeros_like(guide), torch.zeros_like(guide[:, :1])
        width = pair.shape[3] - 2 * halo
        while True:
            # Coarse steps, so that rounding does not decide which pixel has the least weight.
            deficit = (4 * (1 - trim(weight, halo) / self.coverage)).ceil()
            deficit, places = F.max_pool2d(deficit, CELL, ceil_mode=True, return_indices=True)
            places = places[deficit > 0]
            if len(places) == 0:
                return trim(guide, halo) + trim(total, halo) / trim(weight, halo)
            corners = ((places // width + 1) * pair.shape[3] + places % width + 1).view(1, -1, 1)
            change, shape = self._filter(*ops.gather(pair, corners, 2 * halo)[:, 0].chunk(2, dim=1))
            total = total + ops.scatter_add(change.unsqueeze(1), corners, total.shape)
            weight += ops.scatter_add(shape.square().unsqueeze(1), corners, weight.shape)

    def _filter(self, noisy: Tensor, guide: Tensor) -> tuple[Tensor, Tensor]:
        """What ``(G, C, n, n)`` blocks add to the guide, times their weight; and their shapes."""
        r = self.radius
        centre = guide[..., r : r + 1, r : r + 1]
        noisy, guide = noisy - centre, guide - centre
        steps = torch.arange(-r, r + 2, dtype=noisy.dtype, device=noisy.device)
        offsets = torch.stack(torch.meshgrid(steps, steps, indexing="ij"))  # (2, n, n)
        spatial = offsets.square().sum(0) / (2 * self.spatial_scale**2)

        def bilateral(values: Tensor, range_scale: float, distance: Tensor) -> Tensor:
            difference = values.detach().square().sum(1, keepdim=True)
            return difference.div_(-range_scale).sub_(distance).clamp_min_(-30).exp_()

        plane = _plane(noisy, bilateral(guide, 10 * self.range_scale, spatial / 2), offsets)
        noisy, guide = noisy - plane, guide - plane
        shape = bilateral(guide, self.range_scale, spatial)
        area = shape.sum((2, 3), keepdim=True)

        def spectrum(values: Tensor) -> tuple[Tensor, Tensor]:
            """Of the values within the shape, less their mean; and that mean."""
            mean = (shape * values).sum((2, 3), keepdim=True) / area
            return torch.fft.rfft2(shape * (values - mean)), mean

        (coefficients, mean), (pilot, _) = spectrum(noisy), spectrum(guide.detach())
        noise = self.frequency_scale * shape.square().sum((2, 3), keepdim=True)
        energy = (pilot.real.square() + pilot.imag.square()).maximum(noise / 30)
        filtered = torch.fft.irfft2(coefficients * torch.exp(-noise / energy))
        change = (filtered + shape * (mean - guide)) * (shape * (area >= LEAST_AREA))
        return change, shape


def _plane(values: Tensor, weights: Tensor, offsets: Tensor) -> Tensor:
    """The weighted least-squares plane through the centre of ``(G, C, n, n)`` blocks."""
    terms = offsets.flatten(1)
    pairs = (terms.unsqueeze(1) * terms).flatten(0, 1)
    yy, xy, _, xx = (weights.flatten(2) @ pairs.mT).unbind(-1)
    y, x = ((weights * values).flatten(2) @ terms.mT).unbind(-1)
    determinant = yy * xx - xy * xy
    determinant = determinant.where(determinant > 1e-4 * (1 + yy * xx), math.inf)
    slopes = torch.stack([xx * y - xy * x, yy * x - xy * y], dim=-1) / determinant.unsqueeze(-1)
    return (slopes @ terms).view(values.shape)
