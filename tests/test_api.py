import subprocess
import sys
import traceback
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

import torch_hosvd
from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, api, denoise, estimate_noise
from torch_hosvd.folders.method import Method
from torch_hosvd.pipeline.frames import Input
from torch_hosvd.stage import Stage


@pytest.fixture
def array():
    """Noisy ``(H, W, 3)`` bytes, with sigma 20."""
    noisy = add_noise(photo(3, 32)[0, :, :29] * 255, 20)
    return noisy.round().clamp(0, 255).byte().permute(1, 2, 0).numpy().copy()


@pytest.mark.parametrize(
    "dtype", ["u1", "u2", "i2", "i4", "u4", "i8", "f2", "f4", "f8", ">u2", ">f4"]
)
def test_every_dtype_comes_back_rounded(array, dtype):
    result = denoise(array.astype(dtype), 20)
    assert (result.dtype, result.shape) == (np.dtype(dtype), array.shape)
    expected = denoise(array.astype("f4"), 20)
    assert np.abs(result - (expected.clip(0, 255) if dtype == "u1" else expected)).mean() < 0.3


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.uint16, torch.int16, torch.int64])
def test_integers_saturate_and_never_wrap(dtype):
    low, high = torch.iinfo(dtype).min, torch.iinfo(dtype).max
    bright = torch.rand(40, 1).expand(40, 40) > 0.5
    image = torch.where(bright, high, low).to(dtype)
    result = denoise(image, (high - low) / 8)
    assert result.dtype == dtype
    assert (result.double() - image.double()).abs().max() < (high - low) / 4


def test_every_layout_gives_the_same_picture(array):
    expected = denoise(array, 20)
    tensor = torch.from_numpy(array)
    assert np.array_equal(
        denoise(array.transpose(2, 0, 1), 20, channel_axis=0), expected.transpose(2, 0, 1)
    )
    assert np.array_equal(denoise(array[None], 20, channel_axis=-1)[0], expected)
    assert np.array_equal(denoise(tensor, 20, channel_axis=-1), expected)
    assert np.array_equal(
        denoise(tensor.permute(2, 0, 1)[None], [20])[0].permute(1, 2, 0), expected
    )
    assert np.array_equal(
        denoise(array, np.full(array.shape, 20)), denoise(array, np.full(array.shape[:2], 20))
    )
    assert np.array_equal(denoise(Image.fromarray(array), np.float32(20)), expected)
    assert np.array_equal(denoise(array[..., 0], 20), denoise(array[..., :1], 20)[..., 0])


def test_sigma_per_channel_broadcasts_as_the_array_does(array):
    for sigma in (np.array([[[20, 0, 20]]]), [20, 0, 20]):
        result = denoise(array, sigma)
        assert np.array_equal(result[..., 1], array[..., 1])
        assert not np.array_equal(result[..., 0], array[..., 0])


def test_odd_memory_is_read_as_a_plain_copy_and_never_written(array):
    view = array.astype("f4")[::-1, ::-2]
    view.flags.writeable = False
    kept = view.copy()
    assert np.array_equal(denoise(view, 20), denoise(kept.copy(), 20))
    assert np.array_equal(view, kept)


@pytest.mark.parametrize("dtype", ["u1", "i8", "f4", "f8"])
def test_sigma_zero_returns_an_equal_copy(array, dtype):
    image = array.astype(dtype)
    result = denoise(image, 0)
    assert np.array_equal(result, image)
    assert not np.shares_memory(result, image)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "CMYK", "I;16", "I", "F"])
def test_pil_images_keep_mode_alpha_and_info(array, mode):
    image = Image.fromarray(array).convert("L").convert(mode)
    if mode.endswith("A"):
        image.putalpha(Image.fromarray(array[..., 1]))
    image.info["dpi"] = (300, 300)
    result = denoise(image, 20)
    assert (result.mode, result.size, result.info) == (mode, image.size, image.info)
    assert (
        np.diff(np.array(result.convert("L"), float)).std()
        < np.diff(np.array(image.convert("L"), float)).std()
    )
    if mode.endswith("A"):
        assert result.getchannel("A") == image.getchannel("A")


def test_grey_saved_as_colour_is_denoised_as_grey(array):
    grey = array[..., :1].repeat(3, axis=2)
    batch = denoise(np.stack([grey, array]), 20, channel_axis=-1)
    assert np.array_equal(batch[0], denoise(array[..., :1], 20).repeat(3, axis=2))
    assert np.array_equal(batch[1], denoise(array, 20))


def test_grey_beside_a_constant_alpha_is_denoised_as_grey(array):
    rgba = np.dstack([array[..., :1].repeat(3, axis=2), np.full_like(array[..., :1], 255)])
    result = denoise(rgba, 20)
    assert np.array_equal(result[..., :3], denoise(array[..., :1], 20).repeat(3, axis=2))
    assert (result[..., 3] == 255).all()


def test_a_colour_model_serves_a_grey_frame():
    noisy = add_noise(photo(3, 64))
    grey = noisy[:, :1].repeat(1, 3, 1, 1)
    assert (denoise(grey, noise=estimate_noise(noisy), preset="fast") - grey).std() > 0.02


def test_the_route_reports_each_images_noise_in_order():
    colour = [add_noise(photo(3, 72), sigma) for sigma in (0.03, 0.12)]
    batch = torch.cat([colour[0], add_noise(photo(1, 72), 0.06).expand(1, 3, -1, -1), colour[1]])

    def run(name, sigma=None, strength=1):
        return Method.of(name, "fast", batch.device, strength=strength)(Input(batch, sigma))

    result, found = run("learned")
    assert found == [(pytest.approx(m.sigma), m.kind, ()) for m in map(estimate_noise, batch)]
    assert torch.equal(result, denoise(batch, preset="fast"))
    sigmas = pytest.approx([0.03, 0.06, 0.12], rel=0.15)
    assert [noise.sigma for noise in run("hosvd")[1]] == sigmas
    assert [noise.sigma for noise in run("learned", [0.03, 0.06, 0.12])[1]] == sigmas
    assert run("learned", 0.1, strength=2)[1] == [(0.1, "white", ())] * 3


@pytest.mark.parametrize("sigma", [20, None])
def test_at_most_five_files_lead_from_denoise_to_the_stage(array, sigma, monkeypatch):
    def stop(*_):
        raise InterruptedError

    monkeypatch.setattr(Stage, "__call__", stop)
    with pytest.raises(InterruptedError) as stopped:
        denoise(array, sigma)
    paths = {Path(frame.filename) for frame in traceback.extract_tb(stopped.tb)}
    assert 0 < sum(path.is_relative_to(Path(api.__file__).parent) for path in paths) <= 5


def test_without_sigma_white_noise_is_removed_as_well():
    clean = photo(3, 128)
    noisy = add_noise(clean).requires_grad_()
    blind = denoise(noisy)
    assert not blind.requires_grad
    assert psnr(blind, clean) > psnr(denoise(noisy, 0.1), clean) - 0.15


@pytest.mark.parametrize("shape", [(0, 3, 8, 8), (1, 1), (3, 1, 1), (0, 5)])
@pytest.mark.parametrize("sigma", [None, 1.0])
def test_empty_and_single_pixel_images_come_back(shape, sigma):
    assert torch.equal(denoise(torch.ones(shape), sigma), torch.ones(shape))


@pytest.mark.parametrize("call", [denoise, HOSVD()], ids=["function", "module"])
class TestBadInput:
    @pytest.mark.parametrize(
        ("sigma", "message"),
        [
            (-1, "sigma=-1 must be finite and not negative"),
            (float("nan"), "sigma=nan"),
            (torch.tensor([0.1, float("inf")]), "sigma=inf"),
            (torch.ones(5), r"sigma has shape \(5,\).*\(2,\) for one per image"),
            (torch.ones(9, 9), r"sigma has shape \(9, 9\)"),
            ("high", "sigma='high'"),
        ],
    )
    def test_sigma(self, call, sigma, message):
        with pytest.raises((ValueError, TypeError), match=message):
            call(torch.rand(2, 3, 8, 8), sigma)

    def test_sigma_in_the_wrong_units(self, call):
        with pytest.warns(UserWarning, match="sigma=25 .* units of the data"):
            call(torch.rand(3, 16, 16), 25)

    @pytest.mark.parametrize("sigma", [None, 0.1])
    def test_nan(self, call, sigma):
        x = torch.rand(3, 3, 8, 8)
        x[2, 0, 0, :2], x[2, 1, 4, 4] = torch.nan, torch.inf
        with pytest.raises(ValueError, match="3 in image 2"):
            call(x, sigma)

    def test_channels_last(self, call):
        with pytest.raises(ValueError, match=r"\(200, 300, 3\).*channel_axis=-1"):
            call(torch.rand(200, 300, 3), 0.1)
        with pytest.warns(UserWarning, match="channel_axis=-1"):
            call(torch.rand(16, 16, 3), 0.1)

    @pytest.mark.parametrize("image", ["photo.png", torch.rand(5), torch.ones(1, 4, 4).bool()])
    def test_not_an_image(self, call, image):
        with pytest.raises((ValueError, TypeError), match=r"str|\(5,\)|bool"):
            call(image, 0.1)


def test_import_is_light_and_every_public_name_exists():
    program = "import sys, torch_hosvd; torch_hosvd.LearnedHOSVD(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"numba", "torchvision", "kornia", "typer"} & set(loaded)
    assert all(getattr(torch_hosvd, name) for name in dir(torch_hosvd))
