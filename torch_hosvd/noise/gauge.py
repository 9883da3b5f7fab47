"""The gauge: a small network that reads the noise's deviation by place, channel and scale.

Where noise and detail share frequencies, no fixed statistic tells them apart, so this is learned. Each
cell of 8×8 pixels first guesses from its own surroundings, and says how sure it is. It then sees what
the surest cells found nearby, at its own brightness and anywhere, and twice chooses again. So the
estimate is pooled as widely as the evidence allows. It reads logarithms of ratios alone, which makes
it free of units.
"""

import functools
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import unset_fake_temporarily
from torch.nn import functional as F

from torch_hosvd import ops, weights
from torch_hosvd.noise import pooling
from torch_hosvd.ops.checks import is_real_cpu

KIND, FORMAT_VERSION = "noise gauge", 2
SHIPPED = weights.FOLDER / "gauge.safetensors"
CELL = 8
SCALES = 4  # of Haar details, from 2 to 16 pixels
FILTERS = (24, 16, 12, 8)  # at full, half, quarter and eighth size
WIDTH, SHARED = 48, 3  # features of a cell; those that are pooled with each scale's guess
POOLS = 5
_STATISTICS = 11
_MESSAGE = SCALES * (1 + SHARED)


class Reading(NamedTuple):
    """What the gauge says of each cell, in logarithms: ``(B, C, SCALES or 1, h, w)``.

    Attributes:
        deviation: The noise's standard deviation at each scale. For white noise they are equal.
        error: How far off it expects to be.
        detail: The size of all that varies from pixel to pixel there, noise or not.
        guesses: What it said before each pooling, for training.
    """

    deviation: Tensor
    error: Tensor
    detail: Tensor
    guesses: list[Tensor]


class Gauge(nn.Module):
    """Maps ``(B, C, H, W)``, with sides that are multiples of ``CELL``, to a :class:`Reading`."""

    def __init__(self) -> None:
        super().__init__()
        self.banks = nn.ParameterList(torch.randn(n, 1, 6, 6) / 6 for n in FILTERS[:3])
        self.banks.append(torch.randn(FILTERS[3], 1, 3, 3) / 3)
        self.entry = nn.Conv2d(sum(FILTERS) + _STATISTICS + 4, WIDTH, 1)
        self.local = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3) for _ in range(2))
        self.guess = nn.ModuleList(nn.Conv2d(WIDTH, _MESSAGE + SCALES, 1) for _ in range(2))
        heard = WIDTH + POOLS * (_MESSAGE + SCALES) + 2 * (2 * _MESSAGE)
        self.hear = nn.ModuleList(nn.Conv2d(heard, 2 * WIDTH, 1) for _ in range(2))
        self.think = nn.ModuleList(nn.Conv2d(2 * WIDTH, WIDTH, 1) for _ in range(2))
        self.exit = nn.Conv2d(WIDTH, SCALES * (POOLS + 2) + 1, 1)

    def forward(self, x: Tensor) -> Reading:
        batch, channels = x.shape[:2]
        planes = x.reshape(-1, 1, *x.shape[2:])
        features, detail, brightness = self._features(planes, channels)
        own = pooling.hats(brightness, pooling.knots(brightness))
        hats = own, _of_leading(own, channels)

        state = _apply(self.entry, features).relu()
        for layer in self.local:
            state = state + _apply(layer, F.pad(state, (1, 1, 1, 1), "replicate")).relu()
        guesses, guess = [], detail
        for speak, hear, think in zip(self.guess, self.hear, self.think, strict=True):
            change, shared, trust = _apply(speak, state).split([SCALES, SCALES * SHARED, SCALES], 1)
            guesses.append(guess := detail + 2 * change)
            message = torch.cat([guess, shared], dim=1)
            pools, masses = _pooled(message, (2 * _squashed(trust, 4)).exp(), hats)
            others = [
                of(m, channels) for of in (_of_leading, _of_the_rest) for m in (message, pools[-1])
            ]
            relative = [
                m - F.pad(guess, (0, 0, 0, 0, 0, SCALES * SHARED)) for m in (*pools, *others)
            ]
            relative[POOLS:] = [m * (channels > 1) for m in relative[POOLS:]]
            heard = torch.cat([state, _squashed(torch.cat(relative, 1), 4), *masses], dim=1)
            state = state + _apply(think, _apply(hear, heard).relu())

        votes, change, error = _apply(self.exit, state).split([SCALES * (POOLS + 1), SCALES, 1], 1)
        votes = (2 * _squashed(votes, 5)).exp().split(SCALES, 1)
        choices = [guess, *(pool.narrow(1, 0, SCALES) for pool in pools)]
        chosen = sum(v * c for v, c in zip(votes, choices, strict=True)) / sum(votes)

        def by_image(y: Tensor) -> Tensor:
            return y.reshape(batch, channels, *y.shape[1:])

        deviation, error = by_image(chosen + 0.3 * change), by_image(_squashed(error, 4) - 1.5)
        return Reading(deviation, error, by_image(detail), [by_image(y) for y in guesses])

    def _features(self, planes: Tensor, channels: int) -> tuple[Tensor, Tensor, Tensor]:
        """Each cell's logarithmic features, the log of its detail, and its brightness."""
        pyramid = [planes]
        for _ in range(SCALES - 1):
            pyramid.append(2 * ops.block_means(pyramid[-1], 2))
        energies, sizes = [], []
        for level, (bank, image) in enumerate(zip(self.banks, pyramid, strict=True)):
            side, stride = bank.shape[-1], 1 + (level < 3)
            padded = F.pad(image, ((side - stride) // 2,) * 4, "reflect")
            responses = _convolve(padded, bank - bank.mean((2, 3), keepdim=True), None, stride)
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
        gaps = [
            -F.max_pool2d(-fine, 4),
            -F.max_pool2d(-F.avg_pool2d(fine, 2), 2),
            F.avg_pool2d(fine, 4),
        ]
        mean = pyramid[3] / CELL
        extremes = [F.max_pool2d(planes, CELL) - mean, F.max_pool2d(-planes, CELL) + mean]
        room = [mean - mean.amin((2, 3), keepdim=True), mean.amax((2, 3), keepdim=True) - mean]
        ratios = torch.cat([*sizes, *deviations, *gaps, *extremes, *room], dim=1) / detail
        ties = [F.pad(planes.diff(dim=d) == 0, (0, d - 2, 0, 3 - d)).to(planes) for d in (2, 3)]
        overall = ops.precise(detail.log()).mean((2, 3), keepdim=True).to(detail)
        colour = torch.arange(len(planes), device=planes.device).view(-1, 1, 1, 1) % channels > 0
        others = [*(ops.block_means(t, CELL) for t in ties), _squashed(detail.log() - overall, 3)]
        features = [
            (ratios.clamp_min(0) + 0.005).log() / 1.5,
            *others,
            colour.to(mean).expand_as(mean),
        ]
        return torch.cat(features, dim=1), detail.log(), mean.squeeze(1)


def haar_energy(x: Tensor) -> Tensor:
    """The mean square of the three Haar details of the 2×2 pixels at each place."""
    x = F.pad(x, (0, 1, 0, 1), "reflect")
    down, across = x.diff(dim=2), x.diff(dim=3)
    height, width = down.shape[2], across.shape[3]
    details = (
        down.narrow(3, 0, width) + down.narrow(3, 1, width),
        across.narrow(2, 0, height) + across.narrow(2, 1, height),
        down.diff(dim=3),
    )
    return (details[0].square() + details[1].square() + details[2].square()) / 12


def save(path: str | os.PathLike[str], gauge: Gauge, info: Mapping[str, Any]) -> None:
    """Write a gauge's weights."""
    weights.save(path, KIND, FORMAT_VERSION, gauge.state_dict(), info)


def load(path: str | os.PathLike[str]) -> Gauge:
    """Read what :func:`save` wrote."""
    tensors, _, version = weights.load(path, KIND, FORMAT_VERSION)
    if version == 1:
        raise ValueError(
            f"{path} is a gauge of format version 1, which gives no map. Pass it to "
            "estimate_noise, or make a new one with torch-hosvd train-gauge."
        )
    # On the meta device, building it would import torch's compiler, which takes a second.
    with torch.random.fork_rng([]), torch.device("cpu"):
        gauge = Gauge()
    gauge.load_state_dict(tensors, assign=True)
    return gauge.requires_grad_(False)


@functools.cache
def shipped() -> Gauge:
    """The gauge that ships in the package. It stays on the CPU, and serves any device."""
    with torch.inference_mode(False), unset_fake_temporarily():  # it outlives this call
        return load(SHIPPED)


def _convolve(x: Tensor, weight: Tensor, bias: Tensor | None, stride: int = 1) -> Tensor:
    if not (is_real_cpu(x) and torch.backends.mkldnn.is_available()):
        weight = ops.send(weight, x.device)
        bias = None if bias is None else ops.send(bias, x.device)
        # conv2d lets cuDNN round to TF32, which would lose faint noise on a bright ground.
        plain = [stride] * 2, [0, 0], [1, 1], False, [0, 0], 1
        cudnn = False, False, torch.backends.cudnn.enabled  # benchmark, deterministic, enabled
        return torch._convolution(x, weight, bias, *plain, *cudnn, allow_tf32=False)
    # conv2d picks its algorithm by size and thread count, which shows in the last bits.
    x, weight = (t.contiguous(memory_format=torch.channels_last) for t in (x, weight))
    if weight.shape[1] == 1:  # only these strides tell that one channel comes last
        rows, columns = weight.shape[2:]
        weight = weight.as_strided(weight.shape, (rows * columns, 1, columns, 1))
    return torch.mkldnn_convolution(x, weight, bias, [0, 0], [stride] * 2, [1, 1], 1)


def _apply(layer: nn.Module, x: Tensor) -> Tensor:
    return _convolve(x, layer.weight, layer.bias)  # type: ignore[arg-type]


def _pooled(
    message: Tensor, trust: Tensor, hats: tuple[Tensor, Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """The message's weighted means in each pool, and how much the pool outweighs the cell."""
    both = torch.cat([message * trust.repeat(1, 1 + SHARED, 1, 1), trust], dim=1)
    both = ops.precise(both).contiguous()
    sums = [pooling.nearby(both, width) for width in (1.7, 5)]
    sums += [pooling.alike(both, weights) for weights in hats]
    sums.append(both.sum((2, 3), keepdim=True))
    pools, masses = [], []
    for total in sums:
        part, mass = total.to(message.dtype).split([_MESSAGE, SCALES], 1)
        pools.append((part / mass.repeat(1, 1 + SHARED, 1, 1)).expand_as(message))
        masses.append(_squashed(mass.log() / 4, 2).expand_as(trust))
    return pools, masses


def _of_leading(x: Tensor, channels: int) -> Tensor:
    """For each plane, what its image's leading channel has."""
    return x.unflatten(0, (-1, channels)).select(1, 0).repeat_interleave(channels, 0)


def _of_the_rest(x: Tensor, channels: int) -> Tensor:
    """For each plane, the mean of what its image's next two channels have."""
    first, second = (x.unflatten(0, (-1, channels)).select(1, min(c, channels - 1)) for c in (1, 2))
    return ((first + second) / 2).repeat_interleave(channels, 0)


def _squashed(x: Tensor, limit: float) -> Tensor:
    return limit * (x / limit).tanh()
