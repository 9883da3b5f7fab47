"""Random numbers and random fields."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

Rng = np.random.Generator
LONGEST_PRODUCT = 512  # pixels along a side, up to which a blur is fastest as a matrix product


def log_uniform(low: float, high: float, rng: Rng) -> float:
    """A number whose logarithm is uniform."""
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def normal(shape: Sequence[int], rng: Rng) -> Tensor:
    """Standard normal values."""
    return torch.from_numpy(rng.standard_normal(shape, np.float32))


def gaussian_field(shape: Sequence[int], width: float, rng: Rng) -> Tensor:
    """A random field of unit variance that is smooth over ``width`` pixels."""
    margin = min(math.ceil(2 * width), 12)
    *rest, rows, columns = shape
    field = blur(normal((*rest, rows + 2 * margin, columns + 2 * margin), rng), width)
    field = field[..., margin : margin + rows, margin : margin + columns]
    return field / field.square().mean().sqrt()


def unevenness(shape: Sequence[int], rng: Rng) -> Tensor:
    """A factor that changes across the frame, mostly smoothly."""
    field = gaussian_field(shape, max(shape) * log_uniform(0.12, 0.6, rng), rng)
    field = (field - field.mean()) / field.std(correction=0).clamp_min(1e-12)
    if rng.random() < 0.15:
        field = field.sign()
    return (log_uniform(0.15, 0.8, rng) * field).exp()


def blur(x: Tensor, down: float, across: float | None = None) -> Tensor:
    """Blur the last two dimensions by a Gaussian, whose weights at the border still sum to 1."""
    return _blur_rows(_blur_rows(x.mT, down).mT, across or down)


def _blur_rows(x: Tensor, width: float) -> Tensor:
    def taps(distances: Tensor) -> Tensor:  # cut off before they become denormal, which is slow
        exponent = -0.5 * (distances / max(width, 0.05)).square()
        return exponent.clamp_min(-13).exp() * (exponent > -12)

    length = x.shape[-1]
    index = torch.arange(length, dtype=x.dtype)
    if length <= LONGEST_PRODUCT:
        weights = taps(index - index[:, None])
        return x @ (weights / weights.sum(1, keepdim=True)).mT
    radius = min(math.ceil(5 * width), length - 1)
    kernel = taps(torch.arange(-radius, radius + 1, dtype=x.dtype)).view(1, 1, -1)
    rows = torch.cat([x.reshape(-1, 1, length), x.new_ones(1, 1, length)])
    sums = F.conv1d(rows, kernel, padding=radius)
    return (sums[:-1] / sums[-1]).view(x.shape)


def flipped(x: Tensor, code: int) -> Tensor:
    """One of the eight flips and quarter turns of square images."""
    x = x.flip([dim for bit, dim in ((1, -1), (2, -2)) if code & bit])
    return x.transpose(-1, -2) if code & 4 else x
