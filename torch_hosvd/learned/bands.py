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
from torch_hosvd.tiling import Tile

FEW = 4  # channels that need none of this
_SAMPLE = 1 << 18  # pixels
_RARE = 5.0  # in standard deviations of the energy of noise


class Subspace(NamedTuple):
    """For one image, or for all frames of a stack.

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
        seen = _sampled(x.detach())
        mean, given = seen.mean((0, 2, 3), keepdim=True), unit is not None
        unit = _band_noise(seen).to(x) if unit is None else unit
        live = (unit.flatten() > 0).cpu()
        even = seen.sub_(mean).div_(unit.detach().cpu())
        even = even if live.all() else even[:, live]
        found, excess = _leading(even) if live.any() else (even.new_zeros(0, 1), 1.0)
        basis = found.new_zeros(len(live), found.shape[1]).index_put_((live,), found)
        return cls(
            (x.mean((0, 2, 3), True) if x.requires_grad else mean).to(x),
            unit,
            basis.to(x),
            excess if given else 1.0,
        )

    def components(self, x: Tensor) -> Tensor:
        """``(F, k, H, W)``, whose noise is 1."""
        out = x.new_empty(len(x), self.basis.shape[1], *x.shape[2:])
        return _by_tiles(lambda own: _mixed(self._even(own), self.basis), out, x)

    def restored(self, x: Tensor, denoised: Tensor, strength: float = 1.0) -> Tensor:
        """The result for ``x``, given that for its components."""
        free = int((self.unit > 0).sum()) - self.basis.shape[1]
        missed = self._missed(x.detach(), denoised.detach(), free) if free > 0 else None

        def job(x: Tensor, denoised: Tensor) -> Tensor:
            even = self._even(x)
            inside = _mixed(even, self.basis)
            change = _mixed(denoised - inside, self.basis.mT)
            if missed is not None:
                known = torch.cat([inside, denoised], 1), torch.cat([self.basis.mT, missed])
                outside = even - _mixed(*known)
                noise = _common(outside, inside.detach().mean(1), free)
                change = change.sub(noise, alpha=min(1, strength**2 / self.excess))
            return x + change * self.unit

        return _by_tiles(job, torch.empty_like(x), x, denoised)

    def _missed(self, x: Tensor, denoised: Tensor, free: int) -> Tensor:
        """``(k, C)``: what goes with each component outside the basis, which noise turned a little."""
        size, sums = denoised.shape[1], []
        for tile in _tiles(x):
            both = torch.cat([tile.crop(denoised), self._even(tile.crop(x))], 1)
            both = ops.precise(tile.interior(both).transpose(0, 1).flatten(1))
            sums.append(both[:size] @ both.mT)
        gram, cross = torch.stack(sums).cpu().double().sum(0).tensor_split([size], 1)
        basis = self.basis.cpu().double()
        ridge = 4 * free * torch.eye(size, dtype=gram.dtype, device="cpu")
        return (
            torch.linalg.solve(gram + ridge, cross - cross @ basis @ basis.mT)
            .to(x.dtype)
            .to(x.device)
        )

    def _even(self, x: Tensor) -> Tensor:
        return (x - self.mean) / torch.where(self.unit > 0, self.unit, torch.inf)


def _sampled(x: Tensor) -> Tensor:
    """A copy of strips of eight rows, spread evenly, in float64 on the CPU."""
    step = math.ceil(x[:, 0].numel() / min(_SAMPLE, 64 * _SAMPLE // x.shape[1]))
    if step > 1 and x.shape[2] >= 8:
        x = x.unfold(2, 8, 8).permute(0, 2, 1, 4, 3)
        chosen = torch.arange(0, x.shape[:2].numel(), step, device=x.device)
        x = x[chosen // x.shape[1], chosen % x.shape[1]]
    return x.cpu().to(torch.float64, copy=True)


def _band_noise(x: Tensor) -> Tensor:
    """``(1, C, 1, 1)``: the part of each band's finest detail that the other bands cannot predict.

    A band that was made from others is predicted with its noise, and a clean one would outweigh all
    the rest. So no band's noise is put far below its own quiet areas, or far below the usual share.
    """
    for dim in (2, 3):
        x = x.diff(dim=dim) / math.sqrt(2) if x.shape[dim] > 1 else x
    detail = x.transpose(0, 1).flatten(1)
    (bands, count), size = detail.shape, detail.square().mean(1, keepdim=True).sqrt()
    if count <= 4 * bands:
        return size.view(1, -1, 1, 1)
    detail = detail / size.clamp_min(1e-300)
    inverse = torch.linalg.inv(
        detail @ detail.mT / count + 1e-8 * torch.eye(bands, dtype=x.dtype, device="cpu")
    )
    left = inverse / inverse.diagonal().unsqueeze(1) @ detail
    # The mean size is swayed less by edges, and neighbouring details overlap.
    share = left.abs().mean(1, keepdim=True) * math.sqrt(math.pi / 2 / (1 - 2 * bands / count))
    cells = F.avg_pool1d(detail.square(), min(count, 32)).sqrt()
    quiet = torch.where(cells > 0, cells, torch.nan).nanquantile(0.2, 1, keepdim=True).nan_to_num()
    share = share.maximum(quiet / 2.5)
    return (size * share.clamp_min(share.median() / 4)).view(1, -1, 1, 1)


def _leading(even: Tensor) -> tuple[Tensor, float]:
    """The directions in which noise of 1 cannot explain the variance, and the variance of the rest."""
    bands = even.shape[1]
    rest, found, floor = torch.eye(bands, dtype=even.dtype, device="cpu"), list[Tensor](), 1.0
    for side in (min(n, *even.shape[2:]) for n in (4, 2, 1)):  # weak signal stands out in means
        pixels = (F.avg_pool2d(even, side) if side > 1 else even).transpose(0, 1).flatten(1)
        covariance = pixels @ pixels.mT * (side**2 / pixels.shape[1])
        values, vectors = torch.linalg.eigh(rest.mT @ covariance @ rest)
        if not len(values):
            break
        floor = min(max(float(values.median()), 1.0), 2.0) if len(values) > 12 else 1.0
        edge = (
            1.05 * floor * (1 + math.sqrt(len(values) / pixels.shape[1])) ** 2
        )  # Marchenko–Pastur
        strong = values > edge
        strong[-1] |= not found
        found.append((rest @ vectors[:, strong]).flip(1))
        rest = rest @ vectors[:, ~strong]
    if not rest.shape[1]:
        return torch.eye(bands, dtype=even.dtype, device="cpu"), 1.0
    basis = torch.cat(found, 1)
    basis = basis * torch.where(basis.sum(0) < 0, -1, 1)
    # Each channel gets a share of every direction, so that they look like an image's colours.
    return basis @ ops.dct_basis(basis.shape[1], basis).mT, floor


def _common(outside: Tensor, brightness: Tensor, free: int) -> Tensor:
    """All but what is too strong for noise of ``free`` degrees of freedom, in 3×3 pixels or in one."""

    def energy(x: Tensor) -> Tensor:
        return x.detach().square().sum(1, keepdim=True) / free

    hats = pooling.hats(brightness, pooling.knots(brightness))
    own = ops.precise(energy(outside))
    own = own.minimum(4 * own.mean((2, 3), keepdim=True))
    usual = pooling.alike(own, hats) / pooling.alike(torch.ones_like(own), hats) + 1e-20
    usual = usual.to(outside)
    limit = (1 - 2 / (9 * free) + _RARE * math.sqrt(2 / (9 * free))) ** 3  # Wilson and Hilferty

    def kept(ratio: Tensor) -> Tensor:
        return ((ratio / limit - 1) * 10 + 0.5).clamp(0, 1) * (1 - 1 / ratio.clamp_min(1))

    means = ops.box(outside, 3, "constant")
    rest = outside - means * kept(9 * energy(means) / usual)
    return rest * (1 - kept(energy(rest) / usual))


def _mixed(x: Tensor, matrix: Tensor) -> Tensor:
    pixels = ops.precise(x.flatten(2))
    return (matrix.mT.to(pixels) @ pixels).to(x.dtype).unflatten(2, x.shape[2:])


def _tiles(x: Tensor) -> list[Tile]:
    return Tile.of_cells(x, 32, halo=1).split(max(16, 4096 // x.shape[1]))


def _by_tiles(job: Callable[..., Tensor], out: Tensor, *images: Tensor) -> Tensor:
    tiles = _tiles(images[0])
    return tiling.stitch(tiling.in_turn(lambda tile: job(*map(tile.crop, images)), tiles), out)
