"""The papers' other methods, against their formulas written as plain loops."""

import itertools
import math

import pytest
import scipy.fft
import scipy.stats
import torch
from torch.nn import functional as F

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import (
    DA3D,
    DCT3D,
    HOSVD,
    LPGPCA,
    NLSVD,
    GlobalPCA,
    HierarchicalPCA,
    LocalPCA,
    NLMeans,
    OptimalSpatialAdaptation,
    PatchSVD,
    SOSBoosting,
    SteeringKernelRegression,
    tiling,
)
from torch_hosvd.papers import steering_kernel
from torch_hosvd.papers.dct3d import dct_factors
from torch_hosvd.papers.nlsvd import ks_p_value

PCAS = [GlobalPCA, HierarchicalPCA, LocalPCA]


@pytest.fixture
def y():
    """A 12×12 image with unit noise and a least value of 0, as a method sees it."""
    x = add_noise(photo(size=48)[..., 36:, 24:36].double() * 10, 1.0)[0, 0]
    return x - x.amin()


def by_patches(y, p, estimate):
    """Average ``estimate(patch, all patches)`` over the patches at stride 1."""
    patches = F.unfold(y[None], p).mT.view(-1, p, p)
    estimates = torch.stack([estimate(patch, patches) for patch in patches]).flatten(1).mT
    return (F.fold(estimates, y.shape, p) / F.fold(torch.ones_like(estimates), y.shape, p))[0]


def assert_matches(denoiser, y, expected, margin=0):
    error = (denoiser(y[None], 1.0)[0] - expected).abs()
    assert error[margin : len(y) - margin, margin : len(y) - margin].max() < 5e-3


@pytest.mark.parametrize("rule", ["rank", "threshold", "residual"])
def test_patch_svd(y, rule):
    def estimate(patch, _):
        u, s, vh = torch.linalg.svd(patch)
        rank = {
            "rank": 2,
            "threshold": int((s > math.sqrt(2 * math.log(16))).sum()),
            "residual": min(range(5), key=lambda k: abs(s[k:].square().sum() - 16)),
        }[rule]
        return u[:, :rank] * s[:rank] @ vh[:rank]

    assert_matches(PatchSVD(rule, 2, patch_size=4, stride=1), y, by_patches(y, 4, estimate))


@pytest.mark.parametrize("weights", ["ks", "equal"])
def test_nlsvd(y, weights):
    def estimate(patch, patches):
        near = patches[(patches - patch).square().sum((1, 2)) < 3 * 16]
        p_values = ks_p_value((near - patch).flatten(1) / math.sqrt(2))
        w = (p_values if weights == "ks" else torch.ones_like(p_values)).view(-1, 1, 1)
        u, v = (torch.linalg.eigh((w * m @ m.mT).sum(0))[1] for m in (near, near.mT))
        return u @ F.hardshrink(u.mT @ patch @ v, math.sqrt(2 * math.log(16))) @ v.mT

    assert_matches(NLSVD(4, 81, stride=1, weights=weights), y, by_patches(y, 4, estimate))


def test_the_p_values_are_those_of_scipy():
    samples = torch.randn(40, 64) * torch.linspace(0.3, 2, 40).unsqueeze(1)
    expected = scipy.stats.kstest(samples.numpy(), "norm", axis=1).pvalue
    assert abs(ks_p_value(samples).numpy() - expected).max() < 0.02


def test_the_dct_along_a_stack_spans_its_real_members_alone():
    members = dct_factors(torch.zeros(1, 7, 1, 4, 4), (torch.arange(7) < 5)[None])[0][0]
    expected = torch.tensor(scipy.fft.dct(torch.eye(5).numpy(), norm="ortho"))
    torch.testing.assert_close(members, F.pad(expected, (0, 2, 0, 2)))


def test_lpg_pca(y):
    def step(image, sigma):
        def estimate(patch, patches):
            order = (patches - patch).square().sum((1, 2)).argsort()
            group = patches[order[:60]].flatten(1)
            e, u = torch.linalg.eigh(group.mT.cov(correction=0))
            gains = (e - sigma**2).clamp_min(0) / e
            return (group.mean(0) + (patch.flatten() - group.mean(0)) @ u * gains @ u.mT).view(3, 3)

        return by_patches(image, 3, estimate)

    first = step(y, 1.0)
    assert_matches(LPGPCA(3, 60, stride=1, refine=False), y, first)
    second = step(first, 0.36 * (1 - (y - first).square().mean()).abs().sqrt())
    assert_matches(LPGPCA(3, 60, stride=1), y, second)


@pytest.mark.parametrize("method", PCAS)
@pytest.mark.parametrize(
    ("settings", "shrink"),
    [
        ({"threshold": 2.0}, lambda c, e: F.hardshrink(c, 2.0)),
        ({"shrinkage": "soft", "threshold": 1.0}, lambda c, e: F.softshrink(c, 1.0)),
        ({"shrinkage": "keep-or-kill", "threshold": 1.1}, lambda c, e: c * (e > 1.21)),
        ({"shrinkage": "keep-or-kill", "components": 2}, lambda c, e: c * (e >= e[-2])),
        ({"shrinkage": "wiener"}, lambda c, e: c * (e - 1).clamp_min(0) / e),
    ],
)
def test_patch_pca_of_one_window(y, method, settings, shrink):
    def estimate(patch, patches):
        mean = patches.mean(0).flatten()
        e, u = torch.linalg.eigh(patches.flatten(1).mT.cov(correction=0))
        return (mean + shrink((patch.flatten() - mean) @ u, e) @ u.mT).view(3, 3)

    assert_matches(method(3, **settings), y, by_patches(y, 3, estimate))


def test_each_level_of_the_quadtree_fixes_one_axis():
    patches = torch.randn(1, 4, 3, 9, 50, dtype=torch.float64) * torch.rand(1, 4, 3, 9, 1)
    mean = patches.mean(-1, keepdim=True)
    covariance = (patches - mean) @ (patches - mean).mT / 50
    axes = HierarchicalPCA(3)._pooled(mean, covariance).axes[0]
    torch.testing.assert_close(axes.mT @ axes, torch.eye(9).double().expand_as(axes))

    def leading(some):
        return torch.linalg.eigh(some.movedim(-2, 0).flatten(1).cov())[1][:, -1]

    root = leading(patches)
    node = leading((torch.eye(9) - root.outer(root)) @ patches[:, 2:, :2])
    assert ((axes[..., 0] @ root).abs() > 1 - 1e-9).all()
    assert ((axes[2:, :2, :, 1] @ node).abs() > 1 - 1e-9).all()
    assert ((axes[:2, :, :, 1] @ node).abs() < 0.999).all()


def test_patchwise_nl_means(y):
    total = torch.zeros_like(y)
    for i, j in itertools.product(range(2, 8), repeat=2):
        near = F.unfold(y[None, i - 2 : i + 5, j - 2 : j + 5], 3)
        weights = torch.exp(-((near - near[:, 12:13]).square().mean(0) - 2).clamp_min(0) / 0.64)
        weights[12] = 0
        weights[12] = weights.max()
        total[i : i + 3, j : j + 3] += (near @ weights / weights.sum()).view(3, 3) / 9
    assert_matches(NLMeans(3, 2, 0.8), y, total, margin=4)


@pytest.mark.parametrize("patchwise", [False, True])
def test_nl_means_keeps_a_pixel_that_resembles_no_other(patchwise):
    x = torch.zeros(1, 15, 15)
    x[0, 7, 7] = 1000
    torch.testing.assert_close(NLMeans(patchwise=patchwise)(x, 1.0), x, atol=1e-3, rtol=0)


def test_a_kernel_fit_recovers_a_quadratic_and_its_slopes():
    i, j = torch.meshgrid(*[torch.arange(9.0)] * 2, indexing="ij")
    surface = 3 * i - 2 * j + 0.5 * i * j + 0.25 * j * j
    fit = steering_kernel._fit(surface[None, None], torch.rand(1, 1, 5, 5, 5, 5))
    expected = torch.stack([surface, 3 + 0.5 * j, -2 + 0.5 * i + 0.5 * j])
    torch.testing.assert_close(torch.cat(fit, dim=1)[0], expected[:, 2:-2, 2:-2])


@pytest.mark.parametrize("method", [SteeringKernelRegression, OptimalSpatialAdaptation])
@pytest.mark.parametrize("height", [10, 1e4])
def test_kernel_methods_smooth_beside_a_slanted_edge_without_blurring_it(method, height):
    clean = torch.ones(1, 40, 40).triu() * height
    assert (method()(add_noise(clean, 1.0), 1.0) - clean).square().mean() < 0.5


@pytest.mark.parametrize(
    "denoiser",
    [
        PatchSVD(),
        NLSVD(4, 16, 5),
        LPGPCA(3, 30, 5),
        GlobalPCA(3),
        HierarchicalPCA(3, leaf_size=8),
        LocalPCA(3, window_size=9),
        NLMeans(3, 3),
        SteeringKernelRegression(2),
        OptimalSpatialAdaptation(5, 3),
    ],
    ids=lambda denoiser: type(denoiser).__name__,
)
def test_tiles_leave_no_seams(denoiser, monkeypatch):
    noisy = add_noise(torch.cat([photo(3, 56)[..., :50], photo(3, 56)[..., 6:]]))
    whole = denoiser(noisy, 0.1)
    monkeypatch.setattr(tiling, "CPU_BUDGET", 24 * (40_000 if type(denoiser) in PCAS else 150_000))
    assert (denoiser(noisy, 0.1) - whole).abs().mean() < 1e-4


def test_sos_boosting_follows_its_recurrence(y):
    def blur(x, sigma):
        return (x + x.roll(1, -1)) / 2

    first = blur(y, 1)
    assert_matches(SOSBoosting(blur, rounds=1), y, first)
    assert_matches(SOSBoosting(blur, 2, 0.7), y, blur(y + 0.7 * first, 1) - 0.7 * first)


def test_da3d_improves_a_smooth_image_under_strong_noise():
    clean = (torch.linspace(0, 1, 72).expand(1, 72, 72) + torch.ones(72, 72).triu()).clone()
    noisy = add_noise(clean, 0.2)
    assert psnr(DA3D(HOSVD())(noisy, 0.2), clean) > psnr(HOSVD()(noisy, 0.2), clean) + 1


def test_da3d_keeps_the_guide_where_no_pixels_are_alike():
    x = torch.rand(3, 12, 12, dtype=torch.float64) * 1000
    torch.testing.assert_close(DA3D(lambda x, sigma: x + 1, radius=7)(x, 1.0), x + 1)


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        (PatchSVD, "rule", "soft"),
        (PatchSVD, "rank", 9),
        (PatchSVD, "threshold", -1),
        (NLSVD, "stride", 9),
        (NLSVD, "weights", "none"),
        (DCT3D, "group_size", 0),
        (DCT3D, "threshold_scale", math.nan),
        (LPGPCA, "patch_size", 7.5),
        (LPGPCA, "refine", "no"),
        (GlobalPCA, "shrinkage", "firm"),
        (GlobalPCA, "components", 5),
        (HierarchicalPCA, "leaf_size", 1),
        (LocalPCA, "window_size", 0),
        (NLMeans, "patch_size", 4),
        (NLMeans, "bandwidth", 0),
        (SteeringKernelRegression, "rounds", 0),
        (OptimalSpatialAdaptation, "rounds", 12),
        (DA3D, "coverage", math.inf),
        (SOSBoosting, "emphasis", -0.1),
    ],
)
def test_a_bad_setting_is_named_when_the_module_is_made(method, name, value):
    wrapped = [HOSVD()] if method in (DA3D, SOSBoosting) else []
    with pytest.raises(ValueError, match=f"{name}={value!r}"):
        method(*wrapped, **{name: value})
