"""The noise of a raw frame, whose mosaic is packed as channels.

Packing aliases detail, which the network would take for noise. But a sensor's noise is white, and all
colour planes share one Poisson–Gaussian model, ``variance = gain · signal + floor``. It is fitted in
the principal directions in which patches vary least.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.model import NoiseModel
from torch_hosvd.noise.sampling import subsample

QUIET, ROUNDS = 8, 4  # directions that are taken to hold noise alone; reweighted fits
MOST_PATCHES = 1 << 14
BAYER_SITES = 4  # a larger tile covers as much of the scene in fewer samples of each site


class PoissonGaussian(NamedTuple):
    """The variance ``gain · signal + floor``, but no less than ``least``."""

    gain: float
    floor: float
    least: float

    def variance(self, signal: Tensor) -> Tensor:
        return (self.gain * signal + self.floor).clamp_min(self.least)


@torch.no_grad()
def estimate(x: Tensor, sample: Tensor | None = None) -> NoiseEstimate | None:
    """The :class:`Estimator` for raw frames. It gives a sigma for each sample."""
    if min(x.shape[2:]) < 4:
        return None
    sigmas, model = [], None
    for frames in x.to(torch.promote_types(x.dtype, torch.float32)).split(
        1 if sample is None else len(x)
    ):
        values = subsample(frames if sample is None else sample).cpu().double()
        origin, span = float(values.min()), float(values.max() - values.min()) or 1.0
        if (fitted := _fit((values - origin) / span)) is None:
            return None
        sigmas.append(span * fitted.variance(_local_mean((frames - origin) / span)).sqrt())
        if sample is not None:
            gain, channels = fitted.gain * span, x.shape[1]
            floor = fitted.floor * span**2 - gain * origin
            variances = (gain * sample.cpu().double().mean((0, 2, 3)) + floor).clamp_min(0)
            model = NoiseModel(
                "poisson", variances.diag().tolist(), [gain] * channels, [floor] * channels
            )
    return NoiseEstimate(torch.cat(sigmas), kind="poisson", model=model)


@torch.no_grad()
def from_model(model: NoiseModel, x: Tensor) -> NoiseEstimate | None:
    """As :func:`estimate`, if a model holds a gain and a floor for these channels, and no map."""
    if model.kind != "poisson" or model.map is not None or model.channels != x.shape[1]:
        return None
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    gain, floor = (x.new_tensor(row).view(-1, 1, 1) for row in (model.gain, model.floor))
    sigma = (gain * _local_mean(x) + floor).clamp_min(1e-4 * model.sigma**2).sqrt()
    return NoiseEstimate(sigma, kind="poisson", model=model)


def _local_mean(x: Tensor) -> Tensor:
    side = 5 if x.shape[1] <= BAYER_SITES else 3
    return F.avg_pool2d(F.pad(x, (side // 2,) * 4, "replicate"), side, 1)


def _fit(x: Tensor) -> PoissonGaussian | None:
    """Fit ``(F, C, H, W)`` in [0, 1], unless it has too few patches."""
    if (patches := _patches(x)) is None:
        return None
    means, detail = patches.mean(2), (patches @ ops.dct_basis(patches.shape[2], x))[..., 1:]
    fitted = PoissonGaussian(0.0, float(detail.square().mean()), 0.0)
    for _ in range(ROUNDS):
        variance = fitted.variance(means)
        halves = (detail / variance.sqrt().unsqueeze(2)).chunk(2)
        # Each half of the frame is read in the other's directions, which its own noise did not sway.
        energies = map(_quiet_energy, halves, halves[::-1])
        energy, shares, weights = (torch.cat(y) for y in zip(*energies, strict=True))
        terms = torch.stack([(shares * y / variance).sum(1) for y in (means, 1)], 1)
        weighted = (terms * weights.unsqueeze(1)).mT
        gain, floor = (torch.linalg.pinv(weighted @ terms) @ weighted @ energy).tolist()
        if gain <= 0:
            gain, floor = 0.0, float(weighted[1] @ energy / (weighted[1] @ terms[:, 1]))
        least = max(0.01 * (gain * float(means.median()) + floor), 1e-18)
        fitted = PoissonGaussian(gain, floor, least)
    return fitted


def _patches(x: Tensor) -> Tensor | None:
    """``(N, sites, samples)``: patches that are not clipped, if there are enough for their size."""
    sites = x.shape[1]
    side = 4 if sites <= BAYER_SITES else 2
    patches = ops.patch_view(x, side, side // 2).flatten(0, 2)
    patches = patches[:: -(-len(patches) // MOST_PATCHES)].flatten(2)
    patches = patches[(patches.diff() == 0).double().mean((1, 2)) < 0.6]
    # In a small frame, parts of a large tile count as patches of their own.
    for size in range(sites, min(sites, BAYER_SITES) - 1, -1):
        if sites % size == 0 and len(patches) * sites // size >= 8 * size * side**2:
            return patches.reshape(-1, size, side**2)
    return None


def _quiet_energy(whitened: Tensor, other: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each patch's energy in the quiet directions, each channel's share in those, and its weight."""
    channels, whitened, other = whitened.shape[1], whitened.flatten(1), other.flatten(1)
    damped = other / (1 + other.square().mean(1, keepdim=True) / 4)
    vectors = torch.linalg.eigh(damped.mT @ damped)[1]
    energies = (whitened @ vectors).square()
    shares = vectors[:, :QUIET].square().mean(1).view(channels, -1).sum(1).expand(len(whitened), -1)
    others = energies[:, QUIET:].mean(1)
    return (
        energies[:, :QUIET].mean(1),
        shares,
        1 / (1 + (others / (others.quantile(0.2) + 1e-30)) ** 3),
    )
