"""Finding the simplest model that explains one image's noise."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.noise import blocks, brightness, gauge, spectrum
from torch_hosvd.noise.model import NoiseModel
from torch_hosvd.noise.sigma import estimate_sigma, flat_areas
from torch_hosvd.ops.checks import check_values

LEAST_BLOCKS = 120  # about 64×64 pixels; fewer cannot tell the kinds of noise apart
# Noise is white below this unevenness of its spectrum. Texture can raise it to the second figure.
EVEN, UNEVEN = 1.4, 2.5
CAP = 1.1


class Survey(NamedTuple):
    """An image's sample, scaled to [0, 1], and those of its DCT blocks that can hold noise."""

    pixels: Tensor  # (B, C, H, W)
    offset: Tensor  # (C,), in the data's units, float64
    span: float
    coefficients: Tensor  # (N, C, 64)

    @classmethod
    def of(cls, image: Tensor) -> "Survey":
        """Survey a ``(C, H, W)`` image."""
        x = blocks.sample(image.detach()).cpu().double()
        offset = x.amin((0, 2, 3))
        x = x - offset.view(-1, 1, 1)
        span = float(x.max())
        x = (x / (span or 1)).float()
        if min(x.shape[2:]) < blocks.SIDE:
            return cls(x, offset, span, x.new_zeros(0, len(image), 64))
        coefficients = blocks.transform(x).flatten(0, 2)
        flat = ops.patch_view(flat_areas(x), blocks.SIDE, blocks.STRIDE).sum((3, 4, 5)).flatten()
        usable = flat == 0 if (flat == 0).sum() >= LEAST_BLOCKS else flat < 48
        return cls(x, offset, span, coefficients[usable])

    @property
    def means(self) -> Tensor:
        """``(N, C)``: each block's mean."""
        return self.coefficients[..., 0] / blocks.SIDE

    def curves(self) -> list[brightness.Curve]:
        """Each channel's variance against its value."""
        energies = self.coefficients.square()
        return [brightness.measure(energies[:, c], m) for c, m in enumerate(self.means.unbind(1))]

    def lines(self, gain: float | None = None) -> tuple[Tensor, Tensor]:
        """Each channel's gain and floor in the data's units, with the gain fitted unless given."""
        found = []
        for curve in self.curves():
            fixed = gain / (self.span or 1) if gain is not None else None if curve.varies else 0.0
            found.append(curve.line(fixed)[:2])
        gains, floors = torch.tensor(found, dtype=torch.float64).unbind(1)
        return gains * self.span, floors * self.span**2 - gains * self.span * self.offset


@torch.no_grad()
def estimate_noise(image: Tensor, *, gaussian: bool = False) -> NoiseModel:
    """Model the noise of a floating ``(C, H, W)`` image; if ``gaussian``, never as a camera's."""
    check_values(image.unsqueeze(0))
    with torch.autocast("cpu", enabled=False):
        survey = Survey.of(image)
        if len(survey.coefficients) < LEAST_BLOCKS:
            return _plain(image)
        return _model(survey, image, gaussian)


def _plain(image: Tensor) -> NoiseModel:
    variance = float(estimate_sigma(image)) ** 2
    return NoiseModel("white", (variance * torch.eye(len(image), dtype=torch.float64)).tolist())


def _model(survey: Survey, image: Tensor, gaussian: bool) -> NoiseModel:
    curves = survey.curves()
    varies = any(curve.varies for curve in curves)
    typical = torch.stack([curve.variance.median() for curve in curves])
    local = typical.expand_as(survey.means)
    if varies:
        pairs = zip(survey.means.unbind(1), curves, strict=True)
        local = torch.stack([brightness.interpolate(m, *curve) for m, curve in pairs], dim=1)
    even = survey.coefficients * local.clamp_min(1e-14).rsqrt().unsqueeze(-1)
    variances, smooth = spectrum.block_variances(even.square().mean(1))
    unevenness = spectrum.unevenness(variances)
    white = unevenness < UNEVEN

    if unevenness > EVEN and len(image) in (1, 3):
        reading = gauge.shipped()(gauge.features(gauge.opponent_blocks(survey.pixels)))
        kind = gauge.CLASSES[reading.logits.double().mean((0, 2, 3)).argmax()]
        if kind == "camera" and not gaussian:
            return _camera(survey, reading)
        white = white or kind == "white"
        if (
            kind == "correlated"
        ):  # texture inflates the low frequencies, and misleads the gauge less
            level = _joined(reading).pooled()[0, 0].exp().float()
            variances = variances.clamp_max(float(CAP * level**2 / typical.mean()))

    power = torch.ones(2, 2) if white else spectrum.from_blocks(variances)
    noisy_part = (10 if white else 3) <= blocks.RING
    scale = (spectrum.mean_power(power) / variances[noisy_part]).sqrt() if not white else 1
    samples = (even[smooth][..., noisy_part] * scale).transpose(0, 1).flatten(1).double()
    samples = samples * (typical.double().sqrt() * survey.span).unsqueeze(1)
    covariance = samples @ samples.mT / samples.shape[1]
    if not white:  # the smooth blocks were chosen by these very values, and so read low
        chosen = (even[smooth][..., noisy_part].square() / variances[noisy_part]).double().mean()
        covariance = covariance / chosen
    covariance = (covariance / survey.span**2).float().double() * survey.span**2
    values = torch.linalg.eigvalsh(covariance)
    if white and not varies and values[-1] < 1.5 * values[0]:
        return _plain(image)

    deviations = covariance.diagonal().sqrt().clamp_min(1e-300)
    independent = (covariance / deviations / deviations.unsqueeze(1)).triu(1).abs().max() < 0.25
    if white and varies and independent and all(curve.line()[2] < 0.15 for curve in curves):
        gains, floors = survey.lines()
        diagonal = torch.diag(covariance.diagonal())
        return NoiseModel("poisson", diagonal.tolist(), gains.tolist(), floors.tolist())

    fields = {} if white else {"spectrum": (power / spectrum.mean_power(power)).tolist()}
    if varies:
        relative = survey.coefficients.square() / typical.clamp_min(1e-14).unsqueeze(1)
        curve = brightness.measure(relative[:, typical > 1e-14].mean(1), survey.means.mean(1))
        fields |= _curve(survey, curve.brightness, curve.variance.sqrt())
    return NoiseModel("white" if white else "correlated", covariance.tolist(), **fields)


def _curve(survey: Survey, knots: Tensor, level: Tensor) -> dict[str, list]:
    knots = knots.double() * survey.span + survey.offset.mean()
    return {"brightness": knots.tolist(), "level": level.tolist()}


def _joined(reading: gauge.Reading) -> gauge.Reading:
    """The reading of a batch of crops as that of one image."""
    return gauge.Reading(*(part.transpose(0, 1).flatten(1, 2)[None].double() for part in reading))


def _camera(survey: Survey, reading: gauge.Reading) -> NoiseModel:
    channels = survey.pixels.shape[1]
    reading = _joined(reading)
    means = ops.patch_view(survey.pixels, blocks.SIDE, blocks.STRIDE).mean((3, 4, 5))
    flat = ops.patch_view(flat_areas(survey.pixels), blocks.SIDE, blocks.STRIDE).sum((3, 4, 5))
    clipped = (flat >= 48) & ((means < 0.01) | (means > 0.97))
    means, counted = means.flatten(0, 1), (~clipped).flatten(0, 1) + 1e-6
    overall = reading.pooled(counted)[0]

    knots = means.flatten().quantile(torch.linspace(0.05, 0.95, 7))
    width = (knots[-1] - knots[0]).clamp_min(1e-3) / 8
    by_knot = [reading.pooled(counted * (-(((means - k) / width) ** 2)).exp())[0, 0] for k in knots]
    level = (0.7 * (torch.stack(by_knot) - overall[0])).clamp(-0.7, 0.7).exp().float()

    sigmas = overall.exp().float().double()[:channels] * survey.span
    sigmas = torch.maximum(sigmas, sigmas[0] * gauge.LEAST_CHROMA)
    basis = ops.dct_basis(channels, sigmas)
    covariance = (basis * sigmas.square()) @ basis.mT
    return NoiseModel("camera", covariance.tolist(), **_curve(survey, knots, level))
