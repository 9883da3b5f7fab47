"""The part of the estimator's network that predicts the noise's power spectral density.

Noise has the same spectrum in every block of a region, while the scene's differs from block to block.
So the network is given statistics of the blocks' log periodograms at each frequency: over all blocks,
and over those that it weighs as holding little of the scene. Convolutions over the plane of
frequencies turn these into the log PSD, and a smaller network adds a correction for each region.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torch_hosvd import ops
from torch_hosvd.noise import psd
from torch_hosvd.noise.estimators.network.convolution import apply_layer, soft_clamp
from torch_hosvd.noise.map import SCALES
from torch_hosvd.noise.psd import COARSE, SIDE, Spectrum
from torch_hosvd.noise.sampling import CELL

HEADS = 3  # learned weightings of the blocks, beside the even one
WIDTH, LOCAL_WIDTH, DEPTH = 24, 12, 4
LINES = 24  # directions along which features are pooled
EULER = 0.577  # by how much the mean of a log periodogram falls short of the log of the power
SUMMARY = 8  # features that describe a whole spectrum to the cells
#: What each cell is given: a deviation and a misfit for each scale, and the summary.
CELL_FEATURES = 2 * SCALES + SUMMARY
REGION, MOST_REGIONS = 40, 5  # pixels along a side of a region of its own; regions along a side


class SpectralPrediction(NamedTuple):
    """The spectrum, and ``(N, CELL_FEATURES, h, w)``: what it implies for each cell's level."""

    spectrum: Spectrum
    cell_features: Tensor


class SpectralNetwork(nn.Module):
    """The blocks' weights are chosen by the ``state_width`` features of their cells."""

    def __init__(self, state_width: int) -> None:
        super().__init__()
        self.block_entry = nn.Conv2d(state_width + SCALES, WIDTH, 1)
        self.block_weights = nn.Conv2d(WIDTH, HEADS, 1)
        self.entry = nn.Conv2d(5 * (HEADS + 1) + 3, WIDTH, 1)
        self.layers = nn.ModuleList(nn.Conv2d(WIDTH, WIDTH, 3) for _ in range(DEPTH))
        self.pooled = nn.ModuleList(nn.Conv2d(3 * WIDTH, WIDTH, 1) for _ in range(DEPTH))
        self.along_lines = nn.ModuleList(nn.Conv2d(2 * WIDTH, WIDTH, 1) for _ in range(DEPTH))
        self.exit = nn.Conv2d(WIDTH, 2 + HEADS + 1 + 4, 1)
        self.summary = nn.Conv2d(WIDTH, SUMMARY, 1)
        self.local_entry = nn.Conv2d(2 * (HEADS + 1) + 4 + 1, LOCAL_WIDTH, 1)
        self.local_layers = nn.ModuleList(nn.Conv2d(LOCAL_WIDTH, LOCAL_WIDTH, 3) for _ in range(2))
        self.local_pooled = nn.Conv2d(2 * LOCAL_WIDTH, LOCAL_WIDTH, 1)
        self.local_exit = nn.Conv2d(LOCAL_WIDTH, 1 + HEADS + 1, 1)
        for layer in (self.exit, self.local_exit):  # training starts from white noise
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)  # type: ignore[arg-type]

    def forward(
        self, x: Tensor, state: Tensor, log_detail: Tensor, frames: int
    ) -> SpectralPrediction:
        """For ``(B, C, H, W)``, a column of ``frames``, and its ``B·C`` planes' cells."""
        (batch, channels), planes = x.shape[:2], x.flatten(0, 1)
        stride, half = psd.block_stride(x), SIDE // 2 + 1
        power = psd.periodograms(planes)
        grid = power.shape[1:3]
        # The floor keeps constant blocks finite, and they get next to no weight.
        floor = 1e-5 * ops.precise(2 * log_detail).mean((1, 2, 3), True).exp().to(x.dtype)
        logs = (power.flatten(3) + floor).log().flatten(1, 2)  # (N, blocks, frequencies)
        bands = psd.wavelet_bands(SIDE, x)
        half_bands = bands[..., :half].flatten(1)
        half_bands = half_bands / half_bands.sum(1, keepdim=True)
        band_logs = _product(logs, half_bands.mT)  # (N, blocks, SCALES)
        level = band_logs[..., :1]
        varied = ops.ramp(level - floor.log().view(-1, 1, 1), 0.1, 1).mT + 1e-6  # (N, 1, blocks)
        weights = self._weights(state, band_logs, varied, grid, stride)  # (N, HEADS + 1, blocks)

        shapes = logs - level
        means, statistics = _statistics(weights, shapes, level)
        hidden = self._over_frequencies(statistics, channels)
        offset, trusted, gains, passed_on = apply_layer(self.exit, hidden).split(
            [1, 1, HEADS + 1, 4], 1
        )
        overall = offset + (gains * _on_plane(means)).sum(1, keepdim=True)
        overall = psd.normalised(psd.symmetric(soft_clamp(overall, 12)))  # (N, 1, SIDE, SIDE)

        by_region = regions(grid, stride, (x.shape[2] // frames, x.shape[3]), x)
        local = _local_statistics(weights, by_region, shapes, means)
        variation = self._variation(
            local, torch.cat([passed_on, overall.detach() / 2], 1), channels
        )

        # Each block's level under this spectrum, from the frequencies that show the noise best.
        known = overall.detach()[..., :half].flatten(1).unsqueeze(2)
        trust = ops.precise(3 * trusted[..., :half].flatten(1)).softmax(1).unsqueeze(2)
        fitted = _product(logs, trust) - _product(known.mT, trust) + EULER
        misfit = band_logs - _product(half_bands, known).mT + EULER - fitted
        in_bands = (
            _product(bands.flatten(1), overall.detach().exp().flatten(1).unsqueeze(2)).log().mT
        )
        by_cell = _to_cells(
            torch.cat([(fitted + in_bands) / 2, misfit / 2], 2), grid, stride, state
        )
        by_cell = soft_clamp(
            by_cell - F.pad(log_detail.expand(-1, SCALES, -1, -1), (0, 0, 0, 0, 0, SCALES)), 8
        )
        summary = apply_layer(self.summary, _mean(hidden)).expand(-1, -1, *state.shape[2:])
        spectrum = Spectrum(
            overall.view(batch, channels, SIDE, SIDE), variation, x.new_ones(batch, channels)
        )
        return SpectralPrediction(spectrum, torch.cat([by_cell, soft_clamp(summary, 3)], 1))

    def _weights(
        self, state: Tensor, band_logs: Tensor, varied: Tensor, grid: torch.Size, stride: int
    ) -> Tensor:
        """The blocks' weights. The learned ones start by favouring quiet blocks without edges."""
        even = varied / ops.precise(varied).sum(2, keepdim=True).to(varied)
        relative = soft_clamp(band_logs - _product(even, band_logs), 6).mT
        states = F.avg_pool2d(state, SIDE // CELL, stride // CELL)
        hidden = apply_layer(
            self.block_entry, torch.cat([states, relative.unflatten(2, grid) / 2], 1)
        )
        logits = soft_clamp(apply_layer(self.block_weights, hidden.relu()), 4).flatten(2) * 2
        fine, _, middle, coarse = relative.unbind(1)
        logits = logits - torch.stack([fine, middle, 1.5 * (coarse - fine)], 1) + varied.log()
        return torch.cat([even, ops.precise(logits).softmax(2).to(even)], 1)

    def _over_frequencies(self, statistics: Tensor, channels: int) -> Tensor:
        """Convolve, and add the means over rings, lines through zero, and the image's planes."""
        f = psd.frequencies(SIDE, statistics).abs()
        places = (
            (psd.radius(SIDE, f) + 0.03).log() / 2,
            4 * f.minimum(f[:, None]),
            4 * f.maximum(f[:, None]),
        )
        places_of_all = torch.stack(places).expand(len(statistics), -1, -1, -1)
        hidden = apply_layer(self.entry, torch.cat([statistics, places_of_all], 1)).relu()
        rings = psd.rings(SIDE, f)
        ring_means = (rings / rings.sum(1, keepdim=True)).mT
        line_means, to_plane = _lines(f)
        for layer, pooled, along in zip(self.layers, self.pooled, self.along_lines, strict=True):
            by_ring = _product(hidden.flatten(2), ring_means).unsqueeze(3)  # (N, WIDTH, RINGS, 1)
            of_image = _mean_over_channels(by_ring, channels).repeat_interleave(channels, 0)
            inputs = torch.cat([by_ring, of_image, _mean(by_ring).expand_as(by_ring)], 1)
            by_line = _product(hidden.flatten(2), line_means).unsqueeze(3)
            by_line = apply_layer(along, torch.cat([by_line, by_line - _mean(by_line)], 1)).relu()
            wide = torch.cat([apply_layer(pooled, inputs), by_line], 2).squeeze(3)
            wide = _product(wide, torch.cat([rings, to_plane])).view(hidden.shape)
            hidden = hidden + (apply_layer(layer, _wrapped(hidden)) + wide).relu()
        return hidden

    def _variation(self, local: Tensor, overall: Tensor, channels: int) -> Tensor:
        """``(B, h, w, COARSE, COARSE)``, from ``(N, h, w, F, COARSE, COARSE)`` and more features."""
        local = _mean_over_channels(local, channels)
        overall = psd.resampled(_mean_over_channels(overall, channels), COARSE)
        inputs = torch.cat([local, overall[:, None, None].expand(*local.shape[:3], -1, -1, -1)], 3)
        hidden = apply_layer(self.local_entry, inputs.flatten(0, 2)).relu()
        hidden = hidden + apply_layer(self.local_layers[0], _wrapped(hidden)).relu()
        of_region = _mean(hidden)
        count = local.shape[1:3].numel()
        of_image = _mean_over_channels(of_region, count).repeat_interleave(count, 0)
        wide = apply_layer(self.local_pooled, torch.cat([of_region, of_image], 1))
        hidden = hidden + (apply_layer(self.local_layers[1], _wrapped(hidden)) + wide).relu()
        offset, gains = apply_layer(self.local_exit, hidden).split([1, HEADS + 1], 1)
        variation = offset.squeeze(1) + (gains * local.flatten(0, 2)[:, : HEADS + 1]).sum(1)
        return psd.symmetric(soft_clamp(variation, 4)).unflatten(0, local.shape[:3])


class Gate(nn.Module):
    """Moves a cell's prediction towards the level and the ratios of scales that the spectrum implies."""

    def __init__(self, state_width: int) -> None:
        super().__init__()
        self.entry = nn.Conv2d(state_width + CELL_FEATURES + 2 * SCALES, WIDTH, 1)
        self.exit = nn.Conv2d(WIDTH, 2 * SCALES, 1)
        for parameter in self.exit.parameters():
            nn.init.zeros_(parameter)

    def forward(
        self, prediction: Tensor, state: Tensor, implied: Tensor, log_detail: Tensor
    ) -> Tensor:
        difference = log_detail + implied[:, :SCALES] - prediction
        seen = soft_clamp(difference.detach(), 3)
        inputs = torch.cat([state, implied, seen, _mean(seen).expand_as(seen)], 1)
        gains = apply_layer(self.exit, apply_layer(self.entry, inputs).relu())
        to_level, to_ratios = soft_clamp(gains, 1.5).chunk(2, 1)
        return prediction + to_level * difference + to_ratios * (difference - difference[:, :1])


def regions(grid: torch.Size, stride: int, frame: tuple[int, int], like: Tensor) -> Tensor:
    """``(h, w, blocks)``: a Gaussian window on each region of a frame. A column of frames shares them."""
    windows = []
    for blocks, length in zip(grid, frame, strict=True):
        count = min(max(length // REGION, 1), MOST_REGIONS)
        centres = (
            torch.arange(blocks, dtype=like.dtype, device=like.device) * stride + SIDE / 2
        ) % length
        distance = (
            centres * (count / length) - 0.5 - torch.arange(count, device=like.device).unsqueeze(1)
        )
        windows.append((-2 * distance.square()).clamp_min(-20).exp())
    down, across = windows
    return (down[:, None, :, None] * across[None, :, None, :]).flatten(2)


def _lines(like: Tensor) -> tuple[Tensor, Tensor]:
    """Matrices to the means along lines through zero, ``(SIDE², LINES)``, and back to the plane.

    Streaks make a ridge along such a line, which is followed into the scene's low frequencies.
    """
    bins = psd.frequencies(SIDE, like) * SIDE
    angles = torch.arange(LINES, dtype=like.dtype, device=like.device).view(-1, 1, 1) * (
        math.pi / LINES
    )
    distance = (angles.cos() * bins.unsqueeze(1) - angles.sin() * bins).flatten(1)
    near = (1.5 - distance.abs()).relu()
    outer = near * ops.ramp(psd.radius(SIDE, like).flatten(), 0.08, 0.2)
    return (outer / outer.sum(1, keepdim=True)).mT, near / near.sum(0).clamp_min(1).sqrt() / 1.5


def _statistics(weights: Tensor, shapes: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
    """Each head's mean log periodogram, and ``(N, F, SIDE, SIDE)``: five statistics for each head.

    They are that mean; the spread of the logs, without and with the blocks' levels; the log of the mean
    against the mean of the logs; and the mean against the first head's. For Gaussian noise alone, the
    spread is ``π / √6`` and the log of the mean exceeds the mean of the logs by Euler's constant.
    """
    level = level - _product(weights[:, :1], level)
    means, squares, arithmetic = (
        _product(weights, y) for y in (shapes, shapes.square(), shapes.exp())
    )
    mean_level, level_squares = (_product(weights, y) for y in (level, level.square()))
    variance = squares - means.square()
    covariance = _product(weights * level.mT, shapes) - means * mean_level
    with_levels = variance + 2 * covariance + level_squares - mean_level.square()
    statistics = [
        means / 2,
        *((y.relu() + 0.3).log() - 0.66 for y in (variance, with_levels)),
        soft_clamp(arithmetic.log() - means - EULER, 3),
        (means + mean_level - means[:, :1]) / 2,
    ]
    return means, _on_plane(torch.cat(statistics, 1))


def _local_statistics(weights: Tensor, by_region: Tensor, shapes: Tensor, means: Tensor) -> Tensor:
    """``(N, h, w, F, COARSE, COARSE)``: each head's regional less its overall mean, and its weight."""
    regional = weights[:, None, None] * by_region.unsqueeze(2)  # (N, h, w, heads, blocks)
    mass = ops.precise(regional).sum(4, keepdim=True).to(weights) + 1e-3
    sums = _product(regional.flatten(1, 3), shapes).unflatten(1, regional.shape[1:4])
    difference = psd.resampled(
        _on_plane((sums - (mass - 1e-3) * means[:, None, None]) / mass), COARSE
    )
    support = (mass * by_region.shape[:2].numel()).log().unsqueeze(5).expand_as(difference) / 3
    return torch.cat([difference, support], 3)


def _to_cells(x: Tensor, grid: torch.Size, stride: int, like: Tensor) -> Tensor:
    """Interpolate ``(N, blocks, F)`` to the cells of ``like``."""
    x = x.mT.unflatten(2, grid)
    matrices = []
    for blocks, cells in zip(grid, like.shape[2:], strict=True):
        centres = (torch.arange(cells, dtype=x.dtype, device=x.device) + 0.5) * CELL
        position = ((centres - SIDE / 2) / stride).clamp(0, blocks - 1).unsqueeze(1)
        matrices.append((1 - (position - torch.arange(blocks, device=x.device)).abs()).relu())
    return _product(_product(matrices[0], x), matrices[1].mT)


def _product(a: Tensor, b: Tensor) -> Tensor:
    """A matrix product. Outside training its last bits must not follow the number of threads."""
    if torch.is_grad_enabled():
        return a.float() @ b.float()
    return (ops.precise(a) @ ops.precise(b)).float()


def _on_plane(x: Tensor) -> Tensor:
    return psd.whole_plane(x.unflatten(-1, (SIDE, -1)))


def _wrapped(x: Tensor) -> Tensor:
    return F.pad(x, (1, 1, 1, 1), "circular")


def _mean(x: Tensor) -> Tensor:
    return ops.precise(x).mean((2, 3), keepdim=True).to(x.dtype)


def _mean_over_channels(x: Tensor, channels: int) -> Tensor:
    return x if channels == 1 else ops.precise(x).unflatten(0, (-1, channels)).mean(1).to(x.dtype)
