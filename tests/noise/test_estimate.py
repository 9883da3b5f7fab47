import pytest
import torch

from tests.helpers import photo
from torch_hosvd import NoiseModel, estimate_noise, samples
from torch_hosvd.legacy.training import synthesis
from torch_hosvd.noise import simulation, spectrum


@pytest.fixture(params=["camera", "astronaut"])
def clean(request):
    return samples.load(request.param) * 255


@pytest.mark.parametrize("sigma", [10, 50])
def test_white_noise_gets_the_plain_model(clean, sigma):
    model = estimate_noise(simulation.white(clean, sigma))
    assert (model.kind, model.level, model.spectrum) == ("white", (), ())
    assert model.sigma == pytest.approx(sigma, rel=0.06)


def test_photon_noise_gives_its_gain_and_read_noise(clean):
    model = estimate_noise(simulation.poisson_gaussian(clean, 4.0, 10.0) + 1000)
    assert model.kind == "poisson"
    for gain, floor in zip(model.gain, model.floor, strict=True):
        assert gain == pytest.approx(4, rel=0.15)
        assert gain * 1050 + floor == pytest.approx(4 * 50 + 100, rel=0.15)


@pytest.mark.parametrize("side", [0.15, 0.25])
def test_correlated_noise_gives_its_spectrum(clean, side):
    model = estimate_noise(simulation.correlated(clean, 15, side))
    taps = torch.tensor([side, 1 - 2 * side, side])
    truth = spectrum.from_kernel(torch.outer(taps, taps))
    assert model.kind == "correlated"
    assert model.sigma == pytest.approx(15, rel=0.12)
    gains = [spectrum.whitening_gains(s, (16, 16)) for s in (torch.tensor(model.spectrum), truth)]
    assert (gains[0] / gains[1]).log().abs().mean() < 0.12


def test_covariance_between_channels_is_found():
    mixing = torch.tensor([[20.0, 0, 0], [8, 6, 0], [0, 0, 12]])
    clean = samples.load("astronaut") * 255
    model = estimate_noise(clean + torch.einsum("dc,chw->dhw", mixing, torch.randn_like(clean)))
    torch.testing.assert_close(torch.tensor(model.covariance), mixing @ mixing.T, atol=12, rtol=0.1)


def test_variance_that_is_no_line_gives_a_curve():
    clean = torch.linspace(0, 255, 400).expand(1, 400, 400)
    model = estimate_noise(
        clean + torch.randn_like(clean) * (3 + 12 * torch.sin(clean / 255 * torch.pi))
    )
    expected = 3 + 12 * torch.sin(torch.tensor(model.brightness) / 255 * torch.pi)
    torch.testing.assert_close(torch.tensor(model.level) * model.sigma, expected, rtol=0.15, atol=0)


def test_a_cameras_noise_is_recognised_in_any_units():
    noisy, _ = synthesis.camera(samples.load("astronaut"), 0.03, seed=1)
    model, scaled = estimate_noise(noisy), estimate_noise(noisy.double() * 4000 - 77)
    assert model.kind == scaled.kind == "camera"
    assert scaled.sigma == pytest.approx(4000 * model.sigma, rel=1e-3)


def test_clipped_and_flat_areas_do_not_mislead():
    noisy = simulation.white(photo(3, 300), 0.05)
    noisy[..., :100], noisy[..., -100:] = 0, 1
    model = estimate_noise(noisy)
    assert (model.kind, model.sigma) == ("white", pytest.approx(0.05, rel=0.08))


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 7, 900), (1, 30, 30), (5, 100, 100), (1, 9, 70000)]
)
@pytest.mark.parametrize("scale", [0.0, 1.0])
def test_small_or_flat_images_fall_back(shape, scale):
    model = estimate_noise(scale * torch.randn(shape))
    assert model.kind == "white"
    assert model.sigma == pytest.approx(scale * (shape[2] > 1), abs=0.1)


def test_a_batch_is_refused():
    with pytest.raises(ValueError, match="one image"):
        estimate_noise(torch.rand(2, 3, 9, 9))


def test_models_are_stored_with_a_version():
    stored = '{"version": 1, "kind": "poisson", "covariance": [[4.0]], "gain": [0.5], "floor": [1.0], "brightness": [], "level": [], "spectrum": []}'  # noqa: E501
    model = NoiseModel.from_json(stored)
    assert (model.sigma, model.gain, model.to_json()) == (2, (0.5,), stored)
    assert str(model).startswith("poisson noise, sigma 2;")
    with pytest.raises(ValueError, match="Upgrade"):
        NoiseModel.from_json(stored.replace('"version": 1', '"version": 4'))
    with pytest.raises(ValueError, match="not a noise model"):
        NoiseModel.from_json(stored[:30])


def test_synthesis_is_seeded_and_as_strong_as_stated():
    grey = torch.full((3, 200, 200), 0.5)
    for make, sigma in (
        (lambda seed: simulation.white(grey, 0.1, seed), 0.1),
        (lambda seed: simulation.correlated(grey, 0.1, 0.2, seed), 0.1),
        (lambda seed: simulation.poisson_gaussian(grey, 0.0128, 0.06, seed), 0.1),
        (lambda seed: synthesis.camera(grey, 0.03, seed)[0], None),
    ):
        assert torch.equal(make(1), make(1))
        assert not torch.equal(make(1), make(2))
        assert make(1).std().item() == (
            pytest.approx(sigma, rel=0.02) if sigma else pytest.approx(0.03, rel=0.4)
        )
