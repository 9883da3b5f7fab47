import numpy as np
import pytest
import torch
from PIL import Image

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD


@pytest.mark.parametrize(
    ("file", "sigma", "paper"),
    [
        ("set12/09.png", 20, (31.533, 31.845)),
        ("set12/10.png", 20, (30.491, 30.646)),
        ("set12/08.png", 20, (32.411, 32.653)),
        ("set12/12.png", 20, (30.299, 30.472)),
        ("kodak/03.png", 30, (32.337, 32.787)),
    ],
)
def test_the_papers_figures_are_reached(data, file, sigma, paper):
    pixels = np.atleast_3d(np.array(Image.open(data / file)))
    clean = torch.from_numpy(pixels).permute(2, 0, 1).float()
    noisy = add_noise(clean, sigma).round().clamp(0, 255)
    for wiener, figure in zip((False, True), paper, strict=True):
        result = HOSVD(wiener=wiener)(noisy, sigma).round().clamp(0, 255)
        assert psnr(result, clean, 255) > figure - 0.1


@pytest.mark.parametrize("color", ["joint", "pca", "opp"])
def test_the_second_step_and_each_colour_mode_help(color):
    clean = photo(3, 96)
    noisy = add_noise(clean)
    first, second = (psnr(HOSVD(wiener=w, color=color)(noisy, 0.1), clean) for w in (False, True))
    alone = psnr(HOSVD()(noisy.transpose(0, 1), 0.1).transpose(0, 1), clean)
    assert alone < first < second


def test_a_threshold_of_zero_changes_nothing():
    noisy = add_noise(photo())
    assert torch.equal(HOSVD(wiener=False, threshold_scale=0)(noisy, 0.1), noisy)


@pytest.mark.parametrize(
    "setting",
    [
        {"patch_size": 0},
        {"patch_size": 7.5},
        {"group_size": 0},
        {"search_radius": -1},
        {"stride": 9},
        {"color": "rgb"},
        {"match_scale": 0},
        {"threshold_scale": float("nan")},
        {"backend": "gpu"},
    ],
)
def test_a_bad_setting_is_named(setting):
    ((name, value),) = setting.items()
    with pytest.raises(ValueError, match=f"{name}={value!r}"):
        HOSVD(**setting)
