"""The estimator's network, which predicts the noise's deviation by position, component and scale.

Where noise and detail share frequencies, no fixed statistic separates them, so this is learned. Each
cell of 8×8 pixels predicts a log deviation and a confidence from its surroundings. In each of two
rounds of message passing, the predictions are averaged, weighted by confidence, over nearby cells,
over cells of similar intensity and over the whole image, and each cell updates its state from those
means. The inputs are logarithms of ratios, so the network is free of units.

Before the messages, ``spectral`` predicts the spectrum, and tells each cell what level that implies.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import pooling
from torch_hosvd.noise.estimators.network.convolution import apply_layer, convolve, soft_clamp
from torch_hosvd.noise.estimators.network.spectral import CELL_FEATURES, Gate, SpectralNetwork
from torch_hosvd.noise.map import SCALES, haar_energy
from torch_hosvd.noise.psd import Spectrum
from torch_hosvd.noise.sampling import CELL

FILTERS = (24, 16, 12, 8)  # at full, half, quarter and eighth size
WIDTH, SHARED = 48, 3  # features of a cell; those that are pooled with each scale's prediction
POOLS = (
    5  # the means that a cell is given: two by position, two by intensity, and the whole image's
)
# Few blocks say little about a spectrum. It sways the level from so many pixels, and fully at twice.
LEAST_PIXELS = 56**2
_STATISTICS = 11
_MESSAGE = SCALES * (1 + SHARED)


class Prediction(NamedTuple):
    """What the network predicts for each cell, in logarithms: ``(B, C, SCALES or 1, h, w)``.

    Attributes:
        deviation: The noise's standard deviation at each scale. For white noise they are equal.
        error: The expected error of that.
        detail: The size of all that varies from pixel to pixel there, noise or not.
        intermediate: The deviation that the spectrum implies, and that before each round of messages.
        spectrum: The shape of the PSD, unless the network is from a file of version 2.
    """

    deviation: Tensor
    error: Tensor
    detail: Tensor
    intermediate: list[Tensor]
    spectrum: Spectrum | None


class EstimatorNetwork(nn.Module):
    """Maps ``(B, C, H, W)``, with sides that are multiples of ``CELL``, to a :class:`Prediction`."""

    def __init__(self) -> None:
        super().__init__()
        self.banks = nn.ParameterList(torch.randn(n, 1, 6, 6) / 6 for n in FILTERS[:3])
        self.banks.append(torch.randn(FILTERS[3], 1, 3, 3) / 3)
        self.entry = nn.Conv2d(sum(FILTERS) + _STATISTICS + 4, WIDTH, 1)
        self.local = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3) for _ in range(2))
        self.message_out = nn.ModuleList(nn.Conv2d(WIDTH, _MESSAGE + SCALES, 1) for _ in range(2))
        inputs = WIDTH + POOLS * (_MESSAGE + SCALES) + 2 * (2 * _MESSAGE)
        self.message_in = nn.ModuleList(nn.Conv2d(inputs, 2 * WIDTH, 1) for _ in range(2))
        self.update = nn.ModuleList(nn.Conv2d(2 * WIDTH, WIDTH, 1) for _ in range(2))
        self.exit = nn.Conv2d(WIDTH, SCALES * (POOLS + 2) + 1, 1)
        self.spectral: SpectralNetwork | None = None

    def with_spectrum(self) -> "EstimatorNetwork":
        """Add the layers for the spectrum, if it lacks them. Untrained, they change no level."""
        if self.spectral is None:
            self.spectral = SpectralNetwork(WIDTH)
            self.from_spectrum = nn.Conv2d(CELL_FEATURES, WIDTH, 1)
            for parameter in self.from_spectrum.parameters():
                nn.init.zeros_(parameter)
            self.gates = nn.ModuleList(Gate(WIDTH) for _ in range(len(self.update) + 1))
        return self

    def forward(self, x: Tensor, frames: int = 1) -> Prediction:
        """Each image may be a column of ``frames``."""
        batch, channels = x.shape[:2]
        planes = x.reshape(-1, 1, *x.shape[2:])
        features, detail, intensity = self._features(planes, channels)
        spline = pooling.spline_basis(intensity, pooling.knots(intensity))
        splines = spline, _of_leading(spline, channels)

        state = apply_layer(self.entry, features).relu()
        for layer in self.local:
            state = state + apply_layer(layer, F.pad(state, (1, 1, 1, 1), "replicate")).relu()
        spectrum, implied = None, None
        trust = min(max(x.shape[2:].numel() / LEAST_PIXELS - 1, 0), 1)
        if self.spectral is not None:
            spectrum, implied = self.spectral(x, state, detail, frames)
            state = state + trust * apply_layer(self.from_spectrum, implied)

        def gated(index: int, prediction: Tensor) -> Tensor:
            return (
                prediction
                if implied is None
                else prediction.lerp(self.gates[index](prediction, state, implied, detail), trust)
            )

        intermediate = [] if implied is None else [detail + implied[:, :SCALES]]
        rounds = zip(self.message_out, self.message_in, self.update, strict=True)
        for index, (message_out, message_in, update) in enumerate(rounds):
            change, shared, confidence = apply_layer(message_out, state).split(
                [SCALES, SCALES * SHARED, SCALES], 1
            )
            intermediate.append(prediction := gated(index, detail + 2 * change))
            message = torch.cat([prediction, shared], dim=1)
            pools, supports = _pooled(message, (2 * soft_clamp(confidence, 4)).exp(), splines)
            others = [
                of(m, channels) for of in (_of_leading, _of_the_rest) for m in (message, pools[-1])
            ]
            relative = [
                m - F.pad(prediction, (0, 0, 0, 0, 0, SCALES * SHARED)) for m in (*pools, *others)
            ]
            relative[POOLS:] = [m * (channels > 1) for m in relative[POOLS:]]
            inputs = torch.cat([state, soft_clamp(torch.cat(relative, 1), 4), *supports], dim=1)
            state = state + apply_layer(update, apply_layer(message_in, inputs).relu())

        attention, change, error = apply_layer(self.exit, state).split(
            [SCALES * (POOLS + 1), SCALES, 1], 1
        )
        attention = (2 * soft_clamp(attention, 5)).exp().split(SCALES, 1)
        candidates = [prediction, *(pool.narrow(1, 0, SCALES) for pool in pools)]
        chosen = sum(v * c for v, c in zip(attention, candidates, strict=True)) / sum(attention)

        def by_image(y: Tensor) -> Tensor:
            return y.reshape(batch, channels, *y.shape[1:])

        deviation, error = (
            by_image(gated(-1, chosen + 0.3 * change)),
            by_image(soft_clamp(error, 4) - 1.5),
        )
        return Prediction(
            deviation, error, by_image(detail), [by_image(y) for y in intermediate], spectrum
        )

    def _features(self, planes: Tensor, channels: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each cell's logarithmic features, the log of its detail, and its mean."""
        pyramid = [planes]
        for _ in range(SCALES - 1):
            pyramid.append(2 * ops.block_means(pyramid[-1], 2))
        energies, sizes = [], []
        for level, (bank, image) in enumerate(zip(self.banks, pyramid, strict=True)):
            side, stride = bank.shape[-1], 1 + (level < 3)
            padded = F.pad(image, ((side - stride) // 2,) * 4, "reflect")
            responses = convolve(padded, bank - bank.mean((2, 3), keepdim=True), None, stride)
            sizes.append(F.avg_pool2d(responses.abs(), max(1, 4 >> level)))
            energies.append(haar_energy(image))
        deviations = [ops.block_means(e, CELL >> level).sqrt() for level, e in enumerate(energies)]

        detail = (
            F.avg_pool2d(F.pad(deviations[0] + deviations[1], (1, 1, 1, 1), "replicate"), 3, 1) / 2
        )
        least = ops.precise(detail).view(-1, channels * detail[0].numel()).mean(1).to(detail)
        detail = detail + 1e-4 * least.repeat_interleave(channels).view(-1, 1, 1, 1) + 1e-12
        # What lies between strokes and grains: the quietest parts of the cell.
        fine = ops.block_means(energies[0], 2).sqrt()
        minima = [
            -F.max_pool2d(-fine, 4),
            -F.max_pool2d(-F.avg_pool2d(fine, 2), 2),
            F.avg_pool2d(fine, 4),
        ]
        mean = pyramid[3] / CELL
        extremes = [F.max_pool2d(planes, CELL) - mean, F.max_pool2d(-planes, CELL) + mean]
        headroom = [mean - mean.amin((2, 3), keepdim=True), mean.amax((2, 3), keepdim=True) - mean]
        ratios = torch.cat([*sizes, *deviations, *minima, *extremes, *headroom], dim=1) / detail
        ties = [F.pad(planes.diff(dim=d) == 0, (0, d - 2, 0, 3 - d)).to(planes) for d in (2, 3)]
        overall = ops.precise(detail.log()).mean((2, 3), keepdim=True).to(detail)
        is_chroma = torch.arange(len(planes), device=planes.device).view(-1, 1, 1, 1) % channels > 0
        others = [*(ops.block_means(t, CELL) for t in ties), soft_clamp(detail.log() - overall, 3)]
        features = [
            (ratios.clamp_min(0) + 0.005).log() / 1.5,
            *others,
            is_chroma.to(mean).expand_as(mean),
        ]
        return torch.cat(features, dim=1), detail.log(), mean.squeeze(1)


def _pooled(
    message: Tensor, confidence: Tensor, splines: tuple[Tensor, Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The message's weighted means in each pool, and how much the pool outweighs the cell."""
    both = torch.cat([message * confidence.repeat(1, 1 + SHARED, 1, 1), confidence], dim=1)
    both = ops.precise(both).contiguous()
    sums = [pooling.gaussian_sums(both, width) for width in (1.7, 5)]
    sums += [pooling.intensity_sums(both, weights) for weights in splines]
    sums.append(both.sum((2, 3), keepdim=True))
    pools, supports = [], []
    for total in sums:
        part, support = total.to(message.dtype).split([_MESSAGE, SCALES], 1)
        pools.append((part / support.repeat(1, 1 + SHARED, 1, 1)).expand_as(message))
        supports.append(soft_clamp(support.log() / 4, 2).expand_as(confidence))
    return pools, supports


def _of_leading(x: Tensor, channels: int) -> Tensor:
    """For each plane, what its image's leading channel has."""
    return x.unflatten(0, (-1, channels)).select(1, 0).repeat_interleave(channels, 0)


def _of_the_rest(x: Tensor, channels: int) -> Tensor:
    """For each plane, the mean of what its image's next two channels have."""
    first, second = (x.unflatten(0, (-1, channels)).select(1, min(c, channels - 1)) for c in (1, 2))
    return ((first + second) / 2).repeat_interleave(channels, 0)
