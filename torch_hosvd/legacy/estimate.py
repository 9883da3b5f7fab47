"""What a gauge of version 1 was trained to serve: the choice of one of four kinds of noise."""

import dataclasses
import os

import torch
from torch import Tensor

from torch_hosvd import ops, weights
from torch_hosvd.legacy import drawings, gauge
from torch_hosvd.noise import blocks, level_function, spectrum, stated
from torch_hosvd.noise.block_statistics import LEAST_BLOCKS, BlockStatistics
from torch_hosvd.noise.block_statistics import covariance as _covariance
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.estimators.network import files
from torch_hosvd.noise.estimators.patch_pca import estimate_sigma, flat_areas
from torch_hosvd.noise.model import NoiseModel
from torch_hosvd.ops.checks import check_values

# Noise is white below this unevenness of its spectrum. Texture can raise it to the second figure,
# and beyond the third it is not white even if the gauge says so.
EVEN, UNEVEN, STEEP = 1.4, 2.5, 10.0
CAMERA_GAIN = 1.4  # real cameras' noise reads low; fitted to the PolyU pairs
CHROMA_GAIN = 1.4  # overstating colour noise pays, on the simulated camera too


class FirstEstimator:
    """A gauge file of version 1 as an ``Estimator``. It takes one image, or one stack."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.network = gauge.load(weights.load(path, files.KIND, 1).tensors)

    def __call__(self, x: Tensor, sample: Tensor | None = None) -> NoiseEstimate:
        frames = x if sample is None else sample
        return stated.from_model(estimate_noise(frames[len(frames) // 2], self.network), x)


@torch.no_grad()
def estimate_noise(image: Tensor, network: gauge.Gauge) -> NoiseModel:
    """Model the noise of a floating ``(C, H, W)`` image."""
    check_values(image.unsqueeze(0))
    with torch.autocast("cpu", enabled=False):
        statistics = BlockStatistics.of(image)
        if min(image.shape[1:]) >= blocks.SIDE:
            flat = ops.patch_view(flat_areas(statistics.pixels), blocks.SIDE, blocks.STRIDE)
            coefficients = blocks.transform(statistics.pixels).flatten(0, 2)
            if drawings.is_clean(coefficients, flat.sum((3, 4, 5)).flatten() > 0):
                return NoiseModel._white(0.0, len(image))
        if len(statistics.coefficients) < LEAST_BLOCKS:
            return NoiseModel._white(float(estimate_sigma(image)), len(image))
        return _model(statistics, image, network)


def _model(statistics: BlockStatistics, image: Tensor, network: gauge.Gauge) -> NoiseModel:
    typical, variances, smooth = statistics.frequencies()
    unevenness = _unevenness(variances)
    white, expected = unevenness < UNEVEN, variances

    if unevenness > EVEN and (sigma := drawings.sigma_in_gaps(smooth)):
        return NoiseModel._white(sigma * statistics.span, len(image))
    if unevenness > EVEN and len(image) in (1, 3):
        prediction = network.predict(statistics.pixels)
        kind = gauge.CLASSES[prediction.logits.double().mean((0, 2, 3)).argmax()]
        if kind == "camera" or (kind == "white" and unevenness > STEEP):
            return _camera(statistics, prediction)
        white = white or kind == "white"
        if kind == "correlated":
            # Texture inflates the low frequencies, and misleads the gauge less.
            variance = _rounded(2 * prediction.pooled()[:, 0].mean()).exp()
            expected = variances.clamp_max(float(1.1 * variance / typical.mean()))

    if white:
        model = _white(statistics, image, _covariance(smooth[..., blocks.RING >= 10]))
        if model.kind == "white" and len(image) == 3:
            return _with_coarse_chroma(model, statistics, network)
        return model
    # Each channel's share is measured on the smooth blocks, and the total follows from the spectrum.
    power, band = spectrum.smoothed(spectrum.from_blocks(expected)), blocks.RING >= 3
    covariance = _covariance(smooth[..., band] / variances[band].sqrt())
    total = spectrum.mean_power(power)
    covariance *= total * statistics.span**2 / (covariance.diagonal() / typical).mean()
    return NoiseModel("correlated", covariance.tolist(), spectrum=(power / total).tolist())


def _unevenness(variances: Tensor) -> float:
    """How many times the strongest band exceeds the weakest, the lowest frequencies apart."""
    tilt = torch.arange(64) // blocks.SIDE - torch.arange(64) % blocks.SIDE
    middle = (blocks.RING >= 4) & (blocks.RING < 10)
    bands = [
        middle & (tilt > 2),
        middle & (tilt < -2),
        middle & (tilt.abs() <= 2),
        blocks.RING >= 10,
    ]
    means = torch.stack([variances[band].mean() for band in bands])
    return float(means.max() / means.min().clamp_min(1e-20))


def _white(statistics: BlockStatistics, image: Tensor, covariance: Tensor) -> NoiseModel:
    """Spatially white noise, given its covariance in the smooth blocks."""
    curves = statistics.curves()
    if not any(curve.varies for curve in curves):
        values = torch.linalg.eigvalsh(covariance)
        if values[-1] <= 1.5 * values[0]:
            # estimate_sigma is the more precise, unless fine detail nearly everywhere misleads it.
            most = 1.15 * float(values.mean().sqrt()) * statistics.span
            return NoiseModel._white(min(float(estimate_sigma(image)), most), len(image))
        return NoiseModel("white", (covariance * statistics.span**2).tolist())

    typical = torch.stack([curve.variance.median() for curve in curves])
    inverse = covariance.diagonal().clamp_min(1e-30).rsqrt()
    correlation = covariance * inverse.outer(inverse)
    deviations = typical.double().sqrt() * statistics.span
    if correlation.triu(1).abs().max() < 0.25 and all(curve.line()[2] < 0.15 for curve in curves):
        gains, floors = (row.tolist() for row in statistics.lines())
        return NoiseModel("poisson", deviations.square().diag().tolist(), gains, floors)

    relative = (statistics.coefficients.square() / typical.unsqueeze(1))[:, typical > 1e-14].mean(1)
    curve = level_function.measure(relative, statistics.means.mean(1))
    covariance = correlation * deviations.outer(deviations)
    return _with_curve("white", covariance, statistics, curve.intensity, curve.variance.sqrt())


def _with_coarse_chroma(
    model: NoiseModel, statistics: BlockStatistics, network: gauge.Gauge
) -> NoiseModel:
    """JPEG can leave luma noise white and chroma noise coarse. The latter then gets a camera's sigma."""
    basis = ops.dct_basis(3, statistics.coefficients)
    energies = (basis.mT[1:] @ statistics.coefficients).square().mean(1)
    if _unevenness(spectrum.block_variances(energies)[0]) < STEEP:
        return model
    basis, camera = basis.double(), _camera(statistics, network.predict(statistics.pixels))
    fine, coarse = (
        (basis.mT @ basis.new_tensor(m.covariance) @ basis).diagonal() for m in (model, camera)
    )
    variances = torch.cat([fine[:1], torch.maximum(fine, coarse)[1:]])
    return dataclasses.replace(model, covariance=((basis * variances) @ basis.mT).tolist())


def _camera(statistics: BlockStatistics, prediction: gauge.Prediction) -> NoiseModel:
    channels = statistics.pixels.shape[1]
    means = ops.patch_view(statistics.pixels, blocks.SIDE, blocks.STRIDE).mean((3, 4, 5)).flatten()
    flat = ops.patch_view(flat_areas(statistics.pixels), blocks.SIDE, blocks.STRIDE).sum((3, 4, 5))
    clipped = (flat.flatten() >= 48) & ((means < 0.01) | (means > 0.97))
    counted = (~clipped).double() + 1e-9
    variances = (2 * prediction.log_sigma.double()).exp().movedim(1, -1).flatten(0, 2)[:, :channels]

    def log_sigma(weights: Tensor) -> Tensor:
        return _rounded(0.5 * (weights @ variances / weights.sum()).log())

    overall = log_sigma(counted)
    knots = means.quantile(torch.linspace(0.05, 0.95, 7))
    width = (knots[-1] - knots[0]).clamp_min(1e-3) / 8
    near = [counted * (1e-9 + (-(((means - knot) / width) ** 2)).exp()) for knot in knots]
    level = (torch.stack([log_sigma(weights)[0] for weights in near]) - overall[0]).clamp(-1, 1)

    sigmas = CAMERA_GAIN * statistics.span * overall.exp()
    sigmas[1:] *= CHROMA_GAIN
    sigmas = torch.maximum(sigmas, sigmas[0] * gauge.LEAST_CHROMA)
    basis = ops.dct_basis(channels, sigmas)
    covariance = (basis * sigmas.square()) @ basis.mT
    return _with_curve("camera", covariance, statistics, knots, (0.7 * level).exp())


def _with_curve(
    kind: str, covariance: Tensor, statistics: BlockStatistics, knots: Tensor, level: Tensor
) -> NoiseModel:
    knots = knots.double() * statistics.span + statistics.offset.mean()
    return NoiseModel(kind, covariance.tolist(), brightness=knots.tolist(), level=level.tolist())


def _rounded(logarithm: Tensor) -> Tensor:
    """Round away the last bits of the gauge's prediction, which follow the number of threads."""
    return logarithm.half().double()
