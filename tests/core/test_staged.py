"""What HOSVD and LearnedHOSVD promise beyond the contract of every denoiser."""

import numpy as np
import pytest
import torch
from PIL import Image
from torch._subclasses import FakeTensorMode
from torchvision.transforms.v2.functional import pil_to_tensor

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD, samples


@pytest.fixture(params=[HOSVD, LearnedHOSVD])
def method(request):
    return request.param


@pytest.mark.parametrize("channels", [1, 3])
def test_back_ends_agree(method, channels, device):
    clean = photo(channels, 72 if channels == 1 else 48)
    noisy = add_noise(clean)
    scores = [psnr(method(backend=b)(noisy.to(device), 0.1).cpu(), clean) for b in ("svd", "eigh")]
    scores.append(psnr(method(backend="fused")(noisy, 0.1), clean))
    scores.append(psnr(method()(noisy.requires_grad_(), 0.1), clean))
    assert max(scores) - min(scores) < 0.02


@pytest.mark.parametrize("channels", [1, 3, 5])
def test_results_are_bit_identical_for_any_thread_count(method, channels):
    noisy = add_noise(torch.cat([photo(3, 187), photo(2, 187) ** 2], dim=1)[:, :channels])
    results = []
    for threads in (1, 2, 3, 2):
        torch.set_num_threads(threads)
        results.append(method()(noisy))
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.parametrize("channels", [2, 3, 4, 31])
def test_correlated_channels_do_better_together(method, channels):
    clean = torch.einsum("dc,bchw->bdhw", torch.rand(channels, 3).softmax(1), photo(3, 48))
    noisy = add_noise(clean)
    apart = method()(noisy.transpose(0, 1), 0.1).transpose(0, 1)
    assert psnr(method()(noisy, 0.1), clean) > psnr(apart, clean) + 0.7


def test_unrelated_channels_are_still_denoised(method):
    clean = torch.cat([photo(1, 64).rot90(k, (2, 3)) for k in range(4)], dim=1)
    assert psnr(method()(add_noise(clean), 0.1), clean) > 25.5


@pytest.mark.parametrize("value", [0.0, 0.8])
def test_a_constant_channel_stays_so_and_harms_no_other(method, value):
    clean = photo(2, 96)
    noisy = add_noise(clean)
    result = method()(torch.cat([torch.full_like(noisy[:, :1], value), noisy], dim=1), 0.1)
    assert psnr(result[:, 1:], clean) > psnr(method()(noisy, 0.1), clean) - 0.15
    assert (result[:, 0] - value).abs().max() < 1e-4


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_constant_areas_stay_constant(method, value):
    noisy = add_noise(photo(3, 128)).clamp(0, 1)
    noisy[..., :96] = value
    assert (method()(noisy, 0.1)[..., :48] - value).abs().max() < 1e-4


@pytest.mark.parametrize("backend", ["svd", "eigh", "fused"])
def test_a_heavily_compressed_jpeg_stays_finite(method, backend, tmp_path):

    with Image.open(samples.FOLDER / "astronaut.png") as image:
        image.crop((330, 0, 378, 48)).save(tmp_path / "a.jpg", quality=4)
    with Image.open(tmp_path / "a.jpg") as image:
        x = pil_to_tensor(image).float()
    assert (method(backend=backend)(x, 5) - x).abs().max() < 40


def test_the_border_is_as_clean_as_the_middle(method):
    clean = torch.linspace(0, 1, 93).expand(4, 1, 77, 93)
    error = method()(add_noise(clean), 0.1) - clean
    for edge in (error[..., :2, :], error[..., -2:, :], error[..., :2], error[..., -2:]):
        assert edge.square().mean().sqrt() < 0.025


def test_faint_noise_on_a_huge_range_is_removed(method):
    clean = torch.zeros(1, 1, 64, 96)
    clean[..., 48:] = 60000
    assert (method()(add_noise(clean, 3.0), 3.0) - clean).std() < 1.0


@pytest.mark.parametrize("backend", ["eigh", "fused"])
def test_sigma_may_differ_by_pixel_and_by_channel(method, backend):
    clean, denoiser = photo(3, 48), method(backend=backend)
    for sigma in (
        torch.linspace(0.02, 0.25, 48).expand(48, 48),
        torch.tensor([0.02, 0.1, 0.25]).view(3, 1, 1),
    ):
        noisy = add_noise(clean, sigma)
        assert psnr(denoiser(noisy, sigma), clean) > psnr(denoiser(noisy, sigma.mean()), clean) + 1
    uniform = denoiser(noisy, torch.full_like(noisy, 0.1))
    assert (uniform - denoiser(noisy, 0.1)).abs().mean() < 1e-4


def test_pixels_and_channels_without_noise_are_unchanged(method):
    noisy, sigma = add_noise(photo(3, 32)), torch.full((3, 32, 32), 0.1)
    sigma[0], sigma[:, :12] = 0, 0
    changed = method()(noisy, sigma)[0] != noisy[0]
    assert not changed[sigma == 0].any()
    assert changed[sigma > 0].float().mean() > 0.99


def test_many_tiles_run_on_fake_cuda(method):
    with FakeTensorMode(allow_non_fake_inputs=True):
        x = torch.empty(1, 3, 330, 330, device="cuda")
        assert method(backend="svd")(x, torch.empty_like(x)).device.type == "cuda"


def test_the_fused_back_end_refuses_what_it_cannot_do(method):
    with FakeTensorMode(allow_non_fake_inputs=True), pytest.raises(ValueError, match="on cuda"):
        method(backend="fused")(torch.empty(1, 9, 9, device="cuda"), 0.1)


def test_real_jpegs_stay_finite_in_float32_eigh(data):

    for path in sorted((data / "camera" / "noisy").iterdir())[::5]:
        x = torch.from_numpy(np.array(Image.open(path))[:40, :40]).permute(2, 0, 1).float()
        assert HOSVD(backend="eigh")(x, 10).isfinite().all()
