"""Mosaics whose tile is larger than Bayer's. Gains are in dB."""

import math

import numpy as np
import pytest
import tifffile
import torch

from tests.stacks.scenes import COLOUR, gain, noisy
from torch_hosvd import HOSVD, NLMeans, denoise, estimate_noise
from torch_hosvd.cli import main

X_TRANS = "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"
QUAD_BAYER, RGBW = "RRGGRRGGGGBBGGBB", "WBWGBWGWWGWRGWRW"
SCENE = COLOUR[:101, :130]  # no multiple of a tile


def exposed(cfa, scene=SCENE, seed=0):
    """A clean raw frame and a noisy one, with a black level."""
    period, light = math.isqrt(len(cfa)), scene * (0.5, 1, 0.3)
    light = np.dstack([light, light.sum(2)])
    rows, columns = np.indices(scene.shape[:2])
    tile = np.reshape(["RGBW".index(colour) for colour in cfa], (period, period))
    clean = light[rows, columns, tile[rows % period, columns % period]]
    return clean + 64, noisy(np.random.default_rng(seed).poisson(clean), 2, seed + 99) + 64


def fast_gain(cfa, scene=SCENE):
    clean, y = exposed(cfa, scene)
    return gain(denoise(y, cfa=cfa, preset="fast"), y, clean)


def test_x_trans_blind():
    assert fast_gain(X_TRANS, COLOUR[:252, :252]) > 7


@pytest.mark.parametrize("cfa", [X_TRANS, QUAD_BAYER, RGBW])
def test_a_large_tile_gains_about_as_much_as_bayers(cfa):
    assert fast_gain(cfa) > fast_gain("RGGB") - 0.7


def test_even_colour_gets_no_blotches():
    assert fast_gain(X_TRANS, np.full((120, 120, 3), (90.0, 140, 220))) > 20


def test_frames_help_each_other():
    cleans, ys = zip(*(exposed(X_TRANS, SCENE[:66, :66] / 3, i) for i in range(6)), strict=True)
    together, apart = (
        denoise(np.stack(ys), cfa=X_TRANS, axes=axes, preset="fast") for axes in ("TYX", "BYX")
    )
    assert gain(together, apart, cleans[0]) > 2.5


def test_a_model_gives_the_blind_result():
    clean, y = exposed(X_TRANS)
    model = estimate_noise(y, cfa=X_TRANS)
    assert model.sigma == pytest.approx(np.std(y - clean), rel=0.1)
    np.testing.assert_allclose(
        *(denoise(y, noise=noise, cfa=X_TRANS, preset="fast") for noise in (model, None)), atol=0.5
    )


def test_hot_pixels_and_gaps_harm_no_others():
    clean, y = exposed(X_TRANS)
    chance = np.random.default_rng(1).random(y.shape)
    spoilt = np.where(chance < 2e-3, 4000, np.where(chance > 0.99, np.nan, y))
    result = denoise(spoilt, cfa=X_TRANS, nodata=np.nan, preset="fast")
    assert np.array_equal(np.isnan(result), np.isnan(spoilt))
    assert gain(result, y, clean, spoilt == y) > fast_gain(X_TRANS) - 0.6


@pytest.mark.parametrize("method", [HOSVD, NLMeans])
def test_modules_and_their_gradients(method):
    clean, y = exposed(QUAD_BAYER, SCENE[:40, :44])
    x = torch.from_numpy(y)[None].requires_grad_()
    result = method()(x, float(np.std(y - clean)), cfa=QUAD_BAYER)
    result.sum().backward()
    assert gain(result.detach().numpy(), y, clean) > 3
    assert x.grad.mean() == pytest.approx(1, abs=0.02)


def test_the_command_reads_the_colours_of_a_file(tmp_path):
    y = exposed(X_TRANS)[1].round().astype("uint16")
    tags = [(33421, "H", 2, (6, 6)), (33422, "B", 36, bytes(map("RGB".index, X_TRANS)))]
    source, target = str(tmp_path / "a.tif"), str(tmp_path / "b.tif")
    tifffile.imwrite(source, y, photometric="cfa", metadata=None, extratags=tags)
    assert main(["denoise", source, "-o", target, "--preset", "fast", "-q"]) == 0
    expected = denoise(y, cfa=X_TRANS, preset="fast")
    np.testing.assert_allclose(tifffile.imread(target), expected, atol=1)
