"""The shipped weights' PSNR on the bundled photographs. Raise these figures when they get better."""

import functools

import pytest

from tests.helpers import psnr
from torch_hosvd import denoise, samples
from torch_hosvd.legacy.training import synthesis
from torch_hosvd.names import PRESETS
from torch_hosvd.noise import simulation

# In dB, as measured. A test allows what other CPUs' rounding, and other JPEG encoders, may cost.
KNOWN = {
    "camera": (30.02, 30.18, 30.27),
    "astronaut": (32.95, 33.26, 33.39),
    "chelsea": (32.66, 32.87, 32.93),
}
BLIND = {
    "camera": {"white": 33.99, "poisson": 32.00, "correlated": 31.07, "camera": 33.69},
    "chelsea": {"white": 34.04, "poisson": 32.21, "correlated": 31.64, "camera": 31.75},
}
# What the shipped weights reach where they miss those figures. Remove each entry that they catch up on.
SHORT = {
    ("camera", "poisson"): 31.90,
    ("chelsea", "poisson"): 32.02,
    ("chelsea", "correlated"): 31.41,
}


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("name", KNOWN)
def test_white_noise_of_a_known_sigma(name, preset):
    clean, sigma = samples.load(name), 25 / 255
    result = denoise(simulation.white(clean, sigma), sigma, preset=preset)
    assert psnr(result, clean) > KNOWN[name][PRESETS.index(preset)] - 0.02


@functools.cache
def blind(name, kind):
    clean = samples.load(name)[:, 40:296, 130:386]
    noisy, clean = {
        "white": (simulation.white(clean, 0.06), clean),
        "poisson": (simulation.poisson_gaussian(clean, 0.02), clean),
        "correlated": (simulation.correlated(clean, 0.06), clean),
        "camera": synthesis.camera(clean, 0.03, seed=1),
    }[kind]
    return psnr(denoise(noisy), clean)


@pytest.mark.parametrize("kind", ["white", "poisson", "correlated", "camera"])
@pytest.mark.parametrize("name", BLIND)
def test_unknown_noise(name, kind, request):
    if (name, kind) in SHORT:
        clearly = SHORT[name, kind] < BLIND[name][kind] - 0.08  # by more than CPUs differ
        reason = "the one network for all noise is behind 0.1.0's method for this kind"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=clearly))
    assert blind(name, kind) > BLIND[name][kind] - 0.05


@pytest.mark.parametrize(("name", "kind"), SHORT)
def test_unknown_noise_falls_no_further_short(name, kind):
    assert blind(name, kind) > SHORT[name, kind] - 0.05
