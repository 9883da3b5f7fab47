"""Fill values and overflows come back as they were, and the zeros of a mask stay zero."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from skimage.transform import rotate

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, Anscombe, LearnedHOSVD, NLMeans, NoiseModel, denoise, estimate_noise
from torch_hosvd.pipeline.frames import Frames, Result
from torch_hosvd.pipeline.transforms import background

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
CLEAN = photo(3, 64)[0]
NOISY = add_noise(CLEAN)
PLACES = {"pixel": np.s_[0, 9, 9], "spot": np.s_[:, 9:11, 9:11], "most": np.s_[:, :, :40]}


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize("value", [-1e7, 1e12, 3e38, -3.4e38])
@pytest.mark.parametrize("place", PLACES)
def test_extreme_values_are_treated_as_missing(place, value, sigma):
    x = NOISY.clone()
    x[PLACES[place]] = value
    result, extreme = denoise(x, sigma, preset="fast"), x == value
    assert torch.equal(result[extreme], x[extreme])
    usual = denoise(NOISY, sigma, preset="fast")[:, 20:, 48:]
    assert psnr(result[:, 20:, 48:], CLEAN[:, 20:, 48:]) > psnr(usual, CLEAN[:, 20:, 48:]) - 0.4


def test_a_small_object_on_a_ground_of_rounding_errors_is_still_denoised():
    x = 1e-17 * torch.randn(1, 160, 160)
    x[:, 60:100, 60:100] = NOISY[:1, :40, :40]
    result = denoise(x, preset="fast")[:, 60:100, 60:100]
    assert psnr(result, CLEAN[:1, :40, :40]) > 23


@pytest.mark.parametrize("scale", [1e-30, 1e20, 2e38])
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_a_whole_image_of_extreme_values_is_denoised(scale, sigma):
    result = denoise((NOISY - 0.5) * scale, sigma and sigma * scale, preset="fast")
    assert psnr(result.double() / scale + 0.5, denoise(NOISY, sigma, preset="fast")) > 45


FAST = LearnedHOSVD("fast")
ROUTES = {
    "blind": lambda x: denoise(x, preset="fast"),
    "sigma": lambda x: FAST(x, 0.1),
    "stack": lambda x: denoise(x, preset="fast", axes="ZYX"),
    "bands": lambda x: denoise(torch.cat([x, x.flip(1)]), preset="fast", channel_axis=0),
    "raw": lambda x: denoise(x[:1], preset="fast", cfa="RGGB"),
    "corrected": lambda x: denoise(x, preset="fast", despeckle=True, destripe=True),
    "kernel": lambda x: denoise(x[:1], preset="fast", noise=NoiseModel.from_kernel([[0.1, 0.1]])),
    "papers": lambda x: (
        HOSVD(wiener=False, stride=8)(x) / 2 + NLMeans()(x[:1, :16, :16], 0.1).min() / 2
    ),
    "wrapper": lambda x: Anscombe(FAST)(x),
}


@pytest.mark.parametrize("route", ROUTES)
@given(
    values=st.lists(
        st.floats(allow_nan=False, allow_infinity=False, width=32), min_size=1, max_size=4
    ),
    side=st.sampled_from([1, 2, 20, 48]),
    exponent=st.integers(-44, 37),
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_finite_values_give_a_finite_result(route, values, side, exponent):
    x = (NOISY[:, :48, :48].double() * 10.0**exponent).float()
    corner = x[:, :side, :side]
    corner.copy_(torch.tensor(values)[torch.randint(len(values), corner.shape)])
    assert ROUTES[route](x).isfinite().all()


def test_the_largest_doubles_give_a_finite_result():
    x = (NOISY.double() - 0.5).clamp(-0.89, 0.89) * 2 * 1e308
    for sigma in (None, 1e307):
        assert denoise(x, sigma, preset="fast").isfinite().all()


def test_the_estimate_passes_over_a_fill_value():
    x = NOISY.clone()
    x[:, :4, :4] = 1e30
    assert estimate_noise(x).sigma == pytest.approx(0.1, rel=0.15)


@pytest.mark.parametrize("sigma", [None, 0.1])
@pytest.mark.parametrize("degrees", [3, 30])
def test_the_corners_of_a_rotated_image_stay_zero(degrees, sigma):
    x = rotate(add_noise(photo(1, 128))[0, 0].numpy() + 1, degrees, order=0)
    result = denoise(x, sigma, preset="fast")
    assert not result[x == 0].any()
    assert np.std((result - x)[x != 0]) > 0.07


@pytest.mark.parametrize("sigma", [None, 150])
def test_the_zeros_around_a_masked_volume_stay_zero(sigma):
    inside = np.linalg.norm(np.indices((20, 30, 30)).T - (9.5, 14.5, 14.5), axis=3).T < 9
    x = np.int16(inside * np.random.default_rng(0).normal(1000, 150, inside.shape))
    result = denoise(x, sigma, preset="fast", axes="ZYX")
    assert not result[~inside].any()
    assert result[inside].std() < 120


def test_zeros_among_sparse_counts_and_in_clipped_noise_are_data():
    light = torch.zeros(1, 96, 96) + 0.03
    light[:, 30:60, 30:60] = 20
    for counts in (torch.poisson(light), add_noise(light - 0.13).relu()):  # or clipped noise
        _, restore = background.keep_zeros(Frames(counts[None]))
        assert restore([Result(torch.ones(1, 1, 96, 96), [])]).image.all()
