"""The default estimator: a small network reads the noise in cells, and a map is fitted to them.

No value is read back from the device.
"""

import math
import os
from dataclasses import dataclass

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise import outliers, psd
from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.estimate import CellStatistics, NoiseEstimate
from torch_hosvd.noise.estimators import Estimator
from torch_hosvd.noise.estimators.network import files
from torch_hosvd.noise.estimators.network.layers import EstimatorNetwork
from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.noise.sampling import CELL, MOST_SIDE, is_measurable, sample_frames, subsample

# Noise counts as none below this share of the typical detail, and fully at twice that.
FAINT = 0.01
# An image is a drawing, without noise, if this share of its pixels lie in constant areas. It is a ramp,
# so that results do not jump; a noisy image that is largely saturated stays below its start.
DRAWING = 0.9, 0.95
# Where each ramp of :func:`spectrum_weight` starts and ends. They were chosen on the validation
# photographs and on real pairs.
DIRECTIONAL = 0.04, 0.08  # anisotropy: neighbours that correlate by 0.3 to 0.4 in one direction
BLURRED = 0.4, 0.6  # colouredness: a blur by [1, 2, 1] / 4 has 0.7
RISING = 1.3, 1.5  # the variance of the coarsest scale against that of the next
# The share of an image that must be mostly noise for the noise to show. With less, as on a page of small
# print, detail passes for a spectrum and raises the level. So the one is ignored, and the map is lowered.
VISIBLE, HIDDEN = (0.03, 0.12), 0.79


@dataclass(frozen=True)
class NetworkEstimator:
    """The :class:`Estimator` that runs a network: by default the shipped one."""

    network: EstimatorNetwork | None = None

    @torch.no_grad()
    def __call__(self, x: Tensor, sample: Tensor | None = None) -> NoiseEstimate | None:
        if not is_measurable(x):
            return None
        network = self.network or files.shipped()
        with ops.full_precision(x):
            if sample is None:
                x = subsample(x.detach())
                batches = x.split(max(1, MOST_SIDE**2 // x.shape[1:].numel()))
                parts = [_measure(batch, network) for batch in batches]
            else:
                x = subsample(sample[sample_frames(len(sample), sample.shape[2:].numel())].detach())
                parts = [_measure(ops.sheet(x), network, len(x))]
            maps, statistics, uncertainties = zip(*parts, strict=True)
            noise = NoiseMap.joined(maps)
            cells = CellStatistics(*map(torch.cat, zip(*statistics, strict=True)))
            sigma = cells.white_sigma(noise.colour)
        return NoiseEstimate(sigma, noise, cells=cells, uncertainty=torch.cat(uncertainties))


def load_estimator(path: str | os.PathLike[str]) -> Estimator:
    """The estimator in a file from ``torch-hosvd train-gauge``, of any release."""
    if files.version_of(path) == 1:
        from torch_hosvd.legacy.estimate import FirstEstimator

        return FirstEstimator(path)
    return NetworkEstimator(files.load(path))


def _measure(
    x: Tensor, network: EstimatorNetwork, frames: int = 1
) -> tuple[NoiseMap, CellStatistics, Tensor]:
    """The map, the cells and the uncertainty of images that are each a column of ``frames``."""
    x = outliers.despiked(x)
    colour = ColourTransform.of(x)
    components = colour.components(x)
    varied, planes = _without_empty_components(components)
    prediction = network(planes, frames)
    log_deviation, log_error, log_detail = (y.contiguous() for y in prediction[:3])
    intensity = ops.block_means(components, CELL)
    # Constant areas do not count, nor do cells with under 1% (e⁻⁵) of the image's typical detail.
    weight = ops.precise(1 - ops.block_means(outliers.noiseless(x).amin(1, keepdim=True), CELL))
    weight = weight * (log_detail[:, 0] + 5).clamp(0, 1) + 1e-6
    weight = weight / weight.sum((2, 3), keepdim=True)

    def mean_of_leading(values: Tensor) -> Tensor:
        return (values * weight).sum((2, 3)).float()[:, 0]

    log_share = mean_of_leading(log_deviation[:, :, :3].amax(2) - log_detail[:, :, 0])
    is_noisy = ops.ramp(log_share, math.log(FAINT), math.log(2 * FAINT))
    is_noisy = is_noisy * (1 - ops.ramp(outliers.flat_fraction(x), *DRAWING))
    is_noisy = is_noisy.view(-1, 1, 1, 1, 1) * varied.unsqueeze(2)
    fitted = log_deviation
    if (spectrum := prediction.spectrum) is not None:
        mostly_noise = ops.ramp(log_deviation[:, :, 0] - log_detail[:, :, 0], -1.0, -0.5)
        visible = ops.ramp(mean_of_leading(mostly_noise), *VISIBLE).unsqueeze(1)
        spectrum = spectrum._replace(
            weight=spectrum_weight(spectrum) * visible * is_noisy.flatten(1)
        )
        fitted = fitted + math.log(HIDDEN) * (1 - visible.view(-1, 1, 1, 1, 1))
    noise = NoiseMap.fit(colour, intensity, fitted, frames).times(is_noisy)
    noise = noise._replace(spectrum=spectrum)
    cells = CellStatistics(log_deviation.exp() * is_noisy, intensity, weight)
    return noise.rounded(), cells, mean_of_leading(log_error[:, :, 0].exp())


def spectrum_weight(spectrum: psd.Spectrum) -> Tensor:
    """``(B, C)``: how far a spectrum is worth the further runs that heeding it takes.

    It is where the noise has a direction, or is blurred white noise in every component. A camera's is
    neither: its power goes on rising at low frequencies, and the network knows it better.
    """
    anisotropy = ops.precise(psd.anisotropy(spectrum.power())).mean((2, 3)).float()
    power = spectrum.overall.exp()
    *_, middle, coarse = psd.scale_variances(power).unbind(2)
    blurred = ops.ramp(psd.colouredness(power), *BLURRED) * (1 - ops.ramp(coarse / middle, *RISING))
    return torch.maximum(ops.ramp(anisotropy, *DIRECTIONAL), blurred.amin(1, keepdim=True))


def _without_empty_components(components: Tensor) -> tuple[Tensor, Tensor]:
    """Which components vary, and all with a stand-in for those that an empty or repeated channel left."""
    spans = components.amax((2, 3), keepdim=True) - components.amin((2, 3), keepdim=True)
    varied = spans > 1e-5 * spans.amax(1, keepdim=True)
    others = components[:, 1:].sum(1, keepdim=True)
    stand_in = torch.where(varied[:, 1:].any(1, keepdim=True), others, components[:, :1])
    return varied, torch.where(varied, components, stand_in)
