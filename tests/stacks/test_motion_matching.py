import pytest
import torch

from tests.stacks.scenes import GREY, noisy, pan, volume
from torch_hosvd import LearnedHOSVD, backends, ops
from torch_hosvd.learned import steps
from torch_hosvd.stage import motion


@pytest.mark.parametrize(
    ("channels", "p", "side", "count"), [(1, 8, 5, 16), (3, 6, 11, 1), (2, 3, 1, 3)]
)
def test_the_window_kernel_matches_its_definition(channels, p, side, count):
    guide, penalty = torch.randn(channels, 40, 33), 1 + torch.rand(3, side, side)
    rows, columns = (torch.randint(n - p - side + 2, (37, 4)) for n in (40, 33))
    references, corners = (rows * 33 + columns)[:, 0], (rows * 33 + columns)[:, 1:]
    arguments = references, corners, p, penalty, count
    positions, distances = backends.choose(guide).match_windows(ops.WindowSearch(guide, *arguments))
    wanted = ops.match_windows(ops.WindowSearch(guide.double(), *arguments))
    torch.testing.assert_close(distances.double(), wanted[1], rtol=1e-3, atol=0)
    assert (positions == wanted[0]).float().mean() > 0.98


@pytest.mark.parametrize("length", [2, 5, 9, 14])
def test_neighbours_are_distinct_and_start_with_the_frame_itself(length):
    for frame, row in enumerate(motion.neighbours(range(length), length, "cpu").tolist()):
        assert row[0] == frame
        assert sorted(row) == list(range(min(row), min(row) + min(length, motion.SPAN)))
        assert 0 <= min(row) <= max(row) < length


@pytest.mark.parametrize(("down", "across"), [(6, 12), (27, 30)])
def test_motion_is_found(down, across):
    frames = torch.from_numpy(noisy(pan(GREY, 3, 120, down, across), 20))[:, None] / 20
    vectors = motion.estimate_motion(frames, backends.choose(frames))[0, 3:, 4:].flatten(0, 1)
    assert vectors.median(0).values.tolist() == [[-down, -across], [-2 * down, -2 * across]]


@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_tiles_and_threads_do_not_show(axes, monkeypatch):
    monkeypatch.setenv("TORCH_HOSVD_BFLOAT16", "0")
    y, denoiser = torch.from_numpy(noisy(pan(GREY, 11, 72), 20)), LearnedHOSVD("fast")
    torch.set_num_threads(1)
    whole = denoiser(y, 20, axes=axes)
    torch.set_num_threads(2)
    monkeypatch.setattr("torch_hosvd.backends.cpu.FUSED_GROUPS", 150)
    monkeypatch.setattr(steps, "REFINED", 2 * 72**2)
    torch.testing.assert_close(denoiser(y, 20, axes=axes), whole, atol=0.02, rtol=0)


@pytest.mark.parametrize("axes", ["TCYX", "ZCYX"])
def test_the_compiled_backward_pass_matches_autograd(axes, monkeypatch):
    monkeypatch.setenv("TORCH_HOSVD_BFLOAT16", "0")
    clean = torch.from_numpy(volume(10, 2 * 16, 24)).view(10, 2, 16, 24)
    gradients = []
    for backend in ("fused", "eigh"):
        y = torch.from_numpy(noisy(clean.numpy(), 20)).requires_grad_()
        denoiser = LearnedHOSVD("fast", backend).requires_grad_()
        (denoiser(y, 20, axes=axes) - clean).square().mean().backward()
        gradients.append((y.grad, denoiser.steps[0].stack_offsets.by_place.grad))
    for fused, plain in zip(*gradients, strict=True):
        assert (fused - plain).norm() < 0.1 * plain.norm()
