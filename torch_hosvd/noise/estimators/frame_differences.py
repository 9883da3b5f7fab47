"""A stack's noise from the differences between aligned neighbouring frames.

What frames share cancels in their difference, so texture is not taken for noise, nor correlated noise
for texture. The differences replace the estimate from single frames as far as three tests find them free
of the scene:

- Noise differs no more between distant frames than between neighbours, while a scene's change grows.
- Noise is as strong where the scene is smooth as where it has detail.
- The frames have a scene in common. Unrelated views of an even texture would pass for noise.

Where these fail, the differences are still an upper bound on the noise.

Tensors of cells are ``(K, C, S, h, w)``: bursts, components, scales, and cells of the map's size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import alignment, outliers, pooling, psd
from torch_hosvd.noise.estimate import CellStatistics, NoiseEstimate
from torch_hosvd.noise.estimators import flat_region
from torch_hosvd.noise.estimators.network import spectrum_weight
from torch_hosvd.noise.map import CELL, SCALES, NoiseMap, cell_means, haar_energy
from torch_hosvd.noise.sampling import subsample

# The ramps of the tests, chosen on still and moving validation photographs and generated volumes.
GROWTH = 1.12, 1.25  # the variance among all frames of a burst, against that between neighbours
LEAK = 0.25, 0.5  # the share of the differences' energy that follows the scene's detail
COMMON = 1.8, 3.0  # the energy of the frames' mean against what noise alone would give it
# The colouredness from which a measured spectrum is always heeded: a blur by one pixel has about 1.5.
COLOURED = 1.0, 1.5
# A place whose differences have so many times the usual variance holds something that moves.
OUTLIER = 2.0, 3.5
# Where fewer pixels change, as below 0.15 photons each, the estimate from single frames is too high on
# purpose, and stays.
LEAST_CHANGED = 0.25
PRIOR = 100  # the degrees of freedom that the estimate from single frames is worth in each pool
MARGIN = 0.1  # on the bound's log variance, so that its own scatter does not lower a right estimate


class Burst(NamedTuple):
    """A few neighbouring frames, as components.

    Attributes:
        near: ``(C, S, h, w)``, the variance of the Haar details between direct neighbours.
        overall: Likewise, among all the frames.
        detail: Likewise, the energy of the Haar details of their mean.
        usable: ``(1, 1, h, w)``, zero where the frames are constant or do not overlap.
        changed: Likewise, the share of the pixels that differ between neighbours.
        mean: ``(C, H, W)``.
        differences: ``(F − 1, C, H, W)``, scaled to the variance of one frame.
    """

    near: Tensor
    overall: Tensor
    detail: Tensor
    usable: Tensor
    changed: Tensor
    mean: Tensor
    differences: Tensor

    @classmethod
    def of(cls, components: Tensor) -> "Burst":
        """Measure ``(F, C, H, W)``."""
        components, overlap = alignment.aligned(components)
        components = outliers.despiked(subsample(components).cpu())
        constant = outliers.noiseless(components[:, :1]).amax(0, keepdim=True)
        usable = subsample(overlap[None, None]) * (1 - constant)
        residuals = alignment.residuals(components, usable[0, 0]) * usable
        mean, differences = components.mean(0), residuals.diff(dim=0) / math.sqrt(2)
        return cls(
            _energies(differences).mean(0),
            _energies(residuals).sum(0) / len(differences),
            _energies(mean.unsqueeze(0))[0],
            -F.max_pool2d(-ops.block_means(usable, CELL), 3, 1, 1).double(),
            ops.block_means(components[:, :1].diff(dim=0).ne(0).double().mean(0, True), CELL),
            mean,
            differences,
        )


class Pools(NamedTuple):
    """Sums over the cells that are likely to share a level of noise.

    Attributes:
        splines: The cells' ``pooling.spline_basis``.
        pairs: The differences in each burst.
    """

    splines: Tensor
    pairs: int

    def fitted(self, energy: Tensor, start: Tensor, weight: Tensor, local: bool) -> Tensor:
        """Scale variances to fit the energies: overall, by intensity and, if ``local``, by position."""
        details = 3 / 4 * CELL**2 / 4.0 ** torch.arange(SCALES, device="cpu").view(-1, 1, 1)
        freedom, variance = (weight * self.pairs * details).expand_as(energy), start
        pools = [_total, self._by_intensity, *[self._by_position, self._by_intensity] * local]
        for pool in pools:
            support = pool(freedom) + 1e-9
            ratio = (pool(freedom * energy / variance) / support).clamp_min(1e-6)
            variance = variance * ratio ** (support / (support + PRIOR))
        return variance

    def _by_intensity(self, x: Tensor) -> Tensor:
        sums = pooling.intensity_sums(_sheet(x)[0], self.splines)
        return sums.unflatten(2, (len(x), -1)).movedim(2, 0)

    def _by_position(self, x: Tensor) -> Tensor:
        # In cells: wide enough for the finest scale's deviation to be known within about 2%.
        return pooling.gaussian_sums(x.sum(0), max(2.5, 6 / math.sqrt(self.pairs * len(x))))


@torch.no_grad()
def corrected(single: NoiseEstimate, bursts: list[Tensor]) -> NoiseEstimate:
    """Correct a stack's estimate from single frames, by ``(F, C, H, W)`` bursts of equal length."""
    assert single.map is not None
    colour = single.map.colour
    noise = single.map.to(torch.device("cpu"), colour.unit.dtype)
    measured = [Burst.of(colour.components(frames)) for frames in bursts]
    stacked = Burst(*map(torch.stack, zip(*measured, strict=True)))
    if not _mean(stacked.changed, stacked.usable) > LEAST_CHANGED:
        return single
    prior = noise.select(range(len(bursts))).deviation(stacked.mean).double().square() + 1e-12
    intensity = ops.sheet(cell_means(stacked.mean))
    splines = pooling.spline_basis(intensity[0], pooling.knots(intensity[0])).double()
    variance, weight, trust, growth = _variance(stacked, prior, Pools(splines, len(bursts[0]) - 1))

    # Noise that lingers a little has grown too, at every scale, and is stronger than neighbours show.
    ratios = (variance / prior).log() + 3 * growth.amin(2, keepdim=True).clamp_min(1).log()

    def log_deviation(ceiling: float) -> Tensor:
        bounded = (ratios + MARGIN).clamp_max(ceiling).cummin(2).values
        return _sheet(prior.log() + bounded.lerp(ratios, trust)).float() / 2

    has_noise = noise.noisy_components().unsqueeze(2)
    fitted = NoiseMap.fit(noise.colour, intensity, log_deviation(0), len(bursts)).times(has_noise)

    scale = (weight[:, :, 0] / variance[:, :, :2].mean(2)).sqrt().float()
    whitened = stacked.differences * ops.upsampled(scale, CELL, stacked.mean).unsqueeze(1)
    shares = trust.view(1, -1).float() * has_noise.flatten(1)
    spectrum = _spectrum(noise.spectrum, whitened.flatten(0, 1), shares)

    cell_weight = ops.sheet(stacked.usable[:, 0]) + 1e-6
    cells = CellStatistics(_sheet(prior.sqrt()).float(), intensity, cell_weight / cell_weight.sum())
    # Where noise is hard to see, the map from single frames is lower than the sigma that is reported.
    excess = float(torch.as_tensor(single.sigma).max().cpu() / cells.white_sigma(noise.colour))
    cells = cells._replace(deviation=log_deviation(2 * math.log(max(excess, 1))).exp() * has_noise)
    return single._replace(
        sigma=cells.white_sigma(noise.colour).to(colour.unit),
        map=fitted._replace(spectrum=spectrum).rounded().to(colour.unit.device, colour.unit.dtype),
        cells=CellStatistics(*(x.to(colour.basis) for x in cells)),
        uncertainty=None if single.uncertainty is None else single.uncertainty * (1 - shares[0, 0]),
        from_differences=True,
    )


def _variance(bursts: Burst, prior: Tensor, pools: Pools) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The differences' variance, the cells' weights, each component's trust, and each scale's growth."""
    usable = bursts.usable
    # The gain may differ from burst to burst. The map is for its geometric mean.
    sums, counts = (y.sum((3, 4), True) for y in (usable * bursts.near / prior, usable))
    gains = (sums[:, :, :1] / (counts + 1e-9) + 1e-9).log()
    gains = (gains - _mean(gains, counts)).exp()
    near, overall = bursts.near / gains, bursts.overall / gains

    rough = pools.fitted(near, prior, usable, local=False)
    growth = _mean(overall / rough, usable) / _mean(near / rough, usable).clamp_min(1e-9)
    # At the fine scales, a single photon would show in both the difference and the mean.
    leak = _leak(
        near[:, :, 2:] / rough[:, :, 2:], bursts.detail[:, :, 2:] / rough[:, :, 2:], usable
    )
    leak = leak.maximum(-0.4 * leak)  # a fall is rare in scenes, and so more often chance
    in_mean, in_frames = (_mean(y / prior, usable) for y in (bursts.detail, bursts.overall))
    common = (in_mean / in_frames.clamp_min(1e-9)).amax(2, keepdim=True) * (pools.pairs + 1)
    failures = ops.ramp(growth, *GROWTH), ops.ramp(leak, *LEAK), 1 - ops.ramp(common, *COMMON)
    weight = usable * _inliers(near / rough, usable)
    variance = pools.fitted(near, rough, weight, local=True)
    return variance, weight, 1 - torch.cat(failures, 2).amax(2, keepdim=True), growth


def _leak(energy: Tensor, detail: Tensor, usable: Tensor) -> Tensor:
    """The part of the mean energy that changes with the detail, by a line through its two halves."""
    detail = ops.box(detail.flatten(1, 2), 3).view(detail.shape)
    upper = detail > _quantile(detail, usable, 0.5)
    rise, run = (_mean(y, usable * upper) - _mean(y, usable * ~upper) for y in (energy, detail))
    return rise / run.clamp_min(1e-9) * _mean(detail, usable)


def _inliers(energy: Tensor, usable: Tensor) -> Tensor:
    """From 0 to 1, how usual the energy of the three finest scales is around each cell."""
    sums, counts = (
        pooling.gaussian_sums(y.mean(2), 1.5) for y in (energy[:, :, :3] * usable, usable)
    )
    local = (sums / (counts + 1e-9)).unsqueeze(2)
    return 1 - ops.ramp(local / (_quantile(local, usable, 0.3) + 1e-9), *OUTLIER)


def _spectrum(single: psd.Spectrum | None, noise: Tensor, trust: Tensor) -> psd.Spectrum:
    """Move each component's spectrum towards that of ``(F, C, H, W)``, by its ``(1, C)`` trust."""
    overall = trust.new_zeros(*trust.shape, psd.SIDE, psd.SIDE)
    single = single or psd.Spectrum(
        overall, trust.new_zeros(1, 1, 1, psd.COARSE, psd.COARSE), torch.zeros_like(trust)
    )
    for component in trust[0].nonzero().flatten().tolist():
        power = flat_region.spectrum(noise[:, component, None].double()).nan_to_num(1)
        overall[0, component] = psd.resampled(power, psd.SIDE).clamp_min(1e-4).log()
    mixed = single._replace(
        overall=psd.normalised(single.overall.lerp(overall, trust[..., None, None]))
    )
    coloured = ops.ramp(psd.colouredness(mixed.overall.exp()), *COLOURED).amin(1, keepdim=True)
    weight = spectrum_weight(mixed).maximum(coloured)
    return mixed._replace(weight=single.weight.lerp(weight, trust))


def _energies(x: Tensor) -> Tensor:
    """``(F, C, S, h, w)``: the energy of each scale's Haar details in the cells of ``(F, C, H, W)``."""
    energies = []
    for scale in range(SCALES):
        energy = ops.block_means(haar_energy(x), max(CELL >> scale, 1))
        repeats = max((1 << scale) // CELL, 1)
        energies.append(energy.repeat_interleave(repeats, 2).repeat_interleave(repeats, 3))
        x = 2 * ops.block_means(x, 2)
    return torch.stack(energies, 2).double()


def _quantile(x: Tensor, usable: Tensor, share: float) -> Tensor:
    values = _sheet(x.where(usable > 0.5, torch.nan)).flatten(3)
    return values.nanquantile(share, 3).nan_to_num()[..., None, None]


def _total(x: Tensor) -> Tensor:
    return x.sum((0, 3, 4), keepdim=True)


def _mean(x: Tensor, weight: Tensor) -> Tensor:
    return _total(x * weight) / (_total(weight) + 1e-9)


def _sheet(x: Tensor) -> Tensor:
    """``(1, C, S, K·h, w)``: the bursts one below the other."""
    return x.movedim(0, 2).flatten(2, 3).unsqueeze(0)
