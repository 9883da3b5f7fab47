import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from tests.io.files import cells
from torch_hosvd.folders.labels import Boundaries

SEEDS = st.integers(0, 1000)


def are_labels(volume):
    boundaries = Boundaries.of(volume)
    return bool(boundaries and boundaries.are_labels)


@given(SEEDS, st.integers(5, 100), st.sampled_from(["u1", "i4", "u8", "f4"]), st.integers(1, 3))
def test_regions_are_labels_whatever_their_numbers_and_scale(seed, count, dtype, scale):
    volume = np.random.default_rng(seed).permutation(250)[cells(48, count, 2, seed)]
    assert are_labels(volume.repeat(scale, 1).repeat(scale, 2).astype(dtype))


def test_a_small_lesion_and_nested_classes_are_labels():
    lesion = np.zeros((50, 30, 30), "u1")
    lesion[7, 5:8, 5:8] = 1
    rings = (np.hypot(*np.mgrid[-20:20, -20:20]) // 6)[None]
    assert all(map(are_labels, (lesion, rings, 10 * rings + 10)))


@given(SEEDS, st.floats(-2.5, 1), st.integers(1, 4), st.booleans())
def test_photon_counts_are_no_labels(seed, log_rate, scale, is_binary):
    counts = np.random.default_rng(seed).poisson(10**log_rate * (cells(64, 9, 2, seed) % 3))
    scale = scale if log_rate > -1.5 else 1  # a few enlarged photons are a mask of a few boxes
    counts = counts.clip(max=1) if is_binary and log_rate < 0 else counts
    assert not are_labels(counts.repeat(scale, 1).repeat(scale, 2))


@given(SEEDS, st.floats(0.2, 3), st.integers(1, 60))
def test_few_levels_with_noise_are_no_labels(seed, sigma, step):
    levels = step * (cells(64, 9, 1, seed) % 4)
    assert not are_labels(np.random.default_rng(seed).normal(levels, sigma).round())


@pytest.mark.parametrize("amplitude", [0.5, 1, 3])
def test_smooth_images_that_were_rounded_are_no_labels(amplitude):
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(1, 96, 96)), 4)
    assert not are_labels((50 + amplitude * field / field.std()).round())


@pytest.mark.parametrize("shape", [(1, 1, 1), (1, 1, 9), (1, 9, 1), (2, 2, 3), (3, 9, 9)])
def test_constant_planes_of_any_size_are_no_labels(shape):
    assert not are_labels(np.zeros(shape))
