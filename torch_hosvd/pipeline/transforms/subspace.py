"""Many channels, such as a spectrum's bands, are denoised in the few directions that hold their signal.

What lies outside those is noise, unless it stands out: then it is a rare material, and is kept. That
noise also gives the level within the subspace, where fine texture would mislead the estimator.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops, tiling
from torch_hosvd.noise import rank
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.estimators import bands
from torch_hosvd.noise.estimators.choice import estimate_with
from torch_hosvd.noise.sampling import strips
from torch_hosvd.ops.checks import as_sigma
from torch_hosvd.pipeline.frames import Frames, Prepared, Result
from torch_hosvd.pipeline.transforms import compose, rare_materials, spikes
from torch_hosvd.tiling import Tile

FEW_CHANNELS = 4  # so many are denoised as they are
_WHITE = 0.1  # the most correlation between neighbours in noise that counts as white
_OVERRATED = 1.2  # times the noise that the bands show, which is beyond the estimator's usual error
_QUIET = 1.05  # white noise of 1 gives 0.8 in the quietest tenth of the cells


def project(strength: float, frames: Frames) -> Prepared:
    """The transform to the components of each image, or of a whole stack."""
    return compose([spikes.set_aside, partial(_project, strength)], frames)


def _project(strength: float, frames: Frames) -> Prepared:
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

    frames = frames._replace(pixels=space.components(wide))
    if sigma is None and space.is_white and _is_overrated(frames):
        level = space.level(wide.detach())
        if _has_quiet_places(frames.pixels.detach(), level):
            frames = frames._replace(noise=NoiseEstimate(level))
    return frames, restore


def _is_overrated(components: Frames) -> bool:
    """Whether the estimator finds much more noise than the bands did, as it may in fine texture."""
    x = components.pixels.detach()
    measured = estimate_with(None, x, x if components.stack_axis else None)
    return bool(as_sigma(measured.sigma, x).mean() > _OVERRATED)


def _has_quiet_places(components: Tensor, level: Tensor) -> bool:
    """Whether a tenth of the frame shows no more than that noise. None does if the bands share more."""
    sample = strips(torch.cat([components, level], 1))
    detail = sample[:, :-1].diff(dim=2).diff(dim=3) / (2 * sample[:, -1:, 1:, 1:])
    rows = detail.transpose(0, 1).flatten(1)
    strongest = torch.linalg.eigh(rows @ rows.mT)[1][:, -1:]
    return bool(ops.block_means(_mixed(detail, strongest).square(), 4).quantile(0.1) < _QUIET**2)


class Subspace(NamedTuple):
    """The signal subspace of one image, or of all frames of a stack.

    Attributes:
        mean: ``(1, C, 1, 1)``, in the units of the data.
        unit: Likewise: each band's noise. Where that is zero, the band stays out of it.
        basis: ``(C, k)``, orthonormal.
        excess: By what factor the variance outside the basis exceeds that of the stated noise.
        limits: What counts as a rare material, if anything lies outside the basis.
        is_white: Whether that is white noise of about 1, in enough directions to show its level.
    """

    mean: Tensor
    unit: Tensor
    basis: Tensor
    excess: float
    limits: rare_materials.Limits | None
    is_white: bool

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
            rank.signal_directions(whitened) if live.any() else (whitened.new_zeros(0, 1), 1.0)
        )
        limits, is_white = None, False
        if (freedom := len(directions) - directions.shape[1]) > 0:
            inside = _mixed(whitened, directions)
            outside = whitened.sub_(_mixed(inside, directions.mT))
            limits = rare_materials.Limits.of(outside, inside.mean(1), freedom)
            is_white = freedom > rank.MANY and _is_white(outside, freedom)
        basis = directions.new_zeros(len(live), directions.shape[1]).index_put_((live,), directions)
        return cls(
            (x.mean((0, 2, 3), True) if x.requires_grad else mean).to(x),
            unit,
            basis.to(x),
            excess if given else 1.0,
            limits,
            is_white,
        )

    def components(self, x: Tensor) -> Tensor:
        """``(F, k, H, W)``, whose noise is 1."""
        out = x.new_empty(len(x), self.basis.shape[1], *x.shape[2:])
        return _by_tiles(lambda part: _mixed(self._whitened(part), self.basis), out, x)

    @property
    def freedom(self) -> int:
        """The number of directions outside the basis."""
        return int((self.unit > 0).sum()) - self.basis.shape[1]

    def level(self, x: Tensor) -> Tensor:
        """``(F, 1, H, W)``: the deviation around each pixel of what lies outside the basis."""

        def job(part: Tensor) -> Tensor:
            whitened = self._whitened(part)
            outside = whitened - _mixed(_mixed(whitened, self.basis), self.basis.mT)
            return rare_materials.energy(outside, self.freedom)

        energy = _by_tiles(job, torch.empty_like(x[:, :1]), x)
        return ops.box(energy.minimum(4 * ops.box(energy, 9)), 5).clamp_min(0.01).sqrt()

    def restored(self, x: Tensor, denoised: Tensor, strength: float = 1.0) -> Tensor:
        """The result for ``x``, given that for its components."""
        freedom, limits = self.freedom, self.limits
        leakage = limits and self._leakage(x.detach(), denoised.detach(), freedom)

        def job(x: Tensor, denoised: Tensor) -> Tensor:
            whitened = self._whitened(x)
            inside = _mixed(whitened, self.basis)
            change = _mixed(denoised - inside, self.basis.mT)
            if limits and leakage is not None:
                known = torch.cat([inside, denoised], 1), torch.cat([self.basis.mT, leakage])
                outside = whitened - _mixed(*known)
                noise = rare_materials.noise_part(outside, inside.detach().mean(1), freedom, limits)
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


def _is_white(outside: Tensor, freedom: int) -> bool:
    """Whether ``(F, C, H, W)`` has a variance of about 1 in each direction, and neighbours share none."""
    variance = float(rare_materials.energy(outside, freedom).mean())
    if min(outside.shape[2:]) <= 4 or not 0.7 < variance < 1.4:
        return False
    steps = (float(rare_materials.energy(outside.diff(dim=dim), freedom).mean()) for dim in (2, 3))
    return all(abs(step / (2 * variance) - 1) < _WHITE for step in steps)


def _mixed(x: Tensor, matrix: Tensor) -> Tensor:
    pixels = ops.precise(x.flatten(2))
    return (matrix.mT.to(pixels) @ pixels).to(x.dtype).unflatten(2, x.shape[2:])


def _tiles(x: Tensor) -> list[Tile]:
    return Tile.of_cells(x, 32, halo=1).split(max(16, 4096 // x.shape[1]))


def _by_tiles(job: Callable[..., Tensor], out: Tensor, *images: Tensor) -> Tensor:
    tiles = _tiles(images[0])
    return tiling.stitch(tiling.in_turn(lambda tile: job(*map(tile.crop, images)), tiles), out)
