"""The noise of a raw frame, whose sites are packed as channels.

Packing aliases detail, which the gauge would take for noise. But a sensor's own noise is white, with a
variance that rises in one line with the light. It shows in the directions in which patches vary least.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise.measure import sample
from torch_hosvd.noise.model import NoiseModel

QUIET, ROUNDS = 8, 4  # directions that are taken to hold noise alone; fits of the line
MOST_PATCHES = 1 << 14


class Line(NamedTuple):
    """The variance ``gain·v + floor``, but no less than ``least``, of ``v = (x − origin) / span``."""

    origin: float
    span: float
    gain: float
    floor: float
    least: float


@torch.no_grad()
def sigma_map(x: Tensor, seen: Tensor | None = None) -> Tensor | None:
    """Sigma at each sample of ``(B, C, H, W)``, unless the images are too small to tell.

    Each image has its own line. The frames of a stack share that of the frames ``seen``.
    """
    if not x.numel():
        return None
    maps, wide = [], torch.promote_types(x.dtype, torch.float32)
    for own in x.to(wide).split(1 if seen is None else len(x)):
        if (line := line_of(own if seen is None else seen)) is None:
            return None
        light = _light((own - line.origin) / line.span)
        maps.append(line.span * _variance(light, *line[2:]).sqrt())
    return torch.cat(maps)


@torch.no_grad()
def stated_map(x: Tensor, model: NoiseModel) -> Tensor | None:
    """As :func:`sigma_map`, if a model holds a line for these channels and no more."""
    if model.kind != "poisson" or model.map is not None or model.channels != x.shape[1]:
        return None
    x = x.to(torch.promote_types(x.dtype, torch.float32))
    gain, floor = (x.new_tensor(row).view(-1, 1, 1) for row in (model.gain, model.floor))
    return (gain * _light(x) + floor).clamp_min(1e-4 * model.sigma**2).sqrt()


def model_of(frames: Tensor) -> NoiseModel | None:
    """The model of the line of ``(F, C, H, W)``."""
    if (line := line_of(frames)) is None:
        return None
    gain, channels = line.gain * line.span, frames.shape[1]
    floor = line.floor * line.span**2 - gain * line.origin
    variances = (gain * frames.double().mean((0, 2, 3)) + floor).clamp_min(0)
    return NoiseModel("poisson", variances.diag().tolist(), [gain] * channels, [floor] * channels)


def line_of(frames: Tensor) -> Line | None:
    """Fit one line to ``(F, C, H, W)``, unless that is too small."""
    if min(frames.shape[2:]) < 4:
        return None
    values = sample(frames.detach()).cpu().double()
    origin, span = float(values.min()), float(values.max() - values.min()) or 1.0
    fitted = _line((values - origin) / span)
    return None if fitted is None else Line(origin, span, *fitted)


def _light(x: Tensor) -> Tensor:
    return F.avg_pool2d(F.pad(x, (2,) * 4, "replicate"), 5, 1)


def _variance(light: Tensor, gain: float, floor: float, least: float) -> Tensor:
    return (gain * light + floor).clamp_min(least)


def _line(x: Tensor) -> tuple[float, float, float] | None:
    """The gain, the floor and the least value of the variance that all sites share."""
    patches = ops.patch_view(x, 4, 2).flatten(0, 2)
    patches = patches[:: -(-len(patches) // MOST_PATCHES)].flatten(2)
    patches = patches[(patches.diff() == 0).double().mean((1, 2)) < 0.6]  # not clipped
    if len(patches) < 8 * patches.shape[1:].numel():
        return None
    means, detail = patches.mean(2), (patches @ ops.dct_basis(16, x))[..., 1:]
    line = 0.0, float(detail.square().mean()), 0.0
    for _ in range(ROUNDS):
        variance = _variance(means, *line)
        halves = (detail / variance.sqrt().unsqueeze(2)).flatten(1).chunk(2)
        # Each half of the frame is read in the other's directions, which its own noise did not sway.
        readings = map(_read, halves, halves[::-1])
        energy, shares, trust = (torch.cat(y) for y in zip(*readings, strict=True))
        terms = torch.stack([(shares * y / variance).sum(1) for y in (means, 1)], 1)
        weighted = (terms * trust.unsqueeze(1)).mT
        gain, floor = (torch.linalg.pinv(weighted @ terms) @ weighted @ energy).tolist()
        if gain <= 0:
            gain, floor = 0.0, float(weighted[1] @ energy / (weighted[1] @ terms[:, 1]))
        line = gain, floor, max(0.01 * (gain * float(means.median()) + floor), 1e-18)
    return line


def _read(even: Tensor, other: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each patch's energy in the quiet directions, each channel's share in those, and its weight."""
    calm = other / (1 + other.square().mean(1, keepdim=True) / 4)
    vectors = torch.linalg.eigh(calm.mT @ calm)[1]
    energies = (even @ vectors).square()
    shares = vectors[:, :QUIET].square().mean(1).view(-1, 15).sum(1).expand(len(even), -1)
    others = energies[:, QUIET:].mean(1)
    return (
        energies[:, :QUIET].mean(1),
        shares,
        1 / (1 + (others / (others.quantile(0.2) + 1e-30)) ** 3),
    )
