import pytest
import torch

from tests.helpers import add_noise, photo
from torch_hosvd import estimate_sigma, samples


@pytest.mark.parametrize("name", ["camera", "astronaut"])
@pytest.mark.parametrize("sigma", [10, 25, 75])
def test_white_noise_is_measured_within_three_percent(name, sigma, device):
    noisy = add_noise(samples.load(name).to(device) * 255, sigma)
    assert estimate_sigma(noisy).item() == pytest.approx(sigma, rel=0.03)


@pytest.mark.parametrize("shape", [(24, 24), (32, 32), (2, 500), (500, 1), (1500, 1500)])
def test_any_size_is_measured(shape):
    assert estimate_sigma(torch.randn(1, 1, *shape)).item() == pytest.approx(1, rel=0.12)


def test_each_image_is_measured_alone_in_its_own_units():
    noisy = add_noise(photo(3, 96)).double()
    found = estimate_sigma(torch.cat([noisy, 1e-20 * noisy, 1e6 * noisy - 1e9]))
    torch.testing.assert_close(
        found / found[0], found.new_tensor([1, 1e-20, 1e6]), rtol=1e-5, atol=0
    )


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_black_or_saturated_areas_do_not_drag_it_down(value):
    noisy = add_noise(photo(3, 256))
    noisy[..., :200] = value
    assert estimate_sigma(noisy).item() == pytest.approx(0.1, rel=0.06)


def test_constant_and_repeated_channels_are_left_out():
    grey = add_noise(photo(1, 128))
    alone = estimate_sigma(grey)
    torch.testing.assert_close(estimate_sigma(grey.expand(-1, 3, -1, -1)), alone)
    torch.testing.assert_close(estimate_sigma(torch.cat([0 * grey, grey, 0 * grey + 5], 1)), alone)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 1), (3, 40, 40)])
def test_a_constant_image_has_no_noise(shape):
    assert estimate_sigma(torch.full((2, *shape), 0.3)).tolist() == [0, 0]
