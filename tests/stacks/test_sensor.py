"""Mosaics, missing data and hot pixels. Gains are in dB."""

import math

import numpy as np
import pytest
import torch

from tests.stacks.scenes import COLOUR, GREY, gain, noisy, pan
from torch_hosvd import HOSVD, LearnedHOSVD, denoise, estimate_noise
from torch_hosvd.noise.estimators import poisson_gaussian
from torch_hosvd.pipeline.frames import Frames, Result
from torch_hosvd.pipeline.transforms import mosaic
from torch_hosvd.pipeline.transforms.missing import mirrored


def bayer(cfa):
    clean = np.empty(GREY.shape, np.float32)
    for site, colour in zip(np.ndindex(2, 2), map("RGB".index, cfa), strict=True):
        own = np.s_[site[0] :: 2, site[1] :: 2]
        clean[own] = COLOUR[own][..., colour] * (0.5, 1, 0.3)[colour]
    return clean


@pytest.mark.parametrize("cfa", ["RGGB", "GBRG"])
def test_a_raw_frame_blind(cfa):
    y = noisy(np.random.default_rng(0).poisson(clean := bayer(cfa)), 2) + 64
    result = denoise(y, cfa=cfa)
    assert gain(result, y, clean + 64) >= 6.3
    model = estimate_noise(y, cfa=cfa)
    assert model.gain == pytest.approx([1] * 4, abs=0.1)
    assert gain(denoise(y, noise=model, cfa=cfa), result, clean + 64) > -0.6
    np.testing.assert_allclose(
        LearnedHOSVD()(torch.from_numpy(y)[None], cfa=cfa)[0], result, atol=0.1
    )


@pytest.mark.parametrize(("photon", "read"), [(0.0, 8.0), (1.0, 2.0), (6.0, 0.5)])
def test_a_raw_frames_noise_is_found(photon, read):
    truth = np.sqrt(photon * (clean := bayer("RGGB")) + read**2)
    x, truth = (
        torch.pixel_unshuffle(torch.from_numpy(y)[None, None], 2)
        for y in (noisy(clean, truth), truth)
    )
    assert (poisson_gaussian.estimate(x + 512).sigma / truth).median() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("period", [2, 3, 6])
@pytest.mark.parametrize("shape", [(12, 18), (13, 7)])
def test_each_filter_of_a_mosaic_is_a_channel(period, shape):
    frame = torch.rand(1, 1, *shape)
    ((planes, *_),), restore = mosaic.pack("W" * period**2, Frames(frame))
    for number, plane in enumerate(planes[0]):
        own = frame[0, 0, number // period :: period, number % period :: period]
        assert torch.equal(plane[: len(own), : own.shape[1]], own)
    assert torch.equal(restore([Result(-planes, [])]).image, -frame)


DISTANCE = np.hypot(*np.indices(GREY.shape) - 90)
HOLE = (DISTANCE < 40) | (np.random.default_rng(1).random(GREY.shape) < 0.01)


@pytest.mark.parametrize("sigma", [15, None])
def test_missing_data_come_back_and_harm_no_others(sigma):
    whole, results = denoise(y := noisy(GREY, 15), sigma), []
    for fill in (-9999, -3.4e38, math.nan):
        holed = np.where(HOLE, np.float32(fill), y)
        results.append(denoise(holed, sigma, nodata=fill))
        assert np.array_equal(results[-1][HOLE], holed[HOLE], equal_nan=True)
    masked = denoise(np.ma.masked_array(holed, HOLE), sigma)
    assert np.array_equal(masked.mask, HOLE)
    assert all(np.array_equal(other[~HOLE], masked.data[~HOLE]) for other in results)
    assert gain(results[0], whole, GREY, ~HOLE) >= -0.4
    assert gain(results[0], whole, GREY, ~HOLE & (DISTANCE < 44)) >= -2


def test_a_stack_may_lack_whole_frames():
    y = noisy(clean := pan(GREY, 8, 64), 15)
    y[[0, 4]], known = math.nan, [1, 2, 3, 5, 6, 7]
    result = denoise(np.ma.masked_invalid(y), axes="TYX")
    assert np.isnan(result.data[[0, 4]]).all()
    assert gain(result.data[known], denoise(y[known], axes="BYX"), clean[known]) > 0.7


@pytest.mark.parametrize("method", [HOSVD, LearnedHOSVD])
def test_a_modules_mask_keeps_nan_out_of_the_gradient(method):
    x = torch.from_numpy(noisy(GREY[:40, :40], 15)).expand(2, 1, 40, 40).clone()
    mask = torch.rand(40, 40) < 0.1
    x = x.masked_fill(mask, math.nan).requires_grad_()
    result = method()(x, 15, mask=mask)
    assert torch.equal(result.isnan(), mask.expand_as(x))
    result[..., ~mask].square().sum().backward()
    assert x.grad[..., ~mask].abs().min() > 0
    assert (x.grad[..., mask] == 0).all()


@pytest.mark.parametrize("share", [0.1, 0.9, 0.995])
def test_gaps_are_filled_from_their_own_channel(share):
    x = torch.rand(1, 2, 30, 40) + torch.tensor([0, 10]).view(2, 1, 1)
    missing = torch.rand(x.shape) < share
    for plane, old, own in zip(mirrored(x, missing)[0], x[0], missing[0], strict=True):
        assert torch.equal(plane[~own], old[~own])
        assert torch.isin(plane, old[~own]).all()


@pytest.mark.parametrize("dtype", ["uint8", "uint16", "int64"])
def test_no_result_is_taken_for_a_gap(dtype):
    y = noisy(np.full((48, 48), 20), 4).round().astype(dtype)
    result = denoise(y, 4, nodata=20)
    assert np.array_equal(result == 20, y == 20)
    assert np.mean((result - 20.0) ** 2) < 1.5


@pytest.mark.parametrize("values", [(-200, 900), (0, 255)])
def test_hot_and_dead_pixels_go_on_request(values):
    rng, y = np.random.default_rng(0), noisy(COLOUR, 10)
    spoilt = np.where(rng.random(y.shape) < 2e-3, np.float32(rng.choice(values, y.shape)), y)
    assert gain(denoise(spoilt, despeckle=True), denoise(y), COLOUR) >= -0.3


@pytest.mark.parametrize("rate", [0.005, 0.05, 0.5])
def test_despeckling_spares_lines_and_sparse_counts(rate):
    lines = np.zeros((64, 64))
    lines[20], lines[np.arange(64), np.arange(64)] = 200, 200
    assert denoise(noisy(lines, 5), 5, despeckle=True)[lines > 0][2:-2].min() > 170
    counts = np.float32(np.random.default_rng(0).poisson(rate, (96, 96)))
    assert denoise(counts, despeckle=True).mean() == pytest.approx(counts.mean(), rel=0.05)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cfa": "RGB"}, "square tile"),
        ({"cfa": "RGGB"}, "already demosaiced"),
        ({"nodata": "none"}, "must be a number"),
        ({"despeckle": 3}, "despeckle=3"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(COLOUR[:16, :16], **arguments)


def test_a_mask_of_numbers_is_refused():
    with pytest.raises(TypeError, match="true where there is no data"):
        HOSVD()(torch.rand(1, 9, 9), 0.1, mask=torch.ones(9, 9))
