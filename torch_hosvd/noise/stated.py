"""From a ``NoiseModel`` to the estimate for some images."""

import dataclasses
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import level_function, psd, spectrum
from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.map import SCALES, NoiseMap
from torch_hosvd.noise.model import STATED_SIDE, NoiseModel
from torch_hosvd.noise.sampling import CELL, subsample

# A camera's model without a spectrum states 1.4 times the deviation at low frequencies.
CAMERA = (0.35, 0.65, 0.75, 0.7)
COLOURED = (
    0.005,
    0.02,
)  # the divergence from white at which a stated PSD starts to count, and counts fully


def from_model(model: NoiseModel, x: Tensor) -> NoiseEstimate:
    """The noise that a model states for ``(B, C, H, W)``."""
    if model.psd and model.map is None and model.channels == 1 and model.kind != "poisson":
        covariance = torch.eye(x.shape[1], dtype=torch.float64, device="cpu") * model.sigma**2
        model = dataclasses.replace(model, covariance=covariance.tolist())
    if model.channels != x.shape[1]:
        raise ValueError(
            f"noise describes {model.channels} channels, but the image has {x.shape[1]}. "
            "Measure it on an image of the same kind."
        )
    noise = None if model._is_plain() else map_of(model, x.detach())
    return NoiseEstimate(model.sigma, noise, model.kind, model=model)


def map_of(model: NoiseModel, x: Tensor) -> NoiseMap:
    """The model's map, or else the one that its parameters imply for ``(B, C, H, W)``."""
    wide = torch.promote_types(x.dtype, torch.float32)
    if model.map is not None:
        return model.map.tensors().to(x.device, wide)
    device, x = x.device, subsample(x).cpu().double()
    covariance = x.new_tensor(model.covariance)
    means = F.avg_pool2d(x, CELL, ceil_mode=True)
    stated = covariance.diagonal().sqrt().view(-1, 1, 1)
    deviation = stated.expand_as(means)
    if model.kind == "poisson":
        gain, floor = (x.new_tensor(row).view(-1, 1, 1) for row in (model.gain, model.floor))
        deviation, covariance = (
            (gain * means + floor).clamp_min(0).sqrt(),
            torch.eye(len(gain), device="cpu").to(x),
        )
    else:
        covariance = (covariance / (stated.flatten().outer(stated.flatten()))).nan_to_num(0, 0, 0)
        if model.level:
            curve = x.new_tensor(model.brightness), x.new_tensor(model.level)
            deviation = deviation * level_function.interpolate(means.mean(1, keepdim=True), *curve)
    colour = ColourTransform.in_units(x, deviation.square().mean((2, 3), keepdim=True).sqrt())
    level = deviation / torch.where(colour.unit > 0, colour.unit, torch.inf)
    loadings = torch.einsum("bchw,bcd->bdhwc", level, colour.basis.double())
    variance = (loadings @ covariance * loadings).sum(-1).clamp_min(1e-6)
    logs = variance.log().unsqueeze(2) / 2 + _by_scale(model).log().view(SCALES, 1, 1)
    noise = NoiseMap.fit(colour, colour.components(means), logs.float())
    return noise._replace(spectrum=_spectrum(model) if model.psd else None).to(device, wide)


def _spectrum(model: NoiseModel) -> psd.Spectrum:
    """A stated PSD is heeded as soon as it departs from white."""
    power = _power(model)
    weight = ops.ramp(psd.colouredness(power), *COLOURED).expand(1, model.channels)
    overall = power.log().expand(1, model.channels, -1, -1)
    return psd.Spectrum(overall, power.new_zeros(1, 1, 1, psd.COARSE, psd.COARSE), weight)


def _power(model: NoiseModel) -> Tensor:
    power = torch.tensor(model.psd, dtype=torch.float64, device="cpu")
    power = psd.resampled(
        power / power.mean(), min(max(len(power), psd.SIDE), STATED_SIDE) // 2 * 2
    )
    return psd.symmetric(power / power.mean()).clamp_min(1e-6).float()


def _by_scale(model: NoiseModel) -> Tensor:
    """The deviation of the Haar details at each scale, for noise whose pixels have one of 1."""
    if model.psd:
        return psd.scale_variances(_power(model)).sqrt()
    host: dict[str, Any] = {"dtype": torch.float32, "device": "cpu"}
    if not model.spectrum:
        return torch.tensor(CAMERA if model.kind == "camera" else (1.0,) * SCALES, **host)
    power = spectrum.resample(torch.tensor(model.spectrum, **host), (65, 65))[1::2, 1::2]
    angles = torch.pi * (torch.arange(32, **host) + 0.5) / 32
    # The variance of the means of squares of side 1, 2, 4 and so on, whose drops are the details'.
    gains = [((n * angles / 2).sin() / (n * (angles / 2).sin())).square() for n in (1, 2, 4, 8, 16)]
    kept = torch.stack([g @ power @ g / power.sum() for g in gains])
    return (-kept.diff() * 4.0 ** torch.arange(1, SCALES + 1, **host) / 3).clamp_min(1e-6).sqrt()
