import pytest
import torch

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, oracle_hosvd, oracle_svd

ORACLES = [oracle_svd, oracle_hosvd]


@pytest.mark.parametrize("oracle", ORACLES)
def test_clean_factors_beat_estimated_ones(oracle):
    clean = photo(size=48)
    noisy = add_noise(clean)
    assert psnr(oracle(noisy, clean, 0.1), clean) > psnr(HOSVD()(noisy, 0.1), clean) + 0.5


def test_shown_the_noisy_image_the_oracle_is_hosvd():
    noisy = add_noise(photo(3, 32))
    assert (oracle_hosvd(noisy, noisy, 0.1) - HOSVD(wiener=False)(noisy, 0.1)).abs().mean() < 1e-4


@pytest.mark.parametrize("oracle", ORACLES)
@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 5, 17)])
def test_shape_and_dtype_are_kept(oracle, shape):
    clean = torch.rand(shape, dtype=torch.float64)
    result = oracle(add_noise(clean), clean, 0.1)
    assert (result.shape, result.dtype) == (shape, torch.float64)
    assert result.isfinite().all()


@pytest.mark.parametrize("oracle", ORACLES)
def test_the_images_must_have_one_shape(oracle):
    with pytest.raises(ValueError, match="must be equal"):
        oracle(photo(size=16), photo(size=17), 0.1)
