"""Time series and MRI: noise from the frames' differences, and amplitudes that can be trusted."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import gaussian_filter
from scipy.signal import lfilter
from skimage.transform import iradon, radon

from tests.stacks.scenes import GREY, gain, noisy, pan, volume
from torch_hosvd import LearnedHOSVD, NoiseModel, denoise, estimate_noise
from torch_hosvd.core.denoiser import as_method
from torch_hosvd.noise import alignment, temporal
from torch_hosvd.noise.estimators.choice import estimate_stack, estimate_with
from torch_hosvd.pipeline import streaming
from torch_hosvd.pipeline.frames import Input, Result
from torch_hosvd.pipeline.layout import Layout
from torch_hosvd.pipeline.steps import Pipeline

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
fast = partial(denoise, preset="fast")
SCENE = GREY[40:104, 40:104]


def grain(shape, blur, seed=0):
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur, mode="wrap")
    return field / field.std()


def as_frames(y):
    return torch.from_numpy(np.float32(y)).unsqueeze(1)


@pytest.mark.parametrize("blur", [(0, 0, 1.5), (0, 1.5, 1.5)])
def test_a_still_scene_under_correlated_noise_beats_its_mean(blur):
    scene = GREY[:128, :128]
    y = noisy(scene + 25 * grain((12, 128, 128), blur), 4, seed=1)
    assert gain(fast(y, axes="TYX"), y.mean(0), scene) > 1.5


@pytest.mark.parametrize("blur", [0, 1.5])
def test_two_shifted_shots_tell_noise_from_texture(blur):
    texture = 128 + 30 * grain((96, 96), 0.6, seed=2)
    clean = np.stack([texture, 1.05 * np.roll(texture, (3, -5), (0, 1))])
    y = np.float32(clean + 8 * grain(clean.shape, (0, 0, blur)))
    model = estimate_noise(y, axes="TYX")
    assert model.sigma == pytest.approx(8, rel=0.1)
    assert bool(model.psd) == bool(blur)
    assert NoiseModel.from_json(model.to_json()) == model
    assert gain(fast(y[0], noise=model), y[0], texture) > -0.3


def test_the_gain_of_photon_noise_is_read_through_texture():
    light = np.linspace(5, 60, 96) * np.exp(0.3 * grain((96, 96), 0.6))
    y = np.float32(3 * np.random.default_rng(1).poisson(light, (4, 96, 96)))
    model = estimate_noise(y, axes="TYX")
    assert model.kind == "poisson"
    assert model.gain[0] == pytest.approx(3, rel=0.2)


@pytest.mark.parametrize("frames", [2, 9])
def test_what_frames_do_not_share_is_no_noise(frames):
    clean = GREY[:192, :192].reshape(3, 64, 3, 64).transpose(0, 2, 1, 3).reshape(9, 64, 64)
    for scenes in (clean[-frames:], *(volume(n * frames, 64, 64)[::n] for n in (1, 3, 8))):
        y = as_frames(noisy(scenes, 10))
        assert estimate_stack(None, y).sigma / estimate_with(None, y, y).sigma == pytest.approx(
            1, abs=0.1
        )


@settings(max_examples=10)
@given(st.integers(-9, 9), st.integers(-9, 9))
def test_frames_are_aligned_where_they_overlap(down, across):
    texture = grain((96, 96), 1)
    frames = [texture[16 + y : 80 + y, 16 + x : 80 + x] for y, x in ((0, 0), (down, across))]
    (first, second), overlap = alignment.aligned(as_frames(frames))
    if abs(down) + abs(across) > 1:
        assert overlap.sum() == (64 - abs(down)) * (64 - abs(across))
        assert torch.equal(first * overlap, second * overlap)


@pytest.mark.parametrize("sigma", [15, None])
def test_lingering_noise_is_removed(sigma):
    y = np.float32(SCENE + 15 * lfilter([0.6], [1, -0.8], noisy(np.zeros((32, 64, 64)), 1), 0)[20:])
    assert gain(fast(y, sigma, axes="TYX"), fast(y, sigma, axes="BYX"), SCENE) > -0.5


@pytest.mark.parametrize("sigma", [15, None])
def test_repeated_frames_get_the_result_of_their_original(sigma):
    y, repeats = noisy(pan(GREY, 5, 56), 15), [3, 1, 2, 3, 2]
    expected = fast(y, sigma, axes="TYX").repeat(repeats, 0)
    assert np.array_equal(fast(y.repeat(repeats, 0), sigma, axes="TYX"), expected)


def test_a_codecs_repeats_are_found_but_not_the_frames_of_a_still_texture():
    y = noisy(noisy(pan(GREY, 3, 48), 15).repeat(2, 0), 1, seed=1)
    assert temporal.repeats(as_frames(y)) == [False, True] * 3
    assert not any(temporal.repeats(as_frames(noisy(30 * grain((1, 48, 48), 0).repeat(6, 0), 1))))


@pytest.mark.parametrize("sigmas", [(4, 20), (10, 20)])
def test_unlike_scenes_are_as_clean_as_alone(sigmas, monkeypatch):
    monkeypatch.setattr(streaming, "WINDOW", 1)  # the cut then lies in the second window
    scenes = pan(GREY, 17, 48), pan(GREY[::-1], 8, 48)
    ys = [noisy(scene, sigma) for scene, sigma in zip(scenes, sigmas, strict=True)]
    results = np.split(fast(np.concatenate(ys), axes="TYX"), [17])
    for result, y, clean in zip(results, ys, scenes, strict=True):
        assert gain(result, fast(y, axes="TYX"), clean) > -0.7


@pytest.mark.parametrize("sigmas", [np.geomspace(10, 30, 10), np.where(np.arange(10) == 4, 24, 8)])
def test_the_estimate_follows_the_gain(sigmas):
    y = as_frames(noisy(pan(GREY, 10, 96), sigmas[:, None, None]))
    assert temporal.cuts(y) == []
    np.testing.assert_allclose(
        estimate_stack(None, y).of_frames().sigma.flatten(), sigmas, rtol=0.25
    )


def test_brief_spikes_keep_their_height():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((64, 64))
    cells = [np.hypot(rows - r, columns - c) < 5 for r in (12, 32, 52) for c in (12, 32, 52)]
    clean = np.repeat(np.where(np.any(cells, 0), 100.0, 20)[None], 32, 0)
    times = [rng.choice(np.arange(3, 30, 6), 2, replace=False) for _ in cells]
    for cell, spikes in zip(cells, times, strict=True):
        clean[spikes] += 10 * cell
    y = np.float32(rng.poisson(clean))
    result = fast(y, axes="TYX")
    traces = [result[:, cell].mean(1) for cell in cells]
    heights = [x[t].mean() - np.delete(x, t).mean() for x, t in zip(traces, times, strict=True)]
    assert 7 < np.mean(heights) < 11
    assert gain(result, y, clean) > 15


def test_a_two_photon_film_beats_any_blur_and_keeps_its_light():
    rng, (rows, columns) = np.random.default_rng(0), np.indices((48, 48))
    light = np.full((32, 48, 48), 0.2)
    for row, column in rng.uniform(4, 44, (6, 2)):
        calcium = lfilter([1], [1, -0.85], rng.random(32) < 0.05)[:, None, None]
        light += (1 + calcium) * np.exp(-((np.hypot(rows - row, columns - column) - 3.5) ** 2) / 4)
    pulses = rng.gamma(2 * rng.poisson(light), 0.5)
    clean, y = (lfilter([50], [1, -0.5], x) for x in (light, pulses))
    result = fast(y := noisy(y, 5), axes="TYX")
    blurs = (gaussian_filter(y, (t, s, s)) for t in (1, 2, 4) for s in (0.7, 1, 1.5))
    assert min(gain(result, blur, clean) for blur in blurs) > 0
    assert result.mean() == pytest.approx(y.mean(), rel=0.03)


def diffusion_series(directions):
    tissue = volume(6, 48, 48)
    fibres = grain((3, *tissue.shape), (0, 3, 4, 4))
    gradients = np.random.default_rng(3).normal(size=(3, directions))
    cosines = np.tensordot(*(v / np.linalg.norm(v, axis=0) for v in (gradients, fibres)), (0, 0))
    decay = np.exp(-0.8 - (tissue > 120) * (1.4 * cosines**2 - 0.5))
    return (tissue + 50) * np.concatenate([np.ones_like(decay[:1]), decay])


def test_a_diffusion_series_keeps_its_contrast():
    y = noisy(clean := diffusion_series(12), 20)
    result = fast(y, axes="TZYX")
    true, kept = (x[1:] - x[1:].mean(0) for x in (clean, result))
    assert (true * kept).sum() > 0.92 * (true**2).sum()
    assert gain(result, fast(y, axes="BZYX"), clean) > 1


def test_a_series_takes_a_model_of_one_volume():
    y = noisy(diffusion_series(2), 20)
    known = {"noise": estimate_noise(y, axes="TZYX")}
    assert np.array_equal(fast(y, axes="TZYX", **known), fast(y, axes="BZYX", **known))


def test_a_long_series_goes_in_parts_and_a_moving_one_is_no_series(monkeypatch):
    monkeypatch.setattr(streaming, "VOLUMES", (2, 3))
    y, shapes = noisy(diffusion_series(6), 20)[:, :, None], []

    def job(source):
        shapes.append(source.image.shape[:2])
        return Result(source.image * source.sigma, [None] * len(source.image))

    out, layout = np.zeros_like(y), Layout.of(y, "TZCYX")
    reports = list(streaming.stream(job, Input(y, np.arange(7.0)), layout, out))
    assert (shapes, sum(map(len, reports))) == ([(6, 2), (6, 2), (6, 3)], 42)
    np.testing.assert_allclose(out.T, y.T * np.arange(7), rtol=1e-6)
    moving = noisy(np.stack([np.roll(volume(6, 48, 48), t, 2) for t in range(7)]), 5)
    assert not Layout.of(moving, "TZYX").with_contrasts(moving, 64).volumes


def test_a_faint_tomogram_is_as_clean_as_after_a_blur():
    rng, places, angles = np.random.default_rng(0), np.indices((48, 16, 48)), np.arange(-60, 61, 3)
    centres = rng.uniform((18, 0, 18), (30, 16, 30), (4, 3))
    density = sum(
        np.exp(-((np.linalg.norm(places.T - c, axis=-1).T - 7) ** 2) / 3) for c in centres
    )
    density *= np.hypot(places[0] - 24, places[2] - 24) < 23
    tilts = np.stack([radon(plane, angles) for plane in density.swapaxes(0, 1)])
    clean, y = (
        np.stack([iradon(row, angles, circle=False, output_size=48) for row in series], 1)
        for series in (tilts, noisy(tilts, 2.5 * tilts.std()))
    )
    assert temporal.independent_axis(as_frames(y)) == 2
    assert temporal.independent_axis(as_frames(noisy(clean, 0.1))) == 0
    assert gain(fast(y, axes="ZYX"), gaussian_filter(y, 2), clean) > -0.5


def test_a_still_stack_has_gradients_and_no_units():
    y = torch.from_numpy(noisy(SCENE[None, :40, :40].repeat(9, 0), 15))[[0, *range(9)]]
    model = LearnedHOSVD("fast")
    result = model(y.requires_grad_(), axes="TYX")
    result.sum().backward()
    assert y.grad.mean() == pytest.approx(1, abs=0.01)
    tiny = model(y.detach() * 2.0**-80, axes="TYX") * 2.0**80
    assert (tiny - result).std() < 0.1


def test_a_film_of_photons_reports_their_gain():
    scene = 2 + GREY[:160, :160] / 12
    model = estimate_noise(np.random.default_rng(0).poisson(scene, (8, 160, 160)), axes="TYX")
    assert model.gain[0] == pytest.approx(1, abs=0.04)
    assert model.floor[0] == pytest.approx(0, abs=0.4)


def test_a_series_that_goes_volume_by_volume_keeps_the_warnings_of_each():
    x = torch.from_numpy(np.float32(noisy(np.broadcast_to(SCENE, (2, 2, 64, 64)), 10)))
    model = estimate_noise(x[:, 0], axes="ZYX")
    x[:, 1] *= 8
    pipeline = Pipeline(method=as_method(LearnedHOSVD("fast")), model=model, reports=True)
    reports = pipeline(Input(x, stack_axis="Z", is_series=True)).reports
    assert ["same settings" in " ".join(report.warnings) for report in reports] == [True, True]
