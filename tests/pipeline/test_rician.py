"""Magnitude images. Gains are in dB, and signals and errors in sigmas."""

import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from tests.stacks.scenes import gain, volume
from torch_hosvd import HOSVD, LearnedHOSVD, NoiseModel, denoise, estimate_noise
from torch_hosvd.cli import main
from torch_hosvd.noise import rice

ROWS, COLUMNS = np.indices((80, 80))
RADIUS = np.hypot(ROWS - 39.5, COLUMNS - 39.5)
HEAD = volume(4, 80, 80) * (RADIUS < 32)
AIR = HEAD == 0


def magnitude(clean, sigma):
    noise = np.random.default_rng(0).normal(size=(2, *clean.shape))
    return np.float32(np.hypot(clean + sigma * noise[0], sigma * noise[1]))


def corrected(y, sigma=None, axes="ZYX", **arguments):
    return denoise(y, sigma, axes=axes, rician=True, preset="fast", **arguments)


@given(st.floats(0.01, 25))
def test_the_mean_gives_the_signal_and_the_variance(signal):
    mean = torch.tensor(stats.rice.mean(signal))
    assert mean * rice.signal_share(mean).sqrt() == pytest.approx(signal, abs=1e-6)
    assert rice.variance(mean) == pytest.approx(stats.rice.var(signal), abs=1e-6)


def test_a_real_brain(data):
    brain = tifffile.imread(data / "stacks" / "brain_t1.tif")[40:56]
    clean = brain * (np.hypot(*np.indices((96, 96)) - 47.5) < 42)
    result = denoise(y := magnitude(clean, 40), axes="ZYX", rician=True)
    assert gain(result, y, clean) > 13
    assert gain(result, y, clean, clean > 0) > 11


@pytest.mark.parametrize("sigma", [8, 50])
@pytest.mark.parametrize("source", ["given", "stated", "measured", "blind"])
def test_air_goes_to_zero_and_tissue_keeps_its_mean(sigma, source):
    y = magnitude(HEAD, sigma)
    arguments = {
        "given": lambda: {"sigma": sigma},
        "stated": lambda: {"noise": NoiseModel("white", [[sigma**2]])},
        "measured": lambda: {"noise": estimate_noise(y, axes="ZYX")},
        "blind": dict,
    }[source]()
    result = corrected(y, **arguments) / sigma
    assert result.min() >= 0
    assert result[AIR].mean() < 0.15
    assert result[~AIR].mean() == pytest.approx(HEAD[~AIR].mean() / sigma, abs=0.06)


@pytest.mark.parametrize("sigma", [10, None])
@pytest.mark.parametrize(("signal", "radius"), [(1.0, 32), (1.5, 99)], ids=["in air", "no air"])
def test_faint_tissue_is_not_taken_for_air(sigma, signal, radius):
    clean = 10 * np.where(RADIUS < 14, 5, signal * (radius > RADIUS)) * np.ones((6, 1, 1))
    result = corrected(magnitude(clean, 10), sigma)
    assert result[clean == 10 * signal].mean() / 10 == pytest.approx(signal, rel=0.15)


@pytest.mark.parametrize("shape", [1 + COLUMNS / 60, 1 + np.exp(-((RADIUS / 35) ** 2))])
def test_sigma_may_vary_over_the_frame(shape):
    y = magnitude(HEAD, sigma := 15 * shape)
    blind, given = corrected(y), corrected(y, sigma)
    assert (blind / sigma)[AIR].mean() < 0.15
    assert gain(blind, given, HEAD) > -1


@pytest.mark.parametrize("strength", [0.7, 2])
def test_the_strength_does_not_move_the_floor(strength):
    result = corrected(y := magnitude(HEAD, 30), strength=strength) / 30
    assert result[AIR].mean() < 0.15
    assert result[~AIR].mean() == pytest.approx(HEAD[~AIR].mean() / 30, abs=0.06)
    assert np.array_equal(corrected(y, strength=0), y)


def test_masked_integers_keep_their_zeros_and_lose_their_bias():
    y = (magnitude(HEAD, 45) * ~AIR).round().astype("uint16")
    result = corrected(y)
    assert result.dtype == y.dtype
    assert not result[AIR].any()
    assert abs((result - HEAD)[~AIR].mean()) < 0.3 * (y - HEAD)[~AIR].mean()


@pytest.mark.parametrize("echoes", [2, 8])
def test_each_channel_has_its_own_floor(echoes):
    clean = HEAD[0, ..., None] * np.exp(-np.arange(echoes) / echoes)
    sigma = np.linspace(20, 10, echoes)
    result = corrected(magnitude(clean, sigma), axes="YXC") / sigma
    assert result[AIR[0]].mean(0).max() < 0.25
    np.testing.assert_allclose(result[~AIR[0]].mean(0), clean[~AIR[0]].mean(0) / sigma, atol=0.1)


@pytest.mark.parametrize(("method", "sigma"), [(HOSVD, 20.0), (LearnedHOSVD, None)])
def test_a_modules_gradient_is_bounded(method, sigma):
    x = torch.from_numpy(magnitude(HEAD[:1], 20) * (ROWS > 5)).requires_grad_()
    result = method()(x, sigma, rician=True)
    result.sum().backward()
    assert result[AIR[:1]].mean() < 0.2 * 20
    assert x.grad.abs().max() < 50
    assert x.grad[~AIR[:1]].mean() == pytest.approx(1, abs=0.15)


def test_the_command_gives_the_same(tmp_path):
    np.save(source := tmp_path / "a.npy", y := magnitude(HEAD[0], 20))
    flags = ["-o", str(tmp_path / "b.npy"), "--rician", "--preset", "fast", "-q"]
    assert main(["denoise", str(source), *flags]) == 0
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), corrected(y, axes=None), atol=0.5)


def test_what_is_no_magnitude_is_refused():
    y = magnitude(HEAD[0], 20)
    y[3, 3] = -9
    with pytest.raises(ValueError, match="values down to -9"):
        denoise(y, rician=True)
    assert corrected(y, axes=None, nodata=-9)[3, 3] == -9
    with pytest.raises(ValueError, match="Leave out one"):
        denoise(abs(y), rician=True, cfa="RGGB")
