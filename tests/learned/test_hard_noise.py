"""Noise that is of no one kind, and pictures that could be taken for noise. Gains are in dB."""

import io

import numpy as np
import pytest
from PIL import Image
from scipy.ndimage import gaussian_filter, zoom
from skimage import data

from torch_hosvd import denoise, samples

pytestmark = pytest.mark.filterwarnings("ignore:The noise is hard to tell")


def photograph(name):
    return np.float32(samples.load(name).permute(1, 2, 0)[30:286, 130:386].squeeze() * 255)


GREY, COLOUR = photograph("camera"), photograph("astronaut")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def gain(noisy, clean, where=..., result=None):
    result = denoise(np.float32(noisy)) if result is None else result
    before, after = (np.mean((np.float64(x) - clean)[where] ** 2) for x in (noisy, result))
    return 10 * np.log10(before / after)


@pytest.mark.parametrize("height", [400, 2_500, 250_000, -1e9])
def test_hot_pixels_are_kept_and_harm_no_others(rng, height):
    hot = rng.random(GREY.shape) < 5e-3
    noisy = np.float32(GREY + rng.normal(0, 15, GREY.shape) + height * hot)
    result = denoise(noisy)
    assert gain(noisy, GREY, ~hot, result) > 8.5
    assert np.median(abs(result - noisy)[hot]) < 15


def test_a_bayer_frame_passed_as_grey_is_improved(rng):
    clean = np.empty(GREY.shape, np.float32)
    for (row, column), c in zip(np.ndindex(2, 2), (0, 1, 1, 2), strict=True):
        clean[row::2, column::2] = COLOUR[row::2, column::2, c] * (0.5, 1, 0.3)[c]
    noisy = np.float32(clean + rng.normal(0, 5, clean.shape))
    assert gain(noisy, clean, result=denoise(noisy, 5)) > 3


@pytest.mark.parametrize("pitch", [(1, 1), (2, 2), (1, 1000), (3, 1)])
def test_periodic_detail_is_signal(rng, pitch):
    rows, columns = np.indices((96, 96))
    clean = np.float32(60 + 120 * ((rows // pitch[0] + columns // pitch[1]) % 2))
    noisy = np.float32(clean + rng.normal(0, 10, clean.shape))
    assert gain(noisy, clean, result=denoise(noisy, 10)) > 12


def test_grainy_cells_on_a_quiet_ground(rng):
    cells = gaussian_filter(np.float32(gaussian_filter(rng.normal(size=(256, 256)), 7) > 0.04), 1.5)
    texture = gaussian_filter(rng.normal(size=cells.shape), 1.5)
    clean = 0.05 + 100 * cells * np.exp(0.35 * texture / texture.std())
    assert gain(rng.poisson(clean) + rng.normal(0, 0.3, clean.shape), clean) > 5


@pytest.mark.parametrize(("blur", "floor"), [(0.6, 8.5), (1.0, 6.0)])
def test_photon_noise_that_is_also_blurred(rng, blur, floor):
    grain = gaussian_filter(rng.normal(size=COLOUR.shape), blur, axes=(0, 1))
    assert gain(COLOUR + np.sqrt(3 * COLOUR + 4) * grain / grain.std(), COLOUR) > floor


@pytest.mark.parametrize("mean", [0.01, 0.03, 0.1, 0.5])
def test_sparse_photons_are_smoothed_and_keep_their_light(rng, mean):
    clean = GREY * mean / GREY.mean()
    noisy = np.float32(rng.poisson(clean))
    result = denoise(noisy)
    assert gain(noisy, clean, result=result) > 16
    assert result.sum() == pytest.approx(noisy.sum(), rel=0.02)


def test_the_shadows_of_sixteen_stops(rng):
    clean = (GREY / 255 + 0.2) * 4 * 2.0 ** np.linspace(0, 16, 256)
    noisy = np.float32(rng.poisson(clean))
    result, shadows = denoise(noisy), np.s_[:, :48]
    assert gain(noisy, clean, shadows, result) > 10
    assert result[shadows].sum() == pytest.approx(noisy[shadows].sum(), rel=0.03)


@pytest.mark.parametrize(("width", "value"), [(24, 0), (5, 0), (120, -9999)])
def test_a_constant_border_stays_so(rng, width, value):
    clean = np.pad(GREY * 4 + 400, width, constant_values=value)
    noisy = np.float32(np.pad(rng.poisson(GREY / 4) * 16 + 400, width, constant_values=value))
    result = denoise(noisy)
    assert np.mean(abs(result[clean == value] - value) < 0.5) > 0.995
    assert gain(noisy, clean, clean != value, result) > 10


def test_noise_that_grows_across_the_frame(rng):
    assert gain(GREY + np.linspace(4, 40, 256) * rng.normal(size=GREY.shape), GREY) > 10.5


def test_two_stains_with_different_noise(rng):
    clean = np.dstack([GREY * 4, COLOUR[..., 1] / 16])
    noisy = np.float32(np.dstack([rng.normal(clean[..., 0], 30), rng.poisson(clean[..., 1])]))
    result = denoise(noisy)
    assert gain(noisy, clean, np.s_[..., 0], result) > 6.8
    assert gain(noisy, clean, np.s_[..., 1], result) > 12.8


@pytest.mark.parametrize(("factor", "order"), [(2, 0), (2, 1), (3, 3)])
def test_noise_that_was_enlarged(rng, factor, order):
    small = GREY[:112, :112]
    pair = small + rng.normal(0, 15, small.shape), small
    assert gain(*(zoom(x, factor, order=order) for x in pair)) > 6


@pytest.mark.parametrize("quality", [70, 85, 95])
def test_noise_that_was_saved_as_jpeg(rng, quality):
    file, noisy = io.BytesIO(), (COLOUR + rng.normal(0, 20, COLOUR.shape)).round().clip(0, 255)
    Image.fromarray(np.uint8(noisy)).save(file, "JPEG", quality=quality)
    assert gain(np.asarray(Image.open(file)), COLOUR) > 6


@pytest.mark.parametrize(("peak", "kept"), [(5, 0.88), (10, 0.93)])
def test_faint_stars_keep_their_light(rng, peak, kept):
    points = np.zeros((256, 256))
    points[tuple(np.mgrid[20:250:31, 20:250:31] + rng.integers(-5, 6, (2, 8, 8)))] = 1
    stars = gaussian_filter(points, 1.3)
    stars *= peak / stars.max()
    result = denoise(np.float32(100 + stars + rng.normal(size=stars.shape))) - 100
    near = stars > 0.05 * peak
    assert result[near].sum() > kept * stars[near].sum()


@pytest.mark.parametrize("name", ["grass", "gravel", "cat"])
def test_clean_texture_is_not_noise(name):
    image = photograph("chelsea") if name == "cat" else getattr(data, name)()[:256, :256]
    assert np.mean((denoise(np.float32(image)) - image) ** 2) < 255**2 / 10**4.2
