import numpy as np
import pytest
import torch
import zarr

from torch_hosvd import LearnedHOSVD, NoiseModel, denoise, estimate_noise, estimate_sigma


def wave(*shape, sigma=0.2):
    rng, (rows, columns) = np.random.default_rng(0), np.indices(shape[-2:])
    clean = np.exp(1j * (columns / 9 + (rows / 20) ** 2)) * np.ones(shape)
    return clean, clean + sigma * (rng.normal(size=shape) + 1j * rng.normal(size=shape))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("sigma", [None, 0.2])
def test_complex_values_are_denoised_as_their_parts_would_be(dtype, sigma):
    y = wave(56, 56)[1].astype(dtype)
    result = denoise(y, sigma, preset="fast")
    parts = denoise(np.dstack([y.real, y.imag]), sigma, preset="fast")
    assert result.dtype == dtype
    np.testing.assert_allclose(np.dstack([result.real, result.imag]), parts, atol=1e-5)
    assert estimate_noise(y).sigma == pytest.approx(0.2, rel=0.1)


@pytest.mark.parametrize("tensor", [False, True])
def test_a_complex_series_of_volumes_with_gaps(tensor):
    clean, y = wave(2, 3, 32, 32)
    y[0, 1, 5, 5] = np.nan
    result = denoise(
        torch.from_numpy(y) if tensor else y, axes="TZYX", nodata=np.nan, preset="fast"
    )
    error = abs(np.asarray(result) - clean)
    assert np.isnan(error).sum() == 1
    assert np.nanmean(error) < 0.08


def test_a_module_gives_the_gradient_of_the_parts():
    y = torch.from_numpy(wave(1, 1, 24, 24)[1].astype(np.complex64)).requires_grad_()
    parts = torch.cat([y.real, y.imag], 1).detach().requires_grad_()
    module = LearnedHOSVD("fast")
    module(y.conj().conj(), 0.2).abs().square().sum().backward()
    module(parts, 0.2).square().sum().backward()
    torch.testing.assert_close(
        torch.cat([y.grad.real, y.grad.imag], 1), parts.grad, atol=1e-4, rtol=1e-3
    )


def test_what_would_lose_the_imaginary_part_is_refused():
    y = wave(16, 16)[1]
    with pytest.raises(TypeError, match="or of a complex one"):
        denoise(y, out=np.empty(y.shape))
    with pytest.raises(ValueError, match="no noise floor"):
        denoise(y, rician=True)


def test_noise_may_be_stated_or_measured():
    y = wave(2, 48, 48)[1]
    stated = denoise(y, noise=NoiseModel("white", 0.04 * np.eye(2)), channel_axis=0, preset="fast")
    np.testing.assert_allclose(stated, denoise(y, 0.2, channel_axis=0, preset="fast"), atol=1e-4)
    assert estimate_sigma(torch.from_numpy(y)) == pytest.approx(0.2, rel=0.1)


def test_many_coils_help_each_other():
    clean, y = wave(8, 40, 40)
    together, apart = (denoise(y, 0.2, axes=axes, preset="fast") for axes in ("CYX", "BYX"))
    assert abs(together - clean).mean() < 0.7 * abs(apart - clean).mean()


def test_stored_and_masked_arrays(tmp_path):
    y = wave(3, 24, 24)[1].astype(np.complex64)
    arguments = {"sigma": 0.2, "axes": "ZYX", "preset": "fast"}
    stored = zarr.create_array(tmp_path / "a.zarr", data=y)
    denoise(stored, out=stored, **arguments)
    np.testing.assert_allclose(stored[:], denoise(y, **arguments), atol=1e-5)
    masked = denoise(np.ma.masked_array(y, hole := y.real > 1.3), **arguments)
    assert np.array_equal(masked.mask, hole)
    assert np.array_equal(masked.data == y, hole)
