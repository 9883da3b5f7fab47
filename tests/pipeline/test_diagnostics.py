import warnings

import pytest
import torch
from skimage import data

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import LearnedHOSVD, denoise, estimate_noise, samples
from torch_hosvd.legacy.training import synthesis
from torch_hosvd.noise import simulation
from torch_hosvd.noise.estimators.network import NetworkEstimator
from torch_hosvd.pipeline import diagnostics

CLEAN = samples.load("astronaut")[:, :160, 120:280]


@pytest.mark.parametrize(
    "noisy",
    [
        CLEAN,
        simulation.white(CLEAN, 0.1),
        simulation.poisson_gaussian(CLEAN, 0.02),
        simulation.correlated(CLEAN, 0.06),
        (synthesis.camera(CLEAN, 0.03)[0] * 255).byte(),
    ],
)
def test_ordinary_images_get_no_warning(noisy):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        denoise(noisy, preset="fast")


def test_texture_that_could_be_noise_is_warned_of():
    images = torch.stack(
        [add_noise(photo(1, 160)[0]) * 255, torch.tensor(data.gravel()[None, :320:2, :320:2])]
    )
    with pytest.warns(
        UserWarning, match="Image 1: The noise is hard to tell.*give sigma"
    ) as caught:
        denoise(images, preset="fast")
    assert len(caught) == 1


def test_less_uncertainty_is_allowed_where_much_is_removed():
    noisy = simulation.correlated(torch.tensor(data.gravel()[None, :256, :256]) / 255, 0.095)
    assert NetworkEstimator()(noisy[None]).uncertainty < max(diagnostics.MOST_UNCERTAINTY)
    with pytest.warns(UserWarning, match="hard to tell"):
        denoise(noisy, preset="fast")


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda x: synthesis.blur(x[0], 4)[None], "more structure"),
        (lambda x: x - 0.03, "mean moved"),
    ],
)
def test_a_harmful_result_is_warned_of(harm, message, monkeypatch):
    monkeypatch.setattr(LearnedHOSVD, "_remove_mapped", lambda self, x, *_: harm(x))
    with pytest.warns(UserWarning, match=message):
        denoise(simulation.white(CLEAN, 0.03))


def test_a_result_that_still_holds_the_noise_is_warned_of(monkeypatch):
    monkeypatch.setattr(LearnedHOSVD, "_remove_mapped", lambda self, x, *_: x.lerp(CLEAN, 0.1))
    with pytest.warns(UserWarning, match="even grain.*region"):
        denoise(simulation.white(CLEAN, 0.15))


@pytest.mark.parametrize("factor", [0.2, 255])
def test_a_model_of_other_noise_is_warned_of(factor):
    noisy = simulation.white(CLEAN, 0.05)
    with pytest.warns(UserWarning, match="same settings and units"):
        denoise(noisy * factor, noise=estimate_noise(noisy), preset="fast")


@pytest.mark.parametrize("sigma", [None, 0.5])
def test_sparse_counts_are_not_rounded_away_in_silence(sigma):
    clean = photo(1, 96) * 0.2
    counts = torch.poisson(clean).to(torch.uint16)
    with pytest.warns(UserWarning, match="--dtype float32"):
        denoise(counts, sigma, preset="fast")


def test_a_batch_is_measured_as_its_images_are_alone():
    batch = torch.stack([simulation.white(CLEAN, 0.02), simulation.correlated(CLEAN * 99, 9) - 7])
    together = NetworkEstimator()(batch).sigma
    alone = torch.cat([NetworkEstimator()(image[None]).sigma for image in batch])
    torch.testing.assert_close(together, alone, rtol=1e-3, atol=0)
    assert psnr(denoise(batch)[0], denoise(batch[0])) > 55
