"""How the noise runs along the frames of a stack: repeats, cuts, changes of gain, and noise that lingers.

All are read from the energy of the finest Haar details in the quietest cells of ``(F, C, H, W)`` frames
and of their differences. In a frame, that is the noise plus texture. In a difference, it is the noise
that is new, plus motion.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.map import CELL as MAP_CELL
from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.noise.sampling import CELL, subsample

LEAST_SIDE = 2 * CELL  # of the frames that these statistics are taken in
QUIET, LEAST_CELLS = 0.2, 4  # the quantile of the cells; fewer cells with noise tell nothing
REPEAT = 0.1  # the most that a repeated frame changes by, against the noise's variance
JUMP, LEAST_FRAMES = 1.5, 3  # the ratio of variances at a cut, and the frames on each side of it
STEADY = 0.05, 0.1  # the log gain up to which a change is chance, and from which it counts fully
# Frames whose noise correlates by less are better used together than apart, and a lag of more frames
# than that is not looked for.
MOST_CORRELATION, MOST_LAG = 0.4, 11
CUBE = 64  # the side of the middle part of a volume in which its axes are compared


def repeats(x: Tensor) -> list[bool]:
    """Whether each frame repeats the one before it: exactly, or but for a codec's small changes."""
    sample = _in_unit_range(subsample(x))
    change = ops.precise(sample.diff(dim=0).square()).mean((1, 2, 3)).cpu() / 2
    # Frames of a still, fine texture differ little against that too, but all alike.
    nearby = F.max_pool1d(change.view(1, -1), 7, 1, 3)[0]
    repeated = change <= REPEAT * nearby
    if repeated.any() and min(x.shape[2:]) >= LEAST_SIDE:
        noise = _quiet(_energy(_details(sample[1:])[0])).nan_to_num().mean(1)
        repeated &= change <= REPEAT * noise
    else:
        repeated &= change == 0
    return [False, *repeated.tolist()]


def cuts(x: Tensor) -> list[int]:
    """The frames at which the noise of any channel jumps to another level, and stays there."""
    if len(x) < 2 * LEAST_FRAMES or min(x.shape[2:]) < LEAST_SIDE:
        return []
    diagonal = _diagonal(_details(_in_unit_range(subsample(x)))[0])
    in_frames, in_pairs = _frame_variances(diagonal, diagonal.new_ones(len(x), 1, 1, 1))
    noise = in_frames.fmin(in_pairs)
    # A change of motion alone leaves the frames' own energy as it was.
    is_cut = (_steps(noise.log()) > math.log(JUMP)) & (_steps(in_frames) > _steps(noise) / 3)
    return (is_cut.any(1).nonzero().flatten() + LEAST_FRAMES).tolist()


def gains(x: Tensor, noise: NoiseMap, reference: list[int]) -> Tensor | None:
    """``(F,)``: each frame's noise against a map of the ``reference`` frames, unless all are alike."""
    components = noise.colour.components(subsample(x))
    logs = _log_variances(components, noise).median(1).values / 2
    logs = logs * ops.ramp(logs.abs(), *STEADY)
    return (logs - logs[reference].mean()).exp().float().to(x.device) if logs.any() else None


def independent_lag(x: Tensor, noise: NoiseEstimate) -> int:
    """How many frames apart the noise is nearly independent, given its strength in single frames."""
    if len(x) < 3 or min(x.shape[2:]) < LEAST_SIDE:
        return 1
    first = max(len(x) - MOST_LAG - 1, 0) // 2
    frames = range(first, min(first + MOST_LAG + 1, len(x)))
    x, noise = subsample(x[first : frames.stop]), noise.of_frames(slice(first, frames.stop))
    if noise.map is not None:
        x = noise.map.colour.components(x)
        details, variance = _details(x)[0], _variances(x, noise.map)[0]
    else:
        sigma = torch.as_tensor(noise.sigma, dtype=x.dtype, device=x.device).detach()
        sigma = sigma.mean((2, 3), keepdim=True) if sigma.ndim else sigma
        details, variance = _details(x / sigma.where(sigma > 0, torch.inf))[0], x.new_ones(())

    def semivariance(lag: int) -> float:
        energy = _energy(details[lag:] - details[:-lag]) / 2
        ratio = energy / (variance[lag:] if variance.ndim else variance)
        return float(_quiet(ratio, 0.4).nanmedian())

    # Lingering noise is soon renewed, whereas a slow drift of the scene takes time to show.
    nearest = semivariance(1)
    if not (nearest < 1 - MOST_CORRELATION and semivariance(2) > 1.3 * nearest):
        return 1
    variogram = [nearest, *(semivariance(lag) for lag in range(2, len(x)))]
    least = (1 - MOST_CORRELATION) * min(max(variogram), 1)
    return next(lag for lag, value in enumerate(variogram, 1) if value >= least)


def independent_axis(x: Tensor) -> int:
    """The dimension of a volume along which to slice it: 0, unless only another has independent noise.

    Signal can only add to the differences along an axis. So if those between slices are well below
    the steady ones along another axis, and rise with the distance, then slices share their noise.
    """
    if min(len(x), *x.shape[2:]) < LEAST_SIDE:
        return 0
    for dim in (0, 2, 3):
        x = x.narrow(dim, max(x.shape[dim] - CUBE, 0) // 2, min(x.shape[dim], CUBE))
    x = _in_unit_range(x).cpu()

    def semivariance(dim: int, lag: int) -> float:
        length = x.shape[dim] - lag
        squares = (x.narrow(dim, lag, length) - x.narrow(dim, 0, length)).square().mean(1, True)
        return float(_quiet(ops.sheet(ops.block_means(squares, CELL)), 0.5))

    nearest = semivariance(0, 1)
    if not semivariance(0, 2) > 1.25 * nearest:
        return 0
    variograms = {dim: [semivariance(dim, lag) for lag in (1, 2, 3)] for dim in (2, 3)}
    spread, dim = min((max(v) / min(v), dim) for dim, v in variograms.items())
    return dim if spread < 1.1 and nearest < 0.8 * variograms[dim][0] else 0


def _steps(values: Tensor) -> Tensor:
    """For each place with enough of ``(F, C)`` on both sides: their gap, less what a slope explains."""
    lows, highs = values.unfold(0, LEAST_FRAMES, 1).aminmax(dim=2)
    before, after = slice(-LEAST_FRAMES), slice(LEAST_FRAMES, None)
    gaps = torch.maximum(lows[after] - highs[before], lows[before] - highs[after])
    return gaps - ((highs - lows)[before] + (highs - lows)[after]) / 2


def _log_variances(components: Tensor, noise: NoiseMap) -> Tensor:
    """``(F, C)``: the log of each frame's noise variance against the usual one, or 0 if it has none.

    A change counts as far as frames and differences agree on it at both scales, which those of texture,
    of motion and of a codec's quality seldom do.
    """
    (fine, coarse), changes = _details(components), []
    for details, expected in zip(
        (_diagonal(fine), coarse), _variances(components, noise), strict=True
    ):
        bounds = torch.stack(_frame_variances(details, expected))
        usual = bounds.nanmedian(1, keepdim=True).values
        changes.append((bounds - usual) / usual.amin(0))
    lowest, highest = torch.cat(changes).nan_to_num(0, 0, 0).aminmax(dim=0)
    return (lowest.clamp_min(0) + highest.clamp_max(0)).clamp_min(-0.999).log1p()


def _frame_variances(details: Tensor, expected: Tensor) -> tuple[Tensor, Tensor]:
    """``(F, C)`` twice: each frame's variance against the expected, by itself and by its differences."""
    in_frames = _quiet(_energy(details) / expected)
    pairs = _quiet(_energy(details.diff(dim=0)) * 2 / (expected[1:] + expected[:-1]))
    # A difference holds the noise of two frames, so that of the other one is taken off.
    before, after = (F.pad(pairs, (0, 0, *ends), value=math.nan) for ends in ((1, 0), (0, 1)))
    rough = in_frames.fmin(before.fmin(after) / 2)
    return in_frames, torch.fmin(before - rough.roll(1, 0), after - rough.roll(-1, 0))


def _diagonal(details: Tensor) -> Tensor:
    """The diagonal ones, which hold the least of the scene."""
    return details.chunk(3, 2)[2]


def _details(x: Tensor) -> list[Tensor]:
    """For each of the two finest scales, ``(F, C, 3·n, h, w)``: the Haar details in each cell."""
    scales = []
    for side in (CELL // 2, CELL // 4):
        top, bottom = x[:, :, 0::2], x[:, :, 1::2]
        total, step = top + bottom, top - bottom
        pairs = [(y[..., 0::2], y[..., 1::2]) for y in (total, step)]
        bands = pairs[0][0] - pairs[0][1], pairs[1][0] + pairs[1][1], pairs[1][0] - pairs[1][1]
        x = (pairs[0][0] + pairs[0][1]) / 2
        cells = (torch.stack(bands, 2) / 2).unflatten(4, (-1, side)).unflatten(3, (-1, side))
        scales.append(cells.permute(0, 1, 2, 4, 6, 3, 5).flatten(2, 4))
    return scales


def _energy(details: Tensor) -> Tensor:
    return details.square().mean(2)


def _variances(components: Tensor, noise: NoiseMap) -> tuple[Tensor, ...]:
    """The map's ``(F, C, h, w)`` variances in the cells, at the two finest scales."""
    deviation = noise.select(range(len(components))).deviation(components)[:, :, :2]
    return tuple(ops.block_means(y.square(), CELL // MAP_CELL) for y in deviation.unbind(2))


def _quiet(energy: Tensor, quantile: float = QUIET) -> Tensor:
    """``(F, C)`` on the host: a low quantile of the cells that are not constant, or NaN."""
    energy = energy.flatten(2).cpu().double()
    varied = (energy > 0) & energy.isfinite()
    values = energy.where(varied, torch.nan).nanquantile(quantile, 2)
    return values.where(varied.sum(2) >= LEAST_CELLS, torch.nan)


def _in_unit_range(x: Tensor) -> Tensor:
    low, high = x.amin((0, 2, 3), keepdim=True), x.amax((0, 2, 3), keepdim=True)
    return ((x - low) / torch.where(high > low, high - low, 1)).float()
