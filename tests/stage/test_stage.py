import pytest
import torch

from tests.helpers import OTHER_PLAN, add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD, backends, tiling
from torch_hosvd.backends import TorchBackend
from torch_hosvd.gmm.grouping import ClassFirst
from torch_hosvd.learned import files, steps
from torch_hosvd.stage import HardThreshold, Nearest, Stage


@pytest.mark.parametrize(
    "make", [lambda: HOSVD(6, 8, 6, backend="eigh"), lambda: LearnedHOSVD("fast", "eigh")]
)
def test_tiles_leave_no_seams(make, monkeypatch):
    noisy = add_noise(photo(size=61)).double()
    whole = make()(noisy, 0.1)
    monkeypatch.setattr("torch_hosvd.backends.torch.MAX_GROUPS", 11)
    torch.testing.assert_close(make()(noisy, 0.1), whole)


def test_fused_tiles_leave_no_seams(monkeypatch):
    monkeypatch.setenv("TORCH_HOSVD_BFLOAT16", "0")  # which would magnify the order of the sums
    noisy = add_noise(photo(size=90))
    whole = LearnedHOSVD("fast")(noisy, 0.1)
    monkeypatch.setattr("torch_hosvd.backends.cpu.FUSED_GROUPS", 20)
    torch.testing.assert_close(LearnedHOSVD("fast")(noisy, 0.1), whole, atol=1e-4, rtol=0)


@pytest.mark.parametrize("step", [0, 1])
def test_the_first_architectures_refiner_tiles_leave_no_seams(step, monkeypatch):
    refiner = files.build(OTHER_PLAN)[step].refiner.requires_grad_(False)
    for parameter in refiner.parameters():
        parameter.normal_(0, 0.1)
    noisy = torch.randn(1, 2, 291, 150, dtype=torch.float64)
    arguments = (noisy, 0.3 * noisy, TorchBackend(), 0.2 * noisy if step else None)
    whole = refiner(*arguments)
    monkeypatch.setattr(tiling, "CPU_BUDGET", 1)
    with torch.no_grad():
        torch.testing.assert_close(refiner(*arguments, overwrite=True), whole, atol=1e-12, rtol=0)


def test_the_networks_parts_leave_no_seams(monkeypatch):
    noisy, denoiser = add_noise(photo(size=300)), LearnedHOSVD()
    whole = denoiser(noisy, 0.1)
    monkeypatch.setattr(steps, "PART", 150)
    assert len(steps.parts(noisy)) == 4
    assert (denoiser(noisy, 0.1) - whole).square().mean((0, 1, 2)).sqrt().max() < 2e-3


def test_bfloat16_agrees_with_float32(monkeypatch):
    clean, scores = photo(3, 160), []
    for allowed in "01":
        monkeypatch.setenv("TORCH_HOSVD_BFLOAT16", allowed)
        scores.append(psnr(LearnedHOSVD("best")(add_noise(clean), 0.1), clean))
    assert abs(scores[0] - scores[1]) < 0.02


def test_tiles_shrink_when_memory_runs_out(monkeypatch):
    noisy, denoiser = add_noise(photo(size=40)).double(), HOSVD(6, 8, 6, backend="eigh")
    expected, original, refused = denoiser(noisy, 0.1), Nearest.__call__, []

    def tight(self, guide, tile, *rest):
        if tile.groups > 30:
            refused.append(tile.groups)
            raise torch.OutOfMemoryError
        return original(self, guide, tile, *rest)

    monkeypatch.setattr(Nearest, "__call__", tight)
    torch.testing.assert_close(denoiser(noisy, 0.1), expected)
    assert refused


@pytest.mark.parametrize("backend", ["svd", "eigh", "fused"])
def test_more_padding_changes_no_result(backend):
    """A radius of 1 holds nine patches, so all beyond them is padding."""
    noisy = add_noise(photo(3, 24)).double()
    exact, padded = (HOSVD(5, size, 1, backend=backend)(noisy, 0.1) for size in (9, 20))
    torch.testing.assert_close(padded, exact)


@pytest.mark.parametrize("kind", ["nearest", "wrapped", "video"])
def test_the_stages_back_end_does_the_matching(kind, monkeypatch):
    noisy, grouping = torch.randn(2, 1, 9, 9), Nearest(4, 2)
    if kind == "wrapped":
        grouping = ClassFirst(torch.zeros(2, 1, 9, 9), 3, grouping, 1)
    monkeypatch.setattr(backends, "choose", pytest.fail)
    Stage(4, 4, grouping, HardThreshold())(noisy, TorchBackend(stack_axis="T" * (kind == "video")))


@pytest.mark.parametrize("backend", ["eigh", "fused"])
def test_a_subclass_of_nearest_is_called(backend):
    calls = []

    class Logged(Nearest):
        def __call__(self, guide, tile, level, compiled):
            calls.append(compiled)
            return super().__call__(guide=guide, tile=tile, level=level, compiled=compiled)

    noisy = torch.randn(1, 1, 9, 9)
    stages = (Stage(4, 4, kind(4, 2), HardThreshold()) for kind in (Logged, Nearest))
    assert torch.equal(*(stage(noisy, backends.choose(noisy, backend)) for stage in stages))
    assert calls == [backend == "fused"]


def test_fixed_factors_replace_the_hosvd():
    def identity(stack, mask):
        return [torch.eye(n).expand(len(stack), -1, -1) for n in stack.shape[1:]]

    noisy = torch.tensor([0.5, 9.0]).repeat(1, 1, 12, 6)
    result = Stage(4, 2, Nearest(3, 2), HardThreshold(), basis=identity)(
        noisy, backends.choose(noisy, "fused")
    )
    torch.testing.assert_close(result, torch.where(noisy > 1, noisy, 0))


def test_every_parameter_of_the_second_architecture_gets_a_gradient_with_a_sigma():
    denoiser = LearnedHOSVD().requires_grad_()
    denoiser(add_noise(photo(3, 21)), 0.1).sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in denoiser.parameters())
