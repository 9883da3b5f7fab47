import pytest
import torch

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, IterativeHOSVD, ops
from torch_hosvd.backends import TorchBackend, cpu
from torch_hosvd.backends.protocol import Crop, Filter
from torch_hosvd.gmm import PatchGMM, filtering
from torch_hosvd.stage import Nearest, Stage
from torch_hosvd.stage.adaptive import AdaptiveThreshold


@pytest.mark.parametrize(("soft", "expected"), [(False, [0, 4, -8]), (True, [0, 3, -7.5])])
def test_the_threshold_follows_the_true_group_size(soft, expected):
    core = torch.tensor([1.9, 4, -8, 0, 0]).view(1, 5, 1, 1, 1)
    shrunk, weight = AdaptiveThreshold(2, soft).shrink(core, None, torch.arange(5)[None] < 4)
    assert shrunk.flatten()[:3].tolist() == expected
    assert weight.item() == pytest.approx(1 / 3)


@pytest.mark.parametrize("soft", [False, True])
@pytest.mark.parametrize(("tolerance", "error"), [(cpu.eigen.TOLERANCE, 8e-3), (1e-7, 2e-3)])
def test_the_compiled_rule_is_its_twin(soft, tolerance, error, monkeypatch):
    monkeypatch.setattr(cpu.eigen, "TOLERANCE", tolerance)
    noisy, rule = add_noise(photo(3, 24)) * 10, AdaptiveThreshold(2, soft, (16, 6))
    groups = ops.match(noisy, range(0, 19, 3), range(0, 19, 3), 6, 16, 8)
    window, priors = rule.window(6, noisy), rule.priors(noisy)
    change, weight = Stage(6, 3, Nearest(16, 8), rule, pedestal=0.0).filter_groups(
        noisy, None, groups, None, TorchBackend(), window, priors, []
    )
    settings = Filter(rule.shrink, rule.twin(), window, priors, 0.0, None)
    fused_change, fused_weight = cpu.FusedBackend().filter(settings)(
        Crop(noisy, None, groups, None)
    )
    assert (fused_change / fused_weight - change / weight).abs().mean() < error


@pytest.mark.parametrize("channels", [1, 3])
def test_it_beats_hosvd2(channels):
    clean = photo(channels)
    noisy = add_noise(clean)
    assert psnr(IterativeHOSVD()(noisy, 0.1), clean) > psnr(HOSVD()(noisy, 0.1), clean)


@pytest.mark.parametrize("channels", [1, 3])
def test_the_prior_is_worth_more_than_nearest_neighbours(channels):
    clean = photo(channels, 96)
    with_prior, without = (IterativeHOSVD(g)(add_noise(clean), 0.1) for g in ("gmm", "nearest"))
    assert psnr(with_prior, clean) > psnr(without, clean) + 0.03


@pytest.mark.parametrize("grouping", ["gmm", "gkglm", "nearest"])
@pytest.mark.parametrize("threshold", ["hard", "soft"])
@pytest.mark.parametrize("settings", ["tuned", "paper"])
def test_every_variant_removes_noise(grouping, threshold, settings):
    clean = photo(size=40)
    denoiser = IterativeHOSVD(grouping, threshold=threshold, settings=settings)
    assert psnr(denoiser(add_noise(clean), 0.1), clean) > 24


@pytest.mark.parametrize("grouping", ["gmm", "gkglm"])
def test_tiles_leave_no_seams(grouping, monkeypatch):
    noisy, denoiser = add_noise(photo(size=80))[..., :24], IterativeHOSVD(grouping)
    whole = denoiser(noisy, 0.1)
    monkeypatch.setattr(cpu, "FUSED_GROUPS", 24)
    monkeypatch.setattr(filtering, "PATCHES", 50)
    assert (denoiser(noisy, 0.1) - whole).abs().mean() < 2e-4


def test_a_sigma_map_spares_the_clean_half():
    clean, sigma = photo(size=40), 0.1 * (torch.arange(40) < 20).view(1, 40)
    result = IterativeHOSVD()(add_noise(clean, sigma), sigma)
    assert torch.equal(result[..., 20:], clean[..., 20:])
    assert psnr(result[..., :20], clean[..., :20]) > 24


def test_an_own_prior_is_used_and_must_fit_the_patch_size(tmp_path):
    path, noisy = tmp_path / "prior", add_noise(photo(size=48), 0.03)
    PatchGMM.shipped(9).save(path)
    result = IterativeHOSVD(prior=path, patch_size=9)(noisy, 0.03)
    assert torch.equal(result, IterativeHOSVD(patch_size=9)(noisy, 0.03))
    assert not torch.equal(IterativeHOSVD(prior=path)(noisy, 0.03), IterativeHOSVD()(noisy, 0.03))
    with pytest.raises(ValueError, match="side 9, but patch_size=7"):
        IterativeHOSVD(prior=path, patch_size=7)
    with pytest.raises(ValueError, match="uses no prior"):
        IterativeHOSVD("nearest", prior=path)
