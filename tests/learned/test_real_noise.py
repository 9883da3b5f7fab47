import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageFont

from tests.helpers import photo, psnr
from torch_hosvd import (
    HOSVD,
    Anscombe,
    LearnedHOSVD,
    Whitened,
    denoise,
    estimate_noise,
    estimate_sigma,
    samples,
)
from torch_hosvd.learned import steps
from torch_hosvd.legacy.training import synthesis
from torch_hosvd.noise import simulation
from torch_hosvd.noise.anscombe import anscombe, inverse_anscombe


@pytest.mark.parametrize("count", [0.2, 1, 5, 20])
@pytest.mark.parametrize("read", [0, 1, 3])
def test_the_inverse_of_the_mean_transform_is_the_count(count, read):
    noisy = simulation.poisson_gaussian(torch.full((400_000,), count).double(), 1, read)
    assert inverse_anscombe(anscombe(noisy + read**2).mean()) - read**2 == pytest.approx(
        count, abs=0.05
    )


@pytest.mark.parametrize("inner", [LearnedHOSVD("fast"), HOSVD()], ids=["learned", "paper"])
def test_anscombe_beats_one_sigma_and_needs_no_parameters(inner):
    clean = photo(1, 256)
    noisy = simulation.poisson_gaussian(clean, 0.05, 0.01) + 3
    known = Anscombe(inner, gain=0.05, offset=3)(noisy, 0.01) - 3
    assert psnr(known, clean) > psnr(inner(noisy, estimate_sigma(noisy)) - 3, clean) + 1
    assert known.mean().item() == pytest.approx(clean.mean().item(), rel=0.01)
    assert psnr(Anscombe(inner)(noisy) - 3, clean) > psnr(known, clean) - 0.3


def test_whitening_beats_one_sigma_and_needs_no_parameters():
    clean, inner = photo(1, 256), LearnedHOSVD("fast")
    noisy, taps = simulation.correlated(clean, 0.06, 0.15), torch.tensor([0.15, 0.7, 0.15])
    known = psnr(Whitened(inner, torch.outer(taps, taps))(noisy, 0.06), clean)
    assert known > psnr(inner(noisy, 0.06), clean) + 1
    assert psnr(Whitened(inner)(noisy), clean) > known - 0.5
    assert psnr(denoise(noisy, preset="fast"), clean) > known - 0.5


def test_whitening_decorrelates_channels():
    clean, inner = photo(3, 96), LearnedHOSVD("fast")
    noisy = clean + 0.03 * torch.randn_like(clean) + 0.1 * torch.randn_like(clean[:, :1])
    covariance = 0.03**2 * torch.eye(3) + 0.1**2
    result = Whitened(inner, covariance=covariance)(noisy, covariance[0, 0].sqrt())
    assert psnr(result, clean) > psnr(inner(noisy, 0.104), clean) + 2


@pytest.mark.parametrize("wrapper", [Anscombe, Whitened])
def test_wrappers_refuse_a_class(wrapper):
    with pytest.raises(TypeError, match=r"such as LearnedHOSVD\(\)"):
        wrapper(HOSVD)


@pytest.mark.parametrize("channels", [1, 3])
def test_a_simulated_cameras_noise_is_removed(channels):
    noisy, clean = synthesis.camera(photo(channels, 200)[0], 0.04, seed=1)
    assert psnr(denoise(noisy), clean) > max(
        psnr(noisy, clean) + 3, psnr(LearnedHOSVD()(noisy, estimate_sigma(noisy)), clean) + 2
    )


def test_real_noise_is_removed(data):
    scores = []
    for path in sorted((data / "camera" / "noisy").iterdir()):
        noisy, clean = (
            torch.from_numpy(np.array(Image.open(p)))
            for p in (path, path.parents[1] / "clean" / path.name)
        )
        scores.append(psnr(denoise(noisy, channel_axis=-1), clean, 255))
    assert np.mean(scores) > 38.3


def test_a_phones_noise_is_found_beside_clipped_highlights(data):
    gains = []
    for path in sorted((data / "pairs/fit/phone/noisy").iterdir())[3::12]:
        noisy, clean = (
            (1.8 * torch.from_numpy(np.array(Image.open(p)))).clamp_max(255).permute(2, 0, 1)
            for p in (path, path.parents[1] / "clean" / path.name)
        )
        gains.append(psnr(denoise(noisy, preset="fast"), clean, 255) - psnr(noisy, clean, 255))
    assert min(gains) > 3


def test_a_clean_photograph_stays_clean():
    clean = samples.load("chelsea")
    assert psnr(denoise(clean), clean) > 40


def test_coarse_colour_noise_beside_white_grain_is_removed():
    clean = photo(3, 192)[0]
    colour = simulation.correlated(0 * clean, 0.05)
    noisy = clean + 0.05 * torch.randn(192, 192) + synthesis.blur(colour - colour.mean(0), 0.5)
    assert psnr(denoise(noisy), clean) > psnr(denoise(noisy, 0.05), clean) + 1


def page(size):
    image = Image.new("L", (256, 200), 220)
    for top in range(0, 200, int(1.3 * size)):
        line = "Sphinx of black quartz, judge my vow 0123456789 times. "[top % 7 :] * 2
        ImageDraw.Draw(image).text((-(top % 17), top), line, 30, ImageFont.load_default(size))
    return torch.from_numpy(np.array(image))[None] / 255


@pytest.mark.parametrize("size", [11, 14, 30])
def test_clean_text_is_left_alone(size):
    for clean in (page(size), 1 - page(size)):
        assert torch.equal(denoise(clean), clean)


@pytest.mark.parametrize("size", [11, 14, 30])
@pytest.mark.parametrize("sigma", [0.01, 0.04])
def test_small_print_is_not_taken_for_noise(size, sigma, request):
    noisy = simulation.white(page(size), sigma)
    assert psnr(denoise(noisy), page(size)) > psnr(noisy, page(size)) + 3.5
    assert psnr(denoise(noisy), page(size)) > psnr(denoise(noisy, sigma), page(size)) - 0.6
    if (size, sigma) == (11, 0.04):
        reason = "small print ends about 0.5 dB below what its true sigma gives"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert psnr(denoise(noisy), page(size)) > psnr(denoise(noisy, sigma), page(size)) - 0.3


def test_sparse_photons_are_not_taken_for_a_drawing():
    clean = photo(1, 200)[0]
    noisy = simulation.poisson_gaussian(clean, 5.0)
    assert psnr(denoise(noisy), clean) > psnr(noisy, clean) + 10


def test_a_model_serves_many_frames_and_strength_scales_it():
    noisy, _ = synthesis.camera(photo(3, 128)[0], 0.03, seed=1)
    model = estimate_noise(noisy)
    assert torch.equal(denoise(noisy, noise=model), denoise(noisy))
    moved = [(denoise(noisy, noise=model, strength=s) - noisy).std() for s in (0, 0.5, 1, 2)]
    assert 0 == moved[0] < moved[1] < moved[2] < moved[3]
    with pytest.raises(ValueError, match="3 channels, but the image has 1"):
        denoise(noisy[:1], noise=model)
    with pytest.raises(ValueError, match="Both sigma and noise"):
        denoise(noisy, 0.1, noise=model)


@pytest.mark.parametrize("kind", ["poisson", "correlated", "camera"])
def test_blind_results_are_bit_identical_and_seamless(kind, monkeypatch):
    clean = photo(3, 260)[0]
    noisy = {
        "poisson": simulation.poisson_gaussian(clean, 0.02),
        "correlated": simulation.correlated(clean, 0.06),
        "camera": synthesis.camera(clean, 0.03, seed=1)[0],
    }[kind]
    assert estimate_noise(noisy).kind == kind
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append(denoise(noisy, preset="fast"))
    assert torch.equal(*results)
    monkeypatch.setattr(steps, "PART", 140)
    assert psnr(denoise(noisy, preset="fast"), results[0]) > 48


@pytest.mark.parametrize("channels", [1, 2, 3, 5])
@pytest.mark.parametrize("picture", ["ramp", "checks", "sparse", "dead channel", "stripes"])
def test_odd_pictures_come_back_finite(channels, picture):
    index = torch.arange(100.0)
    x = {
        "ramp": index / 100,
        "checks": (index // 7 + index[:, None] // 7) % 2,
        "sparse": torch.poisson(torch.full((100, 100), 0.03)),
        "dead channel": simulation.correlated(photo(1, 100)[0, 0], 0.05),
        "stripes": torch.randn(100),
    }[picture].expand(100, 100)
    x = torch.stack([x.roll(3 * c, 1) * (c != 1) for c in range(channels)])
    result = denoise(x, preset="fast")
    assert (result - x).abs().max() <= x.max() - x.min()
    if picture in ("ramp", "checks"):
        assert psnr(result, x) > 40


def test_colour_blotches_wider_than_a_patch_are_weakened():
    noisy, clean = synthesis.camera(torch.full((3, 192, 192), 0.5), 0.02, seed=1)
    blotches = synthesis.blur(torch.randn(1, 192, 192), 5)
    noisy = noisy + torch.tensor([1, 0, -1]).view(3, 1, 1) * blotches * 0.004 / blotches.std()
    left = synthesis.blur(denoise(noisy, preset="fast") - clean, 3)
    assert left.std() < 0.8 * synthesis.blur(noisy - clean, 3).std()
