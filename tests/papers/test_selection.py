import pytest
import torch

from tests.helpers import add_noise, photo
from torch_hosvd import select_patch_size
from torch_hosvd.papers.selection import residual_correlation, select_sigma


def test_white_noise_has_the_least_correlation_at_any_scale():
    noise = torch.randn(1, 128, 128)
    white = residual_correlation(noise)
    assert white == pytest.approx(sum((2 / torch.pi) ** 0.5 / q for q in range(8, 17)), rel=0.03)
    assert residual_correlation(noise * 1e-20) == pytest.approx(white, rel=1e-4)
    assert residual_correlation(noise + torch.arange(128).sin()) > 1.5 * white
    assert residual_correlation(torch.zeros_like(noise)) == pytest.approx(9)


def test_the_true_sigma_is_chosen():
    assert select_sigma(add_noise(photo(size=96), 0.08), [0.01, 0.08, 0.4]) == 0.08


def test_a_patch_too_small_to_tell_texture_from_noise_is_not_chosen():
    stripes = 0.1 * (torch.arange(64.0) * 2).sin().expand(1, 64, 64)
    assert select_patch_size(add_noise(stripes), 0.1, sizes=[2, 8, 3]) == 8


def test_bad_input_is_explained():
    with pytest.raises(ValueError, match="at least 32×32"):
        select_patch_size(photo(size=20), 0.1)
    with pytest.raises(ValueError, match="sizes is empty"):
        select_patch_size(photo(), 0.1, sizes=[])
    with pytest.raises(ValueError, match="sigma=0"):
        select_sigma(photo(), [0, 0.1])
