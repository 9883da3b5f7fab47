"""Iterative steering kernel regression."""

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.ops.checks import check_integer, check_positive
from torch_hosvd.ops.windows import neighbours, trim
from torch_hosvd.papers.filters import filter_pixels

SIGMA = 25.0  # the sigma that the method's constants were made for
DISC = 5  # the radius within which gradients steer a kernel
PILOT = 2  # the radius of the fit that finds those gradients
STEEP = 2.0  # a slope, in sigmas per pixel, that only a strong edge has


class SteeringKernelRegression(Denoiser):
    """Fit a quadratic around each pixel, with weights that stretch along edges, again and again.

    The method of Takeda, Farsiu and Milanfar (IEEE TIP 2007). All channels share their kernels.
    Gradients flow through the fits, not through the kernels' shapes.

    Each round is steered by the slopes of the last fit. Those are zero at an edge so strong that no
    kernel crossed it, and the original then blurs that edge; here its slopes are measured anew.

    Args:
        rounds: How often to fit. Each round is smoother than the last, and takes as long.
        bandwidth: The kernels' size ``h``; more is smoother.
        radius: The radius of a fit's window.
    """

    def __init__(self, rounds: int = 12, bandwidth: float = 2.4, radius: int = 8) -> None:
        super().__init__()
        check_integer("rounds", rounds)
        check_positive("bandwidth", bandwidth)
        check_integer("radius", radius)
        self.rounds = rounds
        self.bandwidth = bandwidth
        self.radius = radius

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        floats = ((2 * self.radius + 1) ** 2 + 60) * (4 + 4 * noisy.shape[1])
        fit = filter_pixels(_start, noisy, halo=PILOT, floats=floats)
        for _ in range(self.rounds):
            fit = filter_pixels(self._round, fit, halo=self.radius + DISC + PILOT, floats=floats)
        return fit.narrow(1, 0, noisy.shape[1]).contiguous()

    def _round(self, fit: Tensor) -> Tensor:
        """From one fit to the next: values, slopes down and slopes across, along the channels."""
        x, *fitted = fit.chunk(3, dim=1)
        measured = _slopes(x.detach())
        steep = torch.hypot(*measured) > STEEP
        slopes = (
            SIGMA * new.where(steep, trim(old.detach(), PILOT))
            for new, old in zip(measured, fitted, strict=True)
        )
        steering = _steering(*slopes)
        # A kernel belongs to the neighbour, not to the centre.
        scale, *matrix = (neighbours(part, self.radius) for part in steering)
        dy, dx = (d[..., None, None] / self.bandwidth for d in _offsets(self.radius, x))
        exponent = x.new_empty(scale.shape).copy_(scale)
        for entry, factor in zip(matrix, (dy * dy / 2, dy * dx, dx * dx / 2), strict=True):
            exponent.addcmul_(entry, factor, value=-1)
        return torch.cat(_fit(trim(x, DISC + PILOT), exponent.clamp_min_(-60).exp_()), dim=1)


def _start(x: Tensor) -> Tensor:
    return torch.cat([trim(x, PILOT), *_slopes(x.detach())], dim=1)


def _offsets(radius: int, like: Tensor) -> tuple[Tensor, ...]:
    steps = torch.arange(-radius, radius + 1, dtype=like.dtype, device=like.device)
    return torch.meshgrid(steps, steps, indexing="ij")


def _slopes(x: Tensor) -> list[Tensor]:
    """The slopes down and across, from a fit with one small round kernel."""
    dy, dx = _offsets(PILOT, x)
    return _fit(x, torch.exp(-2 * (dy * dy + dx * dx))[None, None, :, :, None, None])[1:]


def _steering(down: Tensor, across: Tensor) -> tuple[Tensor, ...]:
    """Each pixel's ``ln γ`` and the entries ``yy``, ``xy``, ``xx`` of its steering matrix."""
    disc = (DISC + 0.5 - torch.hypot(*_offsets(DISC, down))).clamp(0, 1)
    products = torch.stack([down * down, down * across, across * across], dim=1).mean(2)
    structure = F.conv2d(products, disc.square().repeat(3, 1, 1, 1), groups=3)
    yy, xy, xx = structure.split(1, dim=1)
    middle, gap = (yy + xx) / 2, torch.hypot((yy - xx) / 2, xy)
    large = (middle + gap).clamp_min(0).sqrt()
    small = (middle - gap).clamp_min(0).sqrt().maximum(1e-2 * large)  # or rounding would decide it
    stretch = (large + 1) / (small + 1)
    scale = ((large * small + 1e-7) / disc.sum()).sqrt()
    # γ(e·v₁v₁ᵀ + v₂v₂ᵀ/e), with the angle of v₁ doubled
    even, odd = scale * (stretch + 1 / stretch) / 2, scale * (stretch - 1 / stretch) / 2
    angle = torch.atan2(2 * xy, yy - xx)
    return scale.log(), even + odd * angle.cos(), odd * angle.sin(), even - odd * angle.cos()


def _fit(x: Tensor, weights: Tensor) -> list[Tensor]:
    """The values and the two slopes of weighted quadratic fits, for ``(B, 1, n, n, h, w)`` weights."""
    radius, dtype = weights.shape[2] // 2, x.dtype
    x = x.to(ops.widest_dtype(x))  # thin kernels make the systems nearly singular
    weights, centre = weights.to(x.dtype), trim(x, radius)
    dy, dx = (d.flatten() for d in _offsets(radius, x))
    terms = torch.stack([torch.ones_like(dy), dy, dx, dy * dy, dy * dx, dx * dx])  # (6, n²)
    pairs = (terms.unsqueeze(1) * terms).flatten(0, 1)
    normal = (pairs @ weights.flatten(4).flatten(1, 3)).unflatten(1, (6, 6))  # (B, 6, 6, h·w)
    changes = weights * (neighbours(x, radius) - centre[:, :, None, None])
    moments = (terms @ changes.flatten(4).flatten(2, 3)).transpose(1, 2)  # (B, 6, C, h·w)
    diagonal = normal.diagonal(dim1=1, dim2=2)
    diagonal.mul_(1 + 100 * torch.finfo(x.dtype).eps).add_(1e-7)
    value, down, across = (part.view(centre.shape) for part in _solve(normal, moments)[:3])
    return [part.to(dtype) for part in (centre + value, down, across)]


def _solve(matrix: Tensor, right: Tensor) -> list[Tensor]:
    """Solve positive definite ``(B, n, n, pixels)`` systems by elimination, on all pixels at once.

    LAPACK, called once for each pixel, takes several times as long.
    """
    pivot, row, first = matrix[:, :1, 0], matrix[:, 0, 1:], right[:, 0]
    if matrix.shape[1] == 1:
        return [first / pivot]
    ratios = (row / pivot).unsqueeze(2)
    rest = _solve(
        matrix[:, 1:, 1:] - ratios * row.unsqueeze(1), right[:, 1:] - ratios * first.unsqueeze(1)
    )
    return [first / pivot - (ratios * torch.stack(rest, dim=1)).sum(1), *rest]
