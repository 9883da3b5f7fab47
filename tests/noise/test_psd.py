"""Power spectra: their algebra, the ways to state one, and the filters that use them."""

import dataclasses
import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

from tests.helpers import photo, psnr
from torch_hosvd import NoiseModel, denoise, estimate_noise
from torch_hosvd.cli import main
from torch_hosvd.noise import psd
from torch_hosvd.noise.map import haar_energy
from torch_hosvd.ops import fourier

KERNEL = np.eye(5) * 0.04


def noise(shape, kernel=KERNEL, seed=0):
    white = np.random.default_rng(seed).normal(size=np.add(shape, np.shape(kernel)) - 1)
    return np.float32(fftconvolve(white, kernel, "valid"))


@given(
    st.tuples(st.integers(1, 40), st.integers(1, 40)),
    st.tuples(st.integers(0, 30), st.integers(0, 30)),
)
def test_gains_of_one_give_the_image_back(size, corner):
    x = torch.randn(1, 2, *size)
    blocks = [
        len(fourier.block_centres(start, n, 16)) for start, n in zip(corner, size, strict=True)
    ]
    torch.testing.assert_close(
        fourier.filter_blocks(x, torch.ones(1, 1, *blocks, 16, 9), corner), x
    )


def test_the_scales_of_a_spectrum_are_those_of_its_noise():
    x, measured = torch.from_numpy(noise((512, 512)))[None, None], []
    for _ in range(4):
        measured.append(haar_energy(x).mean())
        x = 2 * torch.nn.functional.avg_pool2d(x, 2)
    power = torch.fft.fft2(torch.tensor(KERNEL).float(), (64, 64)).abs().square()
    torch.testing.assert_close(psd.scale_variances(power), torch.stack(measured), rtol=0.07, atol=0)


@pytest.mark.parametrize("correlation", [0.0, 0.1, 0.3])
def test_anisotropy_is_about_half_the_squared_correlation(correlation):
    line = 1 + 2 * correlation * (2 * torch.pi * psd.frequencies(32, torch.ones(1))).cos()
    assert psd.anisotropy(line.expand(32, 32)) == pytest.approx(
        correlation**2 / 2, rel=0.2, abs=1e-6
    )
    assert psd.anisotropy(line * line.unsqueeze(1)) < 1e-4


@pytest.mark.parametrize("shape", [(64, 64), (101, 256), (9, 9)])
def test_a_psd_of_any_size_states_what_its_kernel_does(shape):
    stated = NoiseModel.from_psd(np.abs(np.fft.fft2(KERNEL, shape)) ** 2)
    exact = NoiseModel.from_kernel(torch.tensor(KERNEL))
    assert stated.sigma == pytest.approx(exact.sigma) == pytest.approx(np.linalg.norm(KERNEL))
    assert np.abs(np.subtract(stated.psd, exact.psd)).mean() < 0.02
    assert "0.80, most along 45°" in str(stated)


def test_a_stated_model_is_stored_and_serves_any_channels():
    model = NoiseModel.from_kernel(KERNEL)
    assert NoiseModel.from_json(model.to_json()) == model
    assert json.loads(model.to_json())["version"] == 3
    assert json.loads(dataclasses.replace(model, psd=()).to_json())["version"] == 1
    clean = photo(3, 96)[0]
    noisy = clean + torch.from_numpy(np.stack([noise((96, 96), seed=c) for c in range(3)]))
    white = max(psnr(denoise(noisy, model.sigma * f, preset="fast"), clean) for f in (1, 1.5, 2))
    assert psnr(denoise(noisy, noise=model, preset="fast"), clean) > white + 1.5


def test_a_kernel_of_one_tap_is_white_noise():
    clean = photo(1, 96)[0, 0]
    noisy = clean + torch.from_numpy(noise((96, 96), [[0.1]]))
    stated = denoise(noisy, noise=NoiseModel.from_kernel([[0.1]]), preset="fast")
    assert psnr(stated, clean) > psnr(denoise(noisy, 0.1, preset="fast"), clean) - 0.1


@pytest.mark.parametrize(
    ("make", "value", "message"),
    [
        (NoiseModel.from_kernel, [1, 2], r"2-D array.*\[values\]"),
        (NoiseModel.from_kernel, [[1], [1, 2]], "rows of one length"),
        (NoiseModel.from_kernel, [[0.0]], "not only zeros"),
        (NoiseModel.from_kernel, [[np.nan]], "finite"),
        (NoiseModel.from_psd, np.fft.fft2(KERNEL), "real numbers"),
        (NoiseModel.from_psd, [[1, -1]], "negative power"),
    ],
)
def test_a_bad_kernel_or_psd_is_explained(make, value, message):
    with pytest.raises(ValueError, match=message):
        make(value)


def test_a_flat_region_gives_the_spectrum_in_spite_of_a_slope():
    x = noise((256, 256)) + np.linspace(0, 2, 256, dtype=np.float32)
    x[:, :128] += photo(1, 256)[0, 0, :, :128].numpy()
    model, exact = estimate_noise(x, region=np.s_[:, -128:]), NoiseModel.from_kernel(KERNEL)
    assert model.sigma == pytest.approx(exact.sigma, rel=0.03)
    assert np.abs(np.subtract(model.psd, exact.psd)).mean() < 0.2


@pytest.mark.parametrize(
    ("region", "error", "message"),
    [
        ((0, 0, 32, 32), TypeError, "two slices"),
        (np.s_[::2, :], TypeError, "without a step"),
        (np.s_[60:, :], ValueError, "4 rows of an image of 64 × 64"),
        (np.s_[:, 90:120], ValueError, "0 columns"),
        (np.s_[:16, :16], ValueError, "no noise"),
    ],
)
def test_a_bad_region_is_explained(region, error, message):
    x = noise((64, 64))
    x[:16, :16] = 3
    with pytest.raises(error, match=message):
        estimate_noise(x, region=region)


def test_the_command_measures_a_region_and_charts_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("a.npy", x := noise((64, 96)))
    assert main(["estimate", "a.npy", "--region", ":,-64:", "--save=m.json", "--plot=m.svg"]) == 0
    assert NoiseModel.from_json((tmp_path / "m.json").read_text()) == estimate_noise(
        x, region=np.s_[:, 32:]
    )
    assert "power spectrum" in (tmp_path / "m.svg").read_text()
    assert main(["estimate", "a.npy", "--region", "1,2,3,4"]) == 2
    assert "TOP:BOTTOM,LEFT:RIGHT" in capsys.readouterr().err
