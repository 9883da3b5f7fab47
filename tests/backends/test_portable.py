"""The portable back end in eager mode: its parts against their definitions, and ``torch.func``."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD, backends, ops
from torch_hosvd.backends.portable import PortableBackend
from torch_hosvd.names import PRESETS
from torch_hosvd.tiling import SymbolicTile, Tile


def make(name, backend="portable", **settings):
    if name in PRESETS:
        return LearnedHOSVD(name, backend, **settings)
    return HOSVD(4, 6, 3, 3, color=name, backend=backend, **settings)


@given(st.integers(2, 40), st.integers(1, 60), st.sampled_from([0.0, 1.0, 32.0]), st.booleans())
def test_jacobi_gives_sorted_orthonormal_factors(size, columns, mean, padded):
    generator = torch.Generator().manual_seed(size)
    mask = torch.arange(size) <= torch.randint(size, (6, 1), generator=generator) + size * (
        not padded
    )
    x = (mean + torch.randn(6, size, columns, generator=generator)) * mask.unsqueeze(2)
    x[0], x[1] = 0, mask[1].unsqueeze(1)  # empty and flat
    factor = ops.jacobi_factor(x, mask if padded else None)
    torch.testing.assert_close(
        factor.mT @ factor, torch.eye(size).expand_as(factor), atol=5e-3, rtol=0
    )
    assert not (factor * (mask.unsqueeze(1) != mask.unsqueeze(2))).any()
    values = torch.linalg.svdvals(x)
    norms = (factor.mT @ x).norm(dim=2)[:, : values.shape[1]]
    torch.testing.assert_close(norms, values, rtol=0.02, atol=0.1 + 1e-4 * float(values.max()))


@given(
    *[st.integers(4, 14)] * 2,
    st.integers(1, 4),
    st.integers(0, 5),
    st.integers(1, 12),
    st.booleans(),
)
def test_matches_are_those_of_plain_torch(height, width, p, radius, size, limited):
    guide = 100 + torch.randn(2, 2, height, width, generator=torch.Generator().manual_seed(0))
    tile = Tile.of_patches(guide, p, p, radius)
    limit = torch.full((2, tile.groups // 2), 3.0 * p * p) if limited else None
    actual, expected = (
        backend.match(guide, tile, size, radius, limit)
        for backend in (PortableBackend(), backends.Backend())
    )
    torch.testing.assert_close(actual, expected)


@given(st.integers(9, 40), st.integers(1, 8), st.integers(0, 7))
def test_a_symbolic_grid_is_the_usual_one(length, stride, shift):
    arguments = torch.empty(1, 1, length, 9), 8, stride, 0, shift % stride
    assert SymbolicTile.of_patches(*arguments).rows.tolist() == Tile.of_patches(*arguments).rows


@pytest.mark.parametrize("name", [*PRESETS, "HOSVD"])
@pytest.mark.parametrize(("channels", "sigma"), [(1, 0.02), (3, 0.1)])
def test_it_is_as_good_as_the_default(name, channels, sigma):
    clean = photo(channels, 35)
    results = (
        (make(name, backend) if name in PRESETS else HOSVD(backend=backend))(
            add_noise(clean, sigma), sigma
        )
        for backend in ("portable", "auto")
    )
    assert psnr(next(results), clean) == pytest.approx(psnr(next(results), clean), abs=0.05)


@pytest.mark.parametrize("name", ["fast", "pca"])
def test_it_calls_no_solver(name):
    calls = set()

    class Recorded(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            calls.add(function.overloadpacket.__name__)
            return function(*args, **(kwargs or {}))

    with Recorded():
        make(name)(add_noise(photo(3, 8)), 0.1)
    assert {call for call in calls if "linalg" in call} == {"linalg_vector_norm"}


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("name", ["balanced", "pca"])
@pytest.mark.parametrize("basis_gradient", [False, True])
def test_torch_func_agrees_with_backward(name, basis_gradient):
    denoiser = make(name, basis_gradient=basis_gradient).double()
    x = add_noise(photo(2, 12)).double().requires_grad_()
    sigma = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    cotangent, tangent = torch.randn(2, *x.shape, dtype=torch.float64)
    expected = torch.autograd.grad(denoiser(x, sigma), (x, sigma), cotangent)
    torch.testing.assert_close(torch.func.vjp(denoiser, x, sigma)[1](cotangent), expected)

    _, derivative = torch.func.jvp(denoiser, (x, sigma), (tangent, torch.ones_like(sigma)))
    torch.testing.assert_close(
        (derivative * cotangent).sum(), (expected[0] * tangent).sum() + expected[1]
    )

    gradient = torch.func.grad(lambda x: (denoiser(x, sigma) * cotangent).sum())
    gradients = torch.func.vmap(gradient)(torch.stack([x, x.flip(3)]))
    torch.testing.assert_close(gradients[0], expected[0], rtol=1e-5, atol=1e-5)


def test_forward_mode_through_the_factors_is_the_true_derivative():
    denoiser, x = make("joint", basis_gradient=True), add_noise(photo(1, 12)).double()
    tangent, step = torch.randn_like(x), 1e-8
    actual = torch.func.jvp(lambda x: denoiser(x, 0.1), (x,), (tangent,))[1]
    expected = (denoiser(x + step * tangent, 0.1) - denoiser(x - step * tangent, 0.1)) / (2 * step)
    torch.testing.assert_close(actual, expected, rtol=1e-3, atol=1e-3)


def test_vmap_takes_sigmas_and_weights():
    denoiser, x, sigmas = make("fast"), add_noise(photo(1, 16)), torch.tensor([0.05, 0.2])
    results = torch.func.vmap(denoiser, (None, 0))(x, sigmas)
    assert psnr(results, torch.stack([denoiser(x, sigma) for sigma in sigmas])) > 80

    def with_offsets(offsets):
        return torch.func.functional_call(denoiser, {"steps.0.rule.offsets": offsets}, (x, 0.1))

    offsets = denoiser.steps[0].rule.offsets + sigmas.view(2, 1, 1)
    assert (
        psnr(torch.func.vmap(with_offsets)(offsets), torch.stack([*map(with_offsets, offsets)]))
        > 80
    )


def test_auto_takes_it_on_mps(monkeypatch):
    monkeypatch.setattr(torch.Tensor, "is_mps", True, raising=False)
    assert isinstance(backends.choose(torch.empty(0, device="meta")), PortableBackend)
