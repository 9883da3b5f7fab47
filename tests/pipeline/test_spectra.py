"""Spectral images with sparse counts, cosmic rays and fine texture. Gains are in dB."""

import numpy as np
import pytest
import torch

from tests.stacks.scenes import COLOUR, GREY, gain, noisy
from torch_hosvd import denoise
from torch_hosvd.noise import rank
from torch_hosvd.noise.estimators import bands

BANDS = np.arange(128)
SHARES = np.dstack([COLOUR[:128:2, :128:2, 0], COLOUR[128::2, :128:2, 2], GREY[:128:2, :128:2]])
PEAKS = np.exp(-((BANDS - np.array([(15, 60), (30, 90), (45, 110)])[..., None]) ** 2) / 6).sum(1)
CUBE = SHARES / 255 @ (0.05 * np.exp(-BANDS / 60) + PEAKS)
BRIGHT = 20 + 100 * CUBE


def denoised(y, sigma=None):
    return denoise(np.float32(y), sigma, channel_axis=-1, preset="fast")


def counts(clean):
    return np.float32(np.random.default_rng(0).poisson(clean))


@pytest.mark.parametrize(
    ("rate", "read_noise", "floor"), [(0.05, 0, 20), (0.01, 0, 19), (0.05, 0.1, 20), (0.3, 0, 17)]
)
def test_sparse_counts(rate, read_noise, floor):
    y = noisy(counts(clean := CUBE * rate / CUBE.mean()), read_noise, seed=1)
    result = denoised(y)
    assert gain(result, y, clean) > floor
    assert result.mean() == pytest.approx(y.mean(), rel=0.02)


def test_the_noise_of_sparse_bands_is_their_deviation():
    y = torch.from_numpy(counts(CUBE * 0.1 / CUBE.mean())).movedim(2, 0)[None]
    ratio = bands.estimate(y).sigma.flatten() / y.mean((0, 2, 3)).sqrt()
    assert ratio.median() == pytest.approx(1, abs=0.05)


def test_uneven_noise_alone_makes_no_directions():
    noise = torch.randn(1, 100, 64, 64, dtype=torch.float64)
    noise[:, :, 12:] = 0
    assert rank.signal_directions(noise / noise.std())[0].shape[1] <= 2


@pytest.mark.parametrize("sigma", [4, None])
@pytest.mark.parametrize(("share", "width"), [(2e-4, 1), (1e-3, 1), (2e-4, 3)])
def test_cosmic_rays_stay_and_harm_no_other_samples(share, width, sigma):
    rng = np.random.default_rng(1)
    rays = (rng.random(CUBE.shape) < share) * rng.uniform(50, 2000, CUBE.shape)
    rays = sum(np.roll(rays, shift, 2) for shift in range(width))
    result = denoised(y := noisy(BRIGHT + rays, 4), sigma)
    assert gain(result, y, BRIGHT, rays == 0) > 15.5
    assert np.median(abs(result - y)[rays > 0]) == 0


def test_a_star_is_no_cosmic_ray():
    clean = BRIGHT.copy()
    clean[30, 30] += 2000 * (CUBE[30, 30] + 0.2)
    y = noisy(clean, 4)
    assert gain(denoised(y, 4), y, clean, np.s_[30, 30]) > -1
    assert (denoised(y, 4) != y)[30, 30].mean() > 0.9


def test_fine_texture_is_not_taken_for_noise():
    y = noisy(BRIGHT, 4)
    assert gain(denoised(y), denoised(y, 4), BRIGHT) > -0.5


def test_noise_that_all_bands_share_goes_too():
    clean = (GREY[:64, :64, None] * np.linspace(0.2, 1, 40)) / 4
    y = noisy(clean, 10) + noisy(np.zeros((64, 64, 1)), 10, seed=1)
    assert gain(denoised(y), y, clean) > 12
