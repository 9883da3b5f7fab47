"""Frames, slices and bands help each other. Gains are in dB."""

import numpy as np
import pytest
import tifffile
import torch

from tests.stacks.scenes import COLOUR, GREY, gain, noisy, pan, volume
from torch_hosvd import HOSVD, LearnedHOSVD, NLMeans, denoise, estimate_noise

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def stored(data, name):
    return np.float32(tifffile.imread(data / "stacks" / f"{name}.tif"))


def psnr(result, clean):
    return gain(result.clip(0, 255), clean + 255, clean)


@pytest.mark.parametrize(("name", "bm4d"), [("brain_template", 35.35), ("brain_t1", 31.60)])
def test_brains_are_as_clean_as_from_bm4d(data, name, bm4d):
    clean = stored(data, name)[16:80, 16:80, 16:80]
    given, blind = (psnr(denoise(noisy(clean, 20), s, axes="ZYX"), clean) for s in (20, None))
    assert given >= bm4d
    assert blind >= given - 0.2


SHORT = pytest.mark.xfail(strict=True, reason="this clip gains only 0.7 dB")


@pytest.mark.parametrize("name", ["snowboard", pytest.param("motorbike", marks=SHORT)])
def test_real_clips_beat_frame_by_frame(data, name):
    y = noisy(clean := stored(data, name), 30)
    assert psnr(denoise(y, 30, axes="TYXC"), clean) > psnr(denoise(y, 30, axes="BYXC"), clean) + 1


def test_real_spectra(data):
    clean = stored(data, "cave_toy") / 257
    assert psnr(denoise(noisy(clean, 25), 25, channel_axis=0), clean) >= 40.3


@pytest.mark.parametrize("sigma", [20, None])
def test_a_volume_beats_its_slices(sigma):
    y = noisy(clean := volume(24, 56, 56), 20)
    assert gain(denoise(y, sigma, axes="ZYX"), denoise(y, 20, axes="BYX"), clean) > 2


@pytest.mark.parametrize("speed", [0.3, 4.4, 13.2])
def test_motion_is_followed(speed):
    y = noisy(clean := pan(COLOUR, 9, 112, speed / 3, speed), 25)
    assert gain(denoise(y, 25, axes="TYXC"), denoise(y, 25, axes="BYXC"), clean) > 1.5


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_unrelated_frames_cost_little(axes):
    clean = GREY[:192, :192].reshape(3, 64, 3, 64).transpose(0, 2, 1, 3).reshape(9, 64, 64)
    y = noisy(clean, 20)
    assert gain(denoise(y, 20, axes=axes), denoise(y, 20, axes="BYX"), clean) > -0.4


def test_a_time_lapse_is_even_and_keeps_an_event_of_one_frame():
    clean = np.repeat(GREY[None, :128, :128] * 10 / GREY[:128, :128].mean(), 16, 0)
    event, background = np.s_[8, 60:68, 60:68], clean[0, 60:68, 60:68].copy()
    clean[event] += 20
    y = np.float32(np.random.default_rng(0).poisson(clean))
    result = denoise(y, axes="TYX")
    assert gain(result, denoise(y, axes="BYX"), clean) >= 4
    gains = [gain(*frames) for frames in zip(result, y, clean, strict=True)]
    assert min(gains) >= np.median(gains) - 2.5
    assert (result[event] - background).mean() >= 0.8 * 20


def test_of_time_and_depth_the_more_alike_is_used():
    still = np.repeat(GREY[:128, :128].reshape(2, 64, 2, 64)[:, :, 0][None], 8, 0)  # TZYX
    y = noisy(still, 20)
    for axes in ("TZYX", "ZTYX"):
        assert gain(denoise(y, 20, axes=axes), denoise(y, 20, axes="BBYX"), still) > 2


def test_one_model_serves_a_stack():
    y = noisy(pan(GREY, 6, 64), 15)
    model = estimate_noise(y, axes="TYX")
    assert model.sigma == pytest.approx(15, rel=0.06)
    np.testing.assert_allclose(
        denoise(y, noise=model, axes="TYX"), denoise(y, axes="TYX"), atol=0.5
    )


def test_each_frame_may_have_its_own_sigma():
    sigma, clean = np.linspace(5, 40, 6), pan(GREY, 6, 64)
    y = np.float32(clean + noisy(0 * clean, 1) * sigma[:, None, None])
    assert gain(denoise(y, sigma, axes="TYX"), denoise(y, sigma, axes="BYX"), clean) > 0.7


@pytest.mark.parametrize("method", [HOSVD, LearnedHOSVD])
@pytest.mark.parametrize("axes", ["TCYX", "ZCYX"])
def test_back_ends_agree(method, axes, device):
    clean = volume(9, 24, 28)[:, None]
    y = torch.from_numpy(noisy(clean, 20))
    fused = method(backend="fused")(y, 20, axes=axes)
    plain = method(backend="eigh")(y.to(device), 20, axes=axes).cpu()
    assert abs(gain(fused, plain, clean)) < 0.05
    assert gain(fused, method()(y, 20), clean) > 0.5


def test_a_method_without_groups_takes_the_frames_one_by_one():
    y = torch.from_numpy(noisy(pan(GREY, 3, 32), 20))
    assert torch.equal(NLMeans()(y, 20, axes="TYX"), NLMeans()(y[:, None], 20)[:, 0])


def materials(bands, size=96):
    shares = np.dstack([COLOUR[:size, :size], GREY[:size, :size]]) / 4
    curves = np.cumsum(np.random.default_rng(2).normal(size=(4, bands)), 1)
    return shares @ ((curves - curves.min()) / np.ptp(curves))


def test_many_bands_of_uneven_noise():
    y = noisy(clean := materials(200), np.where(np.arange(200) % 25, 8, 30))
    assert gain(denoise(y), y, clean) >= 21


@pytest.mark.parametrize("sigma", [10, None])
@pytest.mark.parametrize("side", [1, 2, 4])
def test_a_rare_material_is_kept(sigma, side):
    clean, spot = materials(60), np.s_[40 : 40 + side, 50 : 50 + side]
    mark = 60 / side * np.sin(np.arange(60) * 1.3)
    usual = clean[spot].copy()
    clean[spot] += mark
    assert ((denoise(noisy(clean, 10), sigma)[spot] - usual) @ mark).mean() > 0.75 * mark @ mark


@pytest.mark.parametrize("sigma", [15, None])
def test_many_unrelated_channels_lose_little(sigma):
    clean = GREY[:128, :192].reshape(2, 64, 3, 64).transpose(1, 3, 0, 2).reshape(64, 64, 6)
    y = noisy(clean, 15)
    assert gain(denoise(y, sigma), denoise(y, sigma, axes="YXB"), clean) > -1.5


def test_constant_and_noiseless_bands_stay():
    y = noisy(materials(20, 48), 10)
    y[..., 3] = 7
    sigma = np.where(np.arange(20) == 5, 0, 10).reshape(1, 1, 20)
    assert np.array_equal(denoise(y)[..., 3], y[..., 3])
    assert np.array_equal(denoise(y, sigma)[..., 5], y[..., 5])


def test_gradients_pass_through_many_bands():
    y = torch.from_numpy(noisy(materials(12, 32), 10)).movedim(2, 0).requires_grad_()
    sigma = torch.tensor(10.0, requires_grad=True)
    LearnedHOSVD("fast")(y, sigma).sum().backward()
    assert y.grad.mean() == pytest.approx(1, abs=0.05)
    assert sigma.grad.isfinite()


@pytest.mark.parametrize("flaw", ["mended", "rounded", "copied", "clean", "all mixed"])
def test_bands_that_others_predict_do_no_harm(flaw):
    y = noisy(clean := materials(30, 64), 10)
    if flaw in ("mended", "rounded"):
        for x in (y, clean):
            x[..., 10] = (x[..., 9] + x[..., 11]) / 2
        y = y.round() if flaw == "rounded" else y
    elif flaw == "copied":
        y[..., 25], clean[..., 25] = y[..., 3], clean[..., 3]
    elif flaw == "clean":
        y[..., :5] = clean[..., :5]
    else:
        weights = (1 - abs(np.linspace(0, 29, 45) - np.arange(30)[:, None])).clip(0)
        y, clean = np.float32(y @ weights), clean @ weights
    assert gain(denoise(y), y, clean) > 9


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("side", [40, 64])
@pytest.mark.parametrize("known", [np.s_[::2], np.s_[7:9]], ids=["every other", "a slab"])
def test_blank_frames_do_not_hide_the_noise(blank, side, known):
    clean, y = pan(GREY, 32, side, 0, 0), np.full((32, side, side), blank, np.float32)
    y[known] = noisy(clean, 20)[known]
    result = denoise(y, axes="TYX", nodata=np.nan, preset="fast")
    assert gain(result[known], y[known], clean[known]) > 7
