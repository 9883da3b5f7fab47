"""The sigma behind a magnitude image, as a smooth field over the frame or the stack.

In tissue, the scatter of the magnitudes gives sigma to some percent. Near the noise floor it says
nothing, but there the mean does: no mean lies below ``sigma·√(π/2)``, and that of air lies on it. A
polynomial in the logarithm of sigma is fitted to both, and cells count as air if they lie near its floor.

Faint tissue looks like air with a higher sigma. So the fit starts as a constant, at the darkest cells
or at the air around the object, and bends only as far as the data draw it: it follows a gradual rise,
but not a step.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import rice
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.map import CELL, pixel_variance
from torch_hosvd.ops.checks import as_sigma

# Along the stack, the rows and the columns: the highest degree, and the cells that each degree needs.
DEGREES, CELLS_PER_DEGREE = (2, 5, 5), (8, 4, 4)
ROUNDS = 12
# The ridge is STIFFNESS over the field's variance, plus LEAST_VARIANCE: an even field stays stiff.
STIFFNESS, LEAST_VARIANCE = 3e-5, 2e-4
SCATTER_WEIGHT = 0.05  # what a cell's scatter counts, against the mean of a cell of air
# Ramps in mean over scatter, which is 1.9 in air, 2.2 for a signal of 1.5 sigma, and 2.8 for 2.4.
DARK, TISSUE = (2.0, 2.2), (2.2, 2.8)
SCATTER_ERROR = 0.1  # by so much, as a logarithm, the scatter may be underestimated
DARKEST = 0.05  # the share of the cells that the fit starts from
# These are logarithms of a cell's mean over the floor. A signal of one sigma has 0.21.
AIR_WITHIN, FAINT_WITHIN = 0.08, 0.4
RAYLEIGH = (
    0.795  # the squared mean over the mean square is π/4 in air, and 0.8 at a signal of 1 sigma
)


@torch.no_grad()
def sigma_field(x: Tensor, noise: NoiseEstimate, measured: Tensor, stacked: bool) -> Tensor:
    """Sigma at each pixel of the magnitudes ``(B, C, H, W)``, given an estimate of their scatter.

    Only the ``measured`` pixels count. The frames of a stack share one field for each channel.
    """
    dims = (0, 2, 3) if stacked else (2, 3)
    unit = x.amax(dims, keepdim=True).clamp_min(torch.finfo(x.dtype).tiny)
    cells = [ops.block_means(measured * (x / unit) ** power, CELL) for power in range(3)]
    cells.append((_scatter(x, noise) / unit).expand_as(cells[0]))
    volumes = (
        (y.transpose(0, 1) if stacked else y.flatten(0, 1).unsqueeze(1)).cpu().double()
        for y in cells
    )
    fields = torch.stack([_fit(*volume) for volume in zip(*volumes, strict=True)])
    fields = fields.transpose(0, 1) if stacked else fields.view(cells[0].shape)
    return ops.upsampled(fields.to(x), CELL, x) * unit


def _scatter(x: Tensor, noise: NoiseEstimate) -> Tensor:
    """The standard deviation of the magnitudes, by cell."""
    if noise.map is None:
        return ops.block_means(as_sigma(noise.sigma, x).expand_as(x), CELL)
    noise_map = noise.map.select(range(len(x)))
    colour = noise_map.colour
    variance = pixel_variance(noise_map.deviation(colour.components(x)))
    return ops.rotate_channels(variance, colour.basis.square().mT.to(variance)).sqrt() * colour.unit


def _fit(share: Tensor, sums: Tensor, squares: Tensor, scatter: Tensor) -> Tensor:
    """Sigma for ``(F, h, w)`` cells, from the measured share of each, its moments and its scatter."""
    weight = share * (scatter > 0) * (sums > 0)
    if not (usable := weight > 0).any():
        return torch.zeros_like(sums)
    # Cells are classed by their neighbours, so that their own noise does not bias the fit.
    count, total, total_square = (_neighbours(y) + 1e-6 * y for y in (share, sums, squares))
    scatter, mean, nearby = (y.where(usable, 1) for y in (scatter, sums / share, total / count))
    floor, sigma = (nearby / rice.FLOOR).log(), scatter
    for _ in range(3):
        sigma = scatter / rice.variance(mean / sigma).sqrt()
    tissue = weight * SCATTER_WEIGHT * ops.ramp(mean.minimum(nearby) / scatter, *TISSUE)
    dark = weight * SCATTER_WEIGHT * (1 - ops.ramp(nearby / scatter, *DARK))

    field, level = floor[usable].kthvalue(math.ceil(DARKEST * usable.sum())).values, sigma.log()
    if tissue.sum() > 0.01 * dark.sum():
        field = field.minimum(_mean(level, tissue) + SCATTER_ERROR)
    surrounding_air = _surrounding_air(total.square() / count / total_square, usable)
    for turn in range(ROUNDS):
        air = (1 - ((floor - field).relu() / AIR_WITHIN).square()).relu().square()
        air = weight * (air.maximum(surrounding_air) if turn < ROUNDS // 4 else air)
        air_level = field + (mean / rice.FLOOR / field.exp() - 1).clamp_max(1)
        too_bright = dark * (floor - field > FAINT_WITHIN)  # for tissue that scatters like air
        values = tissue * level + air * air_level + too_bright * (floor - FAINT_WITHIN / 2)
        variance = _mean((field - _mean(field, weight)).square(), weight)
        stiffness = STIFFNESS / (variance + LEAST_VARIANCE)
        field = _polynomial(values, tissue + air + too_bright + 1e-9 * weight, stiffness)
    return field.exp()


def _surrounding_air(evenness: Tensor, usable: Tensor) -> Tensor:
    """1 for the cells at the frame's edge that vary as air does, if most of them do so, and else 0."""
    edge = usable.clone()
    edge[:, 2:-2, 2:-2] = False
    is_air = edge.any() and evenness[edge].median() < RAYLEIGH
    return (edge & (evenness < RAYLEIGH + 0.03) & is_air).to(evenness)


def _mean(cells: Tensor, weight: Tensor) -> Tensor:
    return (cells * weight).sum() / weight.sum().clamp_min(1e-30)


def _neighbours(cells: Tensor) -> Tensor:
    """The sum of the up to 26 cells around each."""
    return (F.avg_pool3d(F.pad(cells[None], (1,) * 6), 3, 1, divisor_override=1)[0] - cells).relu()


def _polynomial(weighted: Tensor, weight: Tensor, stiffness: Tensor) -> Tensor:
    """Fit values, given times their ``(F, h, w)`` weight, with a ridge that grows with the degree."""
    bases, degrees = [], weight.new_zeros(())
    for length, most, needed in zip(weight.shape, DEGREES, CELLS_PER_DEGREE, strict=True):
        degree = torch.arange(min(most, length // needed) + 1, dtype=weight.dtype, device="cpu")
        places = (torch.arange(length, dtype=weight.dtype, device="cpu") + 0.5) * 2 / length - 1
        bases.append((places.acos().unsqueeze(1) * degree).cos())  # Chebyshev's polynomials
        degrees = degrees.unsqueeze(-1) + degree
    gram, moments = weight, weighted
    for basis in reversed(bases):  # one axis at a time, so that no design matrix is held
        gram = torch.tensordot(basis.unsqueeze(2) * basis.unsqueeze(1), gram, ([0], [-1]))
        moments = torch.tensordot(basis, moments, ([0], [-1]))
    gram = gram.permute(0, 2, 4, 1, 3, 5).reshape(degrees.numel(), -1)
    ridge = stiffness * weight.sum() * degrees.flatten().square()
    field = torch.linalg.solve(gram + ridge.diag(), moments.flatten()).view(moments.shape)
    for basis in bases:
        field = torch.tensordot(field, basis, ([0], [1]))
    return field
