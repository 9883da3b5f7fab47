import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import photo
from torch_hosvd import denoise


def noisy(channels):
    clean = photo(channels, 40)[0].permute(1, 2, 0).numpy() * 255
    return np.float32(clean + np.random.default_rng(0).normal(0, 15, clean.shape))


@settings(max_examples=4, deadline=None, derandomize=True)
@given(st.floats(0, 1))
def test_that_share_of_the_removed_noise_is_put_back(grain):
    y = noisy(1)
    smooth = denoise(y, 15, preset="fast")
    result = denoise(y, 15, preset="fast", grain=grain)
    np.testing.assert_allclose(result - smooth, grain * (y - smooth), atol=1e-3)


def test_a_colour_picture_gets_grain_in_luminance_only():
    y, luma = noisy(3), np.array([0.299, 0.587, 0.114])
    smooth, grainy = (denoise(y, 15, preset="fast", grain=grain) for grain in (0, 1))
    np.testing.assert_allclose(np.diff(grainy), np.diff(smooth), atol=1e-3)
    np.testing.assert_allclose(grainy @ luma, y @ luma, atol=1e-3)


def test_hot_pixels_and_gaps_do_not_come_back_as_grain():
    y = noisy(1)
    y[10, 10], y[30, 30] = 5000, np.nan
    result = denoise(y, 15, preset="fast", grain=1, despeckle=True, nodata=np.nan)
    assert result[10, 10] < 300
    assert np.isnan(result).sum() == 1


@pytest.mark.parametrize("grain", [-0.1, 1.5, np.nan, "some"])
def test_grain_must_be_a_share(grain):
    with pytest.raises(ValueError, match="from 0 to 1"):
        denoise(noisy(1), grain=grain)
