"""The noise of instruments that scan or reconstruct, with no settings. Gains are in dB over the input."""

import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import data, transform

from torch_hosvd import LearnedHOSVD, NoiseModel, denoise, estimate_noise, samples
from torch_hosvd.learned import splitting, steps
from torch_hosvd.noise.estimators.network import NetworkEstimator

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
PHOTO = samples.load("camera")[0, 30:286, 130:386].numpy() * 255


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def gain(noisy, clean, where=..., **options):
    noisy = np.float32(noisy)
    errors = [np.square(x - clean)[where].mean() for x in (noisy, denoise(noisy, **options))]
    return 10 * np.log10(errors[0] / errors[1])


def check(noisy, clean, floor, where=...):
    balanced = gain(noisy, clean, where)
    assert balanced > floor
    assert gain(noisy, clean, where, preset="fast") > balanced - 0.7


def smear(length, degrees):
    """A kernel of unit energy: a Gaussian of that length, and 0.4 pixels wide."""
    offsets = np.arange(-16, 17)
    turned = (offsets + 1j * offsets[:, None]) * np.exp(-1j * np.radians(degrees))
    kernel = np.exp(-0.5 * ((turned.real / length) ** 2 + (turned.imag / 0.4) ** 2))
    return kernel / np.sqrt(np.square(kernel).sum())


def filtered(rng, kernel, shape=PHOTO.shape):
    margin = np.array(kernel.shape) - 1
    return signal.fftconvolve(rng.normal(size=margin + shape), kernel, mode="valid")


@pytest.mark.parametrize(
    ("length", "degrees", "floor"), [(1.5, 0, 7.7), (1.5, 90, 7.5), (3, 35, 5.7)]
)
def test_streaks(rng, length, degrees, floor):
    check(
        PHOTO + 20 * filtered(rng, smear(length, degrees)) + rng.normal(0, 2, PHOTO.shape),
        PHOTO,
        floor,
    )


def test_quality_changes_smoothly_with_the_length_of_streaks():
    clean, lengths = PHOTO[:160, :160], np.geomspace(0.3, 1.2, 9)
    noises = (20 * filtered(np.random.default_rng(0), smear(n, 0), clean.shape) for n in lengths)
    gains = [gain(clean + noise, clean, preset="fast") for noise in noises]
    assert np.abs(np.diff(gains)).max() < 0.8


@pytest.mark.parametrize("correlation", [0.18, 0.4])
def test_a_slight_correlation_in_strong_noise(rng, correlation):
    clean = 100 + ndimage.gaussian_filter(PHOTO, 1.5) / 4
    lag = min(np.roots([correlation, -1, correlation]))  # of the filter [1, lag]
    noisy = clean + 50 * filtered(rng, np.array([[lag, 1]]))
    check(noisy, clean, max(gain(noisy, clean, sigma=sigma) for sigma in (60, 75, 95)) - 0.7)


@pytest.mark.parametrize(("beam", "floor"), [((1, 1), 12.0), ((1, 2.5), 8.5)])
def test_ultrasound_speckle(rng, beam, floor):
    echo = 20 * np.log10(ndimage.gaussian_filter(PHOTO, 1.5) / 255 + 0.08)
    power = sum(ndimage.gaussian_filter(rng.normal(size=PHOTO.shape), beam) ** 2 for _ in range(2))
    check(
        echo + 10 * np.log10(power / power.mean()), echo - 10 * np.euler_gamma / np.log(10), floor
    )


@pytest.mark.parametrize("photons", [1e5, 2e4])
def test_low_dose_ct(rng, photons, request):
    y, x = np.mgrid[-96:96, -96:96]
    body = np.hypot(x / 90, y / 48) < 1
    density = body * 1.0
    organs = {
        (-62, 0, 14): 1.9,
        (62, 0, 14): 1.9,
        (0, 22, 9): 1.7,
        (-20, -12, 10): 1.06,
        (18, -14, 7): 0.9,
    }
    for (across, down, radius), value in organs.items():
        density[np.hypot(x - across, y - down) < radius] = value
    angles = np.arange(240) * 0.75
    exact = 0.035 * transform.radon(ndimage.gaussian_filter(density, 0.6), angles)
    measured = -np.log(rng.poisson(photons * np.exp(-exact)).clip(1) / photons)
    noisy, clean = (
        transform.iradon(p, angles, filter_name="shepp-logan") for p in (measured, exact)
    )
    check(noisy, clean, 3.8, body)
    reason = "the level is read too low where the streaks are strongest, and the gain is 4 to 5 dB"
    request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    check(noisy, clean, 6.0, body)


@pytest.mark.parametrize(("drift", "floor"), [(9, 11.2), (21, 11.0)])
def test_walking_noise_in_stacked_sky_frames(rng, drift, floor):
    nebula, stars = ndimage.gaussian_filter(rng.normal(size=PHOTO.shape), 14), np.zeros(PHOTO.shape)
    stars[tuple(rng.integers(256, size=(2, 60)))] = 60 + 150 * rng.pareto(1.5, 60)
    clean = 100 + nebula * (4 / nebula.std()) + ndimage.gaussian_filter(stars, 1.3)
    check(
        clean + filtered(rng, np.eye(drift) / np.sqrt(drift)) + rng.normal(size=clean.shape),
        clean,
        floor,
    )


def test_a_stated_kernel_and_a_flat_region(rng):
    kernel = 20 * smear(3, 35) + np.pad([[2]], 16)
    clean = np.pad(PHOTO, ((0, 0), (0, 96)), constant_values=120)
    noisy = np.float32(clean + filtered(rng, kernel, clean.shape))
    models = NoiseModel.from_kernel(kernel), estimate_noise(noisy, region=np.s_[:, 256:])
    for model, floor in zip(models, (6.3, 5.9), strict=True):
        assert gain(noisy, clean, np.s_[:, :256], noise=model) > floor


def patterns(rng):
    rows, columns = np.indices(PHOTO.shape)
    return {
        "rows": rng.normal(0, 11, (256, 1)),
        "columns": rng.normal(0, 11, 256),
        "interference": 16 * np.sin(2 * np.pi * (0.1 * rows + 0.2 * columns)),
        "odd lines": 10 * (-1) ** rows,
    }


@pytest.mark.parametrize(
    ("name", "floor"),
    [("rows", 8.4), ("columns", 8.6), ("interference", 11.0), ("odd lines", 10.0)],
)
def test_stripes_go_on_request_and_are_pointed_out(rng, name, floor):
    noisy = np.float32(PHOTO + patterns(rng)[name] + rng.normal(0, 16, PHOTO.shape))
    assert gain(noisy, PHOTO, destripe=True) > floor
    with pytest.warns(UserWarning, match="destripe"):
        denoise(noisy, preset="fast")


@pytest.mark.parametrize("sigma", [2, 20])
def test_destripe_does_no_harm_without_stripes(rng, sigma):
    noisy = PHOTO + rng.normal(0, sigma, PHOTO.shape)
    assert (
        gain(noisy, PHOTO, preset="fast", destripe=True) > gain(noisy, PHOTO, preset="fast") - 0.05
    )


@pytest.mark.parametrize("name", ["brick", "grass", "lattice"])
def test_oriented_detail_is_kept(rng, name):
    if name == "lattice":
        phases = np.tensordot([[0.8, 0.6], [0.6, -0.8]], np.indices(PHOTO.shape), 1) * (
            2 * np.pi / 5.3
        )
        clean = 128 + 25 * np.cos(phases).sum(0)
    else:
        clean = np.float32(getattr(data, name)()[:256, :256])
    noisy = clean + rng.normal(0, 15, clean.shape)
    assert gain(noisy, clean) > gain(noisy, clean, sigma=15) - 0.5


def streaked(rng, *shape):
    clean = PHOTO[: shape[-2], : shape[-1]]
    noises = [20 * filtered(rng, smear(2, 0), clean.shape) for _ in range(int(np.prod(shape[:-2])))]
    return torch.from_numpy(np.float32(clean + np.reshape(noises, shape)))


def test_only_noise_with_a_direction_takes_further_runs(rng):
    white = torch.from_numpy(np.float32(PHOTO + rng.normal(0, 20, PHOTO.shape)))[None, None]
    maps = (NetworkEstimator()(x).map for x in (white, streaked(rng, 1, 1, 128, 128)))
    assert [len(splitting.runs(noise)) for noise in maps] == [1, splitting.RUNS]


def test_a_measured_spectrum_is_stored_and_described(rng):
    x = streaked(rng, 128, 128)
    model = NoiseModel.from_json(estimate_noise(x).to_json())
    assert model == estimate_noise(x)
    assert model.kind == "correlated"
    degrees = int(str(model).rpartition(" ")[2][:-1])
    assert min(degrees, 180 - degrees) < 5
    assert torch.equal(denoise(x, noise=model, preset="fast"), denoise(x, preset="fast"))


def test_an_image_is_not_swayed_by_its_batch(rng):
    batch = streaked(rng, 2, 1, 96, 96)
    batch[1, 0] = torch.from_numpy(PHOTO[:96, :96] + rng.normal(0, 20, (96, 96)))
    denoiser = LearnedHOSVD("fast")
    assert (denoiser(batch) - torch.stack([denoiser(x) for x in batch])).std() < 0.05


def test_parts_leave_no_seams(rng, monkeypatch):
    x = streaked(rng, 1, 64, 256).repeat(1, 1, 3)
    whole = denoise(x, preset="fast")
    monkeypatch.setattr(steps, "PART", 100)
    assert len(steps.parts(x[None])) > 1
    assert (denoise(x, preset="fast") - whole).std() < 0.3


def test_back_ends_agree_and_gradients_flow(rng):
    results = []
    for backend in ("fused", "eigh"):
        x = streaked(np.random.default_rng(0), 1, 64, 64).requires_grad_()
        denoiser = LearnedHOSVD("fast", backend).requires_grad_()
        result = denoiser(x)
        result.square().mean().backward()
        assert all(p.grad is not None and p.grad.isfinite().all() for p in denoiser.parameters())
        results.append((result.detach(), x.grad))
    for (a, b), tolerance in zip(zip(*results, strict=True), (0.01, 0.2), strict=True):
        assert (a - b).std() < tolerance * a.std()


@pytest.mark.parametrize(("axes", "channels"), list(itertools.product(["TCYX", "ZCYX"], [1, 3])))
def test_stacks_and_colour(rng, axes, channels):
    assert (
        gain(streaked(rng, 4, channels, 64, 64).numpy(), PHOTO[:64, :64], axes=axes, preset="fast")
        > 8
    )
