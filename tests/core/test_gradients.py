import pytest
import torch

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD, ops


def small_input(channels):
    x = add_noise(photo(channels, 12)).double().requires_grad_()
    return x, torch.tensor(0.1, dtype=torch.float64, requires_grad=True)


def make(kind, **settings):
    if kind == "learned":
        return LearnedHOSVD("balanced", **settings).double()
    return HOSVD(4, 6, 3, 2, color=kind, **settings)


@pytest.mark.parametrize(
    ("kind", "channels"), [("joint", 1), ("joint", 3), ("pca", 2), ("learned", 1), ("learned", 3)]
)
def test_gradcheck_through_the_factors(kind, channels):
    denoiser = make(kind, basis_gradient=True)
    assert torch.autograd.gradcheck(denoiser, small_input(channels), eps=1e-8, fast_mode=True)


@pytest.mark.parametrize("kind", ["joint", "learned"])
def test_default_gradient_is_that_of_fixed_matches_and_factors(kind, monkeypatch):
    denoiser, (x, sigma) = make(kind, backend="eigh"), small_input(3)
    tapes = {name: [] for name in ("match", "group_factors", "principal_basis")}

    def recording(function, tape):
        return lambda *a, **k: tape.append(function(*a, **k)) or tape[-1]

    for name, tape in tapes.items():
        monkeypatch.setattr(ops, name, recording(getattr(ops, name), tape))
    probe = torch.randn_like(x)
    gradients = torch.autograd.grad((denoiser(x, sigma) * probe).sum(), (x, sigma))

    @torch.no_grad()
    def replayed(x, sigma):
        for name, tape in tapes.items():
            monkeypatch.setattr(ops, name, lambda *a, replay=iter(tape), **k: next(replay))  # noqa: B008
        return (denoiser(x, sigma) * probe).sum()

    step, zero = 1e-8, torch.zeros_like(x)
    for dx, ds in (torch.randn_like(x), 0.0), (zero, 1.0):
        numeric = replayed(x + step * dx, sigma + step * ds) - replayed(
            x - step * dx, sigma - step * ds
        )
        torch.testing.assert_close(
            (gradients[0] * dx).sum() + gradients[1] * ds,
            numeric / (2 * step),
            rtol=1e-4,
            atol=1e-5,
        )


@pytest.mark.parametrize("kind", ["joint", "learned"])
@pytest.mark.parametrize("backend", ["svd", "eigh", "auto"])
@pytest.mark.parametrize("basis_gradient", [False, True])
def test_gradients_are_finite_on_flat_saturated_and_padded_groups(kind, backend, basis_gradient):
    x = add_noise(photo(3, 10)).clamp(max=0.5).repeat(3, 1, 1, 1)
    x[1], x[2, ..., 5:] = 0.3, 0.0
    sigma = torch.tensor([0.1, 0.1, 0.0], requires_grad=True)
    denoiser = make(kind, backend=backend, basis_gradient=basis_gradient).float().requires_grad_()
    denoiser(x.requires_grad_(), sigma).square().sum().backward()
    for tensor in (x, sigma, *denoiser.parameters()):
        assert tensor.grad.isfinite().all()


@pytest.mark.parametrize("kind", ["joint", "learned"])
def test_differentiating_a_gradient_includes_the_factors(kind):
    denoiser, (x, _) = make(kind, basis_gradient=True), small_input(1)
    direction, step = torch.randn_like(x), 1e-8
    actual = torch.autograd.functional.jvp(lambda x: denoiser(x, 0.1), x, direction)[1]
    expected = (denoiser(x + step * direction, 0.1) - denoiser(x - step * direction, 0.1)) / (
        2 * step
    )
    torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-3)


STALLS = pytest.mark.xfail(strict=True, reason="here the result hardly changes from 1.4 to 2 sigma")


@pytest.mark.parametrize("start", [0.05, 0.13, pytest.param(0.2, marks=STALLS)])
def test_sgd_finds_the_best_sigma(start):
    clean, denoiser = photo(1, 48), LearnedHOSVD()
    noisy = add_noise(clean)
    best = max(psnr(denoiser(noisy, s), clean) for s in torch.linspace(0.07, 0.14, 15))
    log_sigma = torch.nn.Parameter(torch.tensor(start).log())
    optimiser = torch.optim.SGD([log_sigma], lr=0.12)
    for _ in range(30):
        optimiser.zero_grad()
        (denoiser(noisy, log_sigma.exp()) - clean).square().mean().log().backward()
        torch.nn.utils.clip_grad_norm_([log_sigma], 1.0)
        optimiser.step()
    assert psnr(denoiser(noisy, log_sigma.detach().exp()), clean) > best - 0.1


def test_tuning_on_a_new_noise_helps_on_other_images():
    def striped(clean, seed):
        return add_noise(clean, 0.05, seed) + add_noise(
            torch.zeros_like(clean[..., :1]), 0.08, seed + 1
        )

    denoiser, other = LearnedHOSVD("fast"), photo(3, 96)[:, 1:2]
    before = psnr(denoiser(striped(other, 999), 0.1), other)
    crops = ops.patch_view(photo(1, 256), 32, 16).flatten(0, 2)
    optimiser = torch.optim.Adam(denoiser.requires_grad_().parameters(), lr=2e-3)
    for step in range(200):
        clean = crops[torch.randint(len(crops), (1,))]
        optimiser.zero_grad()
        (denoiser(striped(clean, 2 * step), 0.1) - clean).square().mean().log().backward()
        optimiser.step()
    assert psnr(denoiser.requires_grad_(False)(striped(other, 999), 0.1), other) > before + 1


def test_the_backward_pass_keeps_no_stacks():
    x, sizes = add_noise(photo(3, 64)).requires_grad_(), []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda t: sizes.append(t.numel()) or t, lambda t: t
    ):
        LearnedHOSVD()(x, 0.1)
    assert max(sizes) <= 2 * x.numel()
