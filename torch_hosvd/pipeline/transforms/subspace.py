"""Many channels, such as a spectrum's bands, are denoised in the few directions that hold their signal.

What lies outside those is noise, unless it stands out: then it is a rare material, and is kept.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops, tiling
from torch_hosvd.noise import pooling
from torch_hosvd.noise.estimators import bands
from torch_hosvd.noise.sampling import strips
from torch_hosvd.ops.checks import as_sigma
from torch_hosvd.pipeline.frames import Frames, Prepared, Result
from torch_hosvd.tiling import Tile

FEW_CHANNELS = 4  # so many are denoised as they are
_RARE = 5.0  # in standard deviations of the energy of noise


def project(strength: float, frames: Frames) -> Prepared:
    """The transform to the components of each image, or of a whole stack."""
    x, noise = frames.pixels, frames.noise
    if noise is not None:
        frames = frames.with_sigma(as_sigma(noise.sigma, x))
    images = (
        [frames] if frames.stack_axis else [frames.select(slice(i, i + 1)) for i in range(len(x))]
    )
    batches, inverses = zip(*(_projected(image, strength) for image in images), strict=True)

    def restore(results: list[Result]) -> Result:
        results = [inverse(result) for inverse, result in zip(inverses, results, strict=True)]
        reports = [report for result in results for report in result.reports]
        return Result(torch.cat([result.image for result in results]), reports)

    return list(batches), restore


def _projected(frames: Frames, strength: float) -> tuple[Frames, Callable[[Result], Result]]:
    x, sigma = frames.pixels, frames.sigma
    wide = x.to(torch.promote_types(x.dtype, torch.float32))
    if sigma is None:
        space = Subspace.of(wide)
    else:  # the strength decides which directions count as noise too
        unit = sigma.mean((0, 2, 3), keepdim=True).expand(1, x.shape[1], 1, 1) * strength
        level = (sigma / torch.where(unit > 0, unit, 1)).sum(1, keepdim=True)
        frames = frames.with_sigma(level / (unit > 0).sum().clamp_min(1))
        space = Subspace.of(wide, unit)

    def restore(result: Result) -> Result:
        image = space.restored(wide, result.image, strength if sigma is None else 1).to(x.dtype)
        scale = float(space.unit.detach().square().mean().sqrt())
        reports = [report._replace(sigma=report.sigma * scale) for report in result.reports]
        return Result(image if sigma is None else torch.where(sigma > 0, image, x), reports)

    sample = frames.sample and Frames(space.components(frames.sample.pixels.to(wide)))
    return frames._replace(pixels=space.components(wide), sample=sample), restore


class Subspace(NamedTuple):
    """The signal subspace of one image, or of all frames of a stack.

    Attributes:
        mean: ``(1, C, 1, 1)``, in the units of the data.
        unit: Likewise: each band's noise. Where that is zero, the band stays out of it.
        basis: ``(C, k)``, orthonormal.
        excess: By what factor the variance outside the basis exceeds that of the stated noise.
    """

    mean: Tensor
    unit: Tensor
    basis: Tensor
    excess: float

    @classmethod
    def of(cls, x: Tensor, unit: Tensor | None = None) -> "Subspace":
        """Find that of ``(F, C, H, W)``. Without a ``unit``, each band's noise is measured."""
        sample = strips(x.detach())
        mean, given = sample.mean((0, 2, 3), keepdim=True), unit is not None
        unit = as_sigma(bands.estimate(x).sigma, x[:1]) if unit is None else unit
        live = (unit.flatten() > 0).cpu()
        whitened = sample.sub_(mean).div_(unit.detach().cpu())
        whitened = whitened if live.all() else whitened[:, live]
        directions, excess = (
            _signal_directions(whitened) if live.any() else (whitened.new_zeros(0, 1), 1.0)
        )
        basis = directions.new_zeros(len(live), directions.shape[1]).index_put_((live,), directions)
        return cls(
            (x.mean((0, 2, 3), True) if x.requires_grad else mean).to(x),
            unit,
            basis.to(x),
            excess if given else 1.0,
        )

    def components(self, x: Tensor) -> Tensor:
        """``(F, k, H, W)``, whose noise is 1."""
        out = x.new_empty(len(x), self.basis.shape[1], *x.shape[2:])
        return _by_tiles(lambda part: _mixed(self._whitened(part), self.basis), out, x)

    def restored(self, x: Tensor, denoised: Tensor, strength: float = 1.0) -> Tensor:
        """The result for ``x``, given that for its components."""
        freedom = int((self.unit > 0).sum()) - self.basis.shape[1]
        leakage = self._leakage(x.detach(), denoised.detach(), freedom) if freedom > 0 else None

        def job(x: Tensor, denoised: Tensor) -> Tensor:
            whitened = self._whitened(x)
            inside = _mixed(whitened, self.basis)
            change = _mixed(denoised - inside, self.basis.mT)
            if leakage is not None:
                known = torch.cat([inside, denoised], 1), torch.cat([self.basis.mT, leakage])
                outside = whitened - _mixed(*known)
                noise = _noise_part(outside, inside.detach().mean(1), freedom)
                change = change.sub(noise, alpha=min(1, strength**2 / self.excess))
            return x + change * self.unit

        return _by_tiles(job, torch.empty_like(x), x, denoised)

    def _leakage(self, x: Tensor, denoised: Tensor, freedom: int) -> Tensor:
        """``(k, C)``: each component's signal outside the basis, which noise has tilted."""
        size, sums = denoised.shape[1], []
        for tile in _tiles(x):
            both = torch.cat([tile.crop(denoised), self._whitened(tile.crop(x))], 1)
            both = ops.precise(tile.interior(both).transpose(0, 1).flatten(1))
            sums.append(both[:size] @ both.mT)
        gram, cross = torch.stack(sums).cpu().double().sum(0).tensor_split([size], 1)
        basis = self.basis.cpu().double()
        ridge = 4 * freedom * torch.eye(size, dtype=gram.dtype, device="cpu")
        return (
            torch.linalg.solve(gram + ridge, cross - cross @ basis @ basis.mT)
            .to(x.dtype)
            .to(x.device)
        )

    def _whitened(self, x: Tensor) -> Tensor:
        return (x - self.mean) / torch.where(self.unit > 0, self.unit, torch.inf)


def _signal_directions(whitened: Tensor) -> tuple[Tensor, float]:
    """The directions in which noise of 1 cannot explain the variance, and the variance of the rest."""
    channels = whitened.shape[1]
    complement, kept, floor = (
        torch.eye(channels, dtype=whitened.dtype, device="cpu"),
        list[Tensor](),
        1.0,
    )
    for side in (min(n, *whitened.shape[2:]) for n in (4, 2, 1)):  # weak signal stands out in means
        pixels = (F.avg_pool2d(whitened, side) if side > 1 else whitened).transpose(0, 1).flatten(1)
        covariance = pixels @ pixels.mT * (side**2 / pixels.shape[1])
        values, vectors = torch.linalg.eigh(complement.mT @ covariance @ complement)
        if not len(values):
            break
        floor = min(max(float(values.median()), 1.0), 2.0) if len(values) > 12 else 1.0
        edge = (
            1.05 * floor * (1 + math.sqrt(len(values) / pixels.shape[1])) ** 2
        )  # Marchenko–Pastur
        strong = values > edge
        strong[-1] |= not kept
        kept.append((complement @ vectors[:, strong]).flip(1))
        complement = complement @ vectors[:, ~strong]
    if not complement.shape[1]:
        return torch.eye(channels, dtype=whitened.dtype, device="cpu"), 1.0
    basis = torch.cat(kept, 1)
    basis = basis * torch.where(basis.sum(0) < 0, -1, 1)
    # Each channel gets a share of every direction, so that they look like an image's colours.
    return basis @ ops.dct_basis(basis.shape[1], basis).mT, floor


def _noise_part(outside: Tensor, intensity: Tensor, freedom: int) -> Tensor:
    """``outside``, less what is too strong for chi-squared noise, in 3×3 pixels or in one."""

    def energy(x: Tensor) -> Tensor:
        return x.detach().square().sum(1, keepdim=True) / freedom

    splines = pooling.spline_basis(intensity, pooling.knots(intensity))
    clipped = ops.precise(energy(outside))
    clipped = clipped.minimum(4 * clipped.mean((2, 3), keepdim=True))
    expected = (
        pooling.intensity_sums(clipped, splines)
        / pooling.intensity_sums(torch.ones_like(clipped), splines)
        + 1e-20
    )
    expected = expected.to(outside)
    limit = (
        1 - 2 / (9 * freedom) + _RARE * math.sqrt(2 / (9 * freedom))
    ) ** 3  # Wilson and Hilferty

    def kept(ratio: Tensor) -> Tensor:
        return ((ratio / limit - 1) * 10 + 0.5).clamp(0, 1) * (1 - 1 / ratio.clamp_min(1))

    means = ops.box(outside, 3, "constant")
    rest = outside - means * kept(9 * energy(means) / expected)
    return rest * (1 - kept(energy(rest) / expected))


def _mixed(x: Tensor, matrix: Tensor) -> Tensor:
    pixels = ops.precise(x.flatten(2))
    return (matrix.mT.to(pixels) @ pixels).to(x.dtype).unflatten(2, x.shape[2:])


def _tiles(x: Tensor) -> list[Tile]:
    return Tile.of_cells(x, 32, halo=1).split(max(16, 4096 // x.shape[1]))


def _by_tiles(job: Callable[..., Tensor], out: Tensor, *images: Tensor) -> Tensor:
    tiles = _tiles(images[0])
    return tiling.stitch(tiling.in_turn(lambda tile: job(*map(tile.crop, images)), tiles), out)
