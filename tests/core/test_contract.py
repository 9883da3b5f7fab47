"""What every denoiser promises. A method gets these checks by being listed in ``names.METHODS``."""

import copy
import io
import pickle

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad

import torch_hosvd
from tests.helpers import add_noise, photo, psnr
from torch_hosvd.names import METHODS

WRAPPERS = ["SOSBoosting", "DA3D", "Anscombe", "Whitened"]
# They decide on values, so they wait for the device and cannot run on fake tensors.
SYNCHRONISING = {"iterative-hosvd", "DA3D", "Anscombe", "Whitened"}


@pytest.fixture(params=[*METHODS, *WRAPPERS])
def name(request):
    return request.param


@pytest.fixture
def denoiser(name):
    if name in WRAPPERS:
        return getattr(torch_hosvd, name)(torch_hosvd.LearnedHOSVD("fast"))
    return getattr(torch_hosvd, METHODS[name][1])()


@pytest.fixture
def noisy():
    return add_noise(photo(size=24))


def assert_alike(result, expected, sigma=0.1):
    """Equal but for rounding, which may tip a threshold or a match here and there."""
    assert (result - expected).abs().mean() < 2e-3 * sigma


@pytest.mark.parametrize("channels", [1, 3])
def test_it_removes_noise_and_leaves_its_input_alone(denoiser, channels, device):
    clean = photo(channels, 40).to(device)
    noisy = add_noise(clean)
    kept = noisy.clone()
    result = denoiser.to(device)(noisy, 0.1)
    assert (result.shape, result.dtype, result.device) == (noisy.shape, noisy.dtype, noisy.device)
    assert psnr(result, clean) > psnr(noisy, clean) + 2
    assert torch.equal(noisy, kept)


@pytest.mark.parametrize(
    "shape", [(1, 1, 1), (3, 1, 1), (2, 2, 3), (1, 1, 37), (4, 23, 5), (0, 3, 8, 8)]
)
@pytest.mark.parametrize("sigma", [None, 0.1])
def test_any_shape_comes_back_finite(denoiser, shape, sigma):
    result = denoiser(torch.rand(shape), sigma)
    assert result.shape == shape
    assert result.isfinite().all()


def test_each_image_is_denoised_as_if_alone(denoiser, noisy):
    other = add_noise(photo(size=24).flip(2) * 3, 0.05, seed=1)
    together = denoiser(torch.cat([noisy, other, other]), torch.tensor([0.1, 0.05, 0.0]))
    assert_alike(together[0], denoiser(noisy[0], 0.1))
    assert_alike(together[1], denoiser(other[0], 0.05))
    assert torch.equal(together[2], other[0])


@pytest.mark.parametrize(("a", "b"), [(255, -300), (1e-25, 0), (1e25, 0), (1, 1e7)])
def test_no_value_range_is_assumed(denoiser, noisy, a, b):
    moved = denoiser(a * noisy.double() + b, a * 0.1)
    assert moved.dtype == torch.float64
    assert_alike((moved - b) / a, denoiser(noisy.double(), 0.1))


def test_a_constant_image_stays_constant(denoiser):
    flat = torch.full((1, 3, 20, 20), 0.7)
    torch.testing.assert_close(denoiser(flat, 0.1), flat)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(denoiser, noisy, dtype):
    half = noisy.to(dtype)
    expected = denoiser(half.float(), 0.1).to(dtype)
    assert torch.equal(denoiser(half, 0.1), expected)
    assert psnr(denoiser.to(dtype)(half, 0.1), expected) > 45


def test_modes_and_layouts_change_nothing(denoiser):
    noisy = add_noise(photo(3, 16))
    expected = denoiser(noisy, 0.1)
    assert torch.equal(denoiser(noisy.contiguous(memory_format=torch.channels_last), 0.1), expected)
    assert torch.equal(denoiser(noisy.mT.contiguous().mT, 0.1), expected)
    with torch.autocast("cpu"):
        assert torch.equal(denoiser(noisy, 0.1), expected)
    with torch.inference_mode():
        assert torch.equal(denoiser.eval()(noisy.clone(), 0.1), expected)
    torch.use_deterministic_algorithms(True)
    try:
        assert torch.equal(denoiser.train()(noisy, 0.1), expected)
    finally:
        torch.use_deterministic_algorithms(False)


def test_copies_give_the_same_result(denoiser, noisy):
    expected = denoiser(noisy, 0.1)
    blank = copy.deepcopy(denoiser)
    for parameter in blank.parameters():
        parameter.data.zero_()
    blank.load_state_dict(denoiser.state_dict())
    assert torch.equal(blank(noisy, 0.1), expected)
    assert torch.equal(pickle.loads(pickle.dumps(denoiser))(noisy, 0.1), expected)


def test_gradients_are_finite_on_flat_and_saturated_areas(denoiser):
    x = add_noise(photo(size=20)).clamp(max=0.4)
    x[..., :10] = 0.25
    x.requires_grad_()
    sigma = torch.nn.Parameter(torch.tensor(0.1))
    denoiser(x, sigma).square().sum().backward()
    assert x.grad.isfinite().all()
    assert x.grad.abs().sum() > 0
    assert sigma.grad.isfinite()


def test_it_compiles_to_one_graph(denoiser):
    torch.compiler.reset()
    compiled = torch.compile(denoiser, fullgraph=True, backend="aot_eager")
    x = add_noise(photo(size=16))
    assert torch.equal(compiled(x), denoiser(x))
    x.requires_grad_()
    gradients = (torch.autograd.grad(f(x, 0.1).sum(), x) for f in (compiled, denoiser))
    torch.testing.assert_close(*gradients)


def test_it_exports(denoiser, noisy):
    file, sigma = io.BytesIO(), torch.tensor(0.1)
    torch.export.save(torch.export.export(denoiser, (torch.rand_like(noisy), sigma * 2)), file)
    file.seek(0)
    assert torch.equal(torch.export.load(file).module()(noisy, sigma), denoiser(noisy, sigma))


def test_forward_mode_raises(denoiser):
    x = add_noise(photo(size=12))
    with (
        forward_ad.dual_level(),
        pytest.raises(NotImplementedError, match=r"forward-mode.*portable"),
    ):
        denoiser(forward_ad.make_dual(x, x), 0.1)


def test_torch_func_differentiates_the_layers_behind_it(denoiser):
    x = add_noise(photo(size=12))
    gradient = torch.func.grad(lambda weight: (denoiser(x, 0.1) * weight).sum())(torch.ones_like(x))
    assert torch.equal(gradient, denoiser(x, 0.1))


def test_it_runs_on_cuda_without_waiting_for_the_device(name, denoiser):
    """Fake tensors refuse a tensor on the wrong device, and any look at a value."""
    if name in SYNCHRONISING:
        pytest.skip("it decides on values")
    with FakeTensorMode(allow_non_fake_inputs=True):
        result = denoiser(torch.empty(2, 3, 20, 24, device="cuda"))
    assert (result.device.type, result.shape) == ("cuda", (2, 3, 20, 24))
