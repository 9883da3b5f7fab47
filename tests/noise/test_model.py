import dataclasses
import json
import pickle

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch._subclasses import FakeTensorMode

from tests.helpers import add_noise, photo, psnr
from tests.learned.test_real_noise import page
from torch_hosvd import HOSVD, LearnedHOSVD, NoiseModel, denoise, estimate_noise
from torch_hosvd.noise import simulation, spectrum

CLEAN = photo(3, 96)[0]
NOISY = simulation.poisson_gaussian(CLEAN, 0.02)


def test_a_measured_model_survives_storage():
    model = estimate_noise(NOISY)
    assert json.loads(model.to_json())["version"] == 3
    for copy in (
        NoiseModel.from_json(json.dumps(json.loads(model.to_json()), indent=1, sort_keys=True)),
        NoiseModel(**dataclasses.asdict(model)),
        pickle.loads(pickle.dumps(model)),
    ):
        assert (copy, hash(copy)) == (model, hash(model))
        assert torch.equal(denoise(NOISY, noise=copy, preset="fast"), denoise(NOISY, preset="fast"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_model_loads_after_an_editor_saved_it(encoding):
    model = estimate_noise(NOISY)
    assert NoiseModel.from_json(f"{model.to_json()}\r\n".encode(encoding)) == model
    assert NoiseModel.from_json(f"\ufeff{model.to_json()}") == model


def test_a_changed_model_means_what_its_fields_say():
    with pytest.warns(UserWarning, match="its map is dropped"):
        model = dataclasses.replace(
            estimate_noise(NOISY), kind="camera", covariance=torch.zeros(3, 3)
        )
    assert model.map is None
    with pytest.warns(UserWarning, match="sigma of 0 here"):
        assert psnr(denoise(NOISY, noise=model), NOISY) > 80


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("unit", [1]),
        ("field", []),
        ("knots", "x"),
        ("origin", [1e999, 0, 0]),
        ("basis", None),
        ("more", 1),
    ],
)
def test_a_damaged_map_is_explained(name, value):
    fields = json.loads(estimate_noise(NOISY).to_json())
    fields["map"][name] = value
    with pytest.raises(ValueError, match=r"not a noise model.*Measure it again"):
        NoiseModel.from_json(json.dumps(fields))


def test_a_model_follows_a_scene_that_moves_and_changes_size():
    model = estimate_noise(simulation.poisson_gaussian(photo(1, 256)[0], 0.02))
    clean = photo(1, 200)[0].flip(1, 2)
    noisy = simulation.poisson_gaussian(clean, 0.02, seed=1)
    assert psnr(denoise(noisy, noise=model), clean) > psnr(denoise(noisy), clean) - 0.3
    assert denoise(noisy[:, :3, :5], noise=model).isfinite().all()


@pytest.mark.parametrize("kind", ["poisson", "correlated"])
def test_a_model_of_the_true_parameters_does_as_well_as_measuring(kind):
    clean, taps = photo(1, 192)[0], torch.tensor([0.2, 0.6, 0.2])
    if kind == "poisson":
        noisy = simulation.poisson_gaussian(clean, 0.02)
        model = NoiseModel(kind, [[0.01]], gain=[0.02], floor=[0.0])
    else:
        noisy = simulation.correlated(clean, 0.06, 0.2)
        model = NoiseModel(kind, [[0.06**2]], spectrum=spectrum.from_kernel(taps.outer(taps)))
    assert psnr(denoise(noisy, noise=model), clean) > psnr(denoise(noisy), clean) - 0.1


@settings(max_examples=6)
@given(st.floats(-25, 25), st.floats(-1e5, 1e5))
def test_blind_results_assume_no_units(exponent, offset):
    scale, noisy = 10.0**exponent, NOISY.double()
    moved = denoise((noisy + offset) * scale, preset="fast") / scale - offset
    assert psnr(moved, denoise(noisy, preset="fast")) > 50


def test_the_module_without_sigma_is_the_function_with_gradients():
    x, layer = NOISY.clone().requires_grad_(), LearnedHOSVD("fast").requires_grad_()
    result = layer(x)
    assert psnr(result, denoise(NOISY, preset="fast")) > 70
    (result - CLEAN).square().sum().backward()
    assert all(0 < t.grad.abs().sum() < torch.inf for t in (x, layer.steps[0].rule.by_context))


@pytest.mark.parametrize("method", [HOSVD, LearnedHOSVD])
def test_modules_measure_on_cuda_without_waiting_for_the_device(method):
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert method()(torch.empty(2, 3, 50, 61, device="cuda")).device.type == "cuda"


def test_the_papers_methods_do_not_take_small_print_for_noise():
    noisy, denoiser = add_noise(page(11), 0.04), HOSVD(wiener=False)
    assert psnr(denoiser(noisy), page(11)) > psnr(denoiser(noisy, 0.04), page(11)) - 0.5
    assert torch.equal(denoiser(page(11)), page(11))


def test_a_cropped_model_denoises_a_crop_as_the_whole_model_does_the_frame():
    sigma = torch.linspace(0.01, 0.2, 256)
    noisy = photo(1, 256)[0][:, :120] + sigma * torch.randn(1, 120, 256)
    model, region = estimate_noise(noisy), (slice(24, None), slice(144, None))
    cropped = model.cropped(region, (120, 256))
    whole = denoise(noisy, noise=model, preset="fast")[0][region]
    errors = [
        (denoise(noisy[0][region], noise=noise, preset="fast") - whole)[16:, 16:].std()
        for noise in (cropped, model)
    ]
    assert errors[0] < 0.2 * errors[1]
    assert NoiseModel.from_json(cropped.to_json()) == cropped
    with pytest.raises(ValueError, match="is empty"):
        model.cropped((slice(200, None), slice(None)), (120, 256))
