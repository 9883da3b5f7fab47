"""Whole methods through OpenCL, which is PoCL on a machine without a GPU."""

import pytest
import torch

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD, backends, denoise
from torch_hosvd.backends.gpu import matching, trial
from torch_hosvd.cli import main
from torch_hosvd.stage import HardThreshold, Nearest, Stage


@pytest.fixture(autouse=True)
def launched(opencl, monkeypatch):
    """The names of the kernels that have run."""
    names, launch = [], opencl.OpenClDevice.launch

    def record(device, kernel, *rest):
        names.append(kernel.name)
        launch(device, kernel, *rest)

    monkeypatch.setattr(opencl.OpenClDevice, "launch", record)
    return names


def case(name, channels):
    """A clean batch of odd size, a noisy one, and what the denoiser is told."""
    clean = photo(channels, 71)[..., :49, :]
    sigma = torch.linspace(0.02, 0.2, 71).expand(49, 71) if name == "map" else 0.1
    clean = torch.cat([clean, clean.flip(2)]) if name == "batch" else clean
    noisy = add_noise(clean, sigma)
    if name == "flat":
        clean[..., :40] = noisy[..., :40] = 1
    return clean, noisy, None if name == "blind" else sigma


@pytest.mark.parametrize("name", ["batch", "flat", "map", "blind"])
@pytest.mark.parametrize(("method", "channels"), [(LearnedHOSVD, 1), (LearnedHOSVD, 3), (HOSVD, 3)])
def test_it_agrees_with_the_fused_cpu_path(method, channels, name, launched):
    clean, noisy, sigma = case(name, channels)
    result, expected = (method(backend=backend)(noisy, sigma) for backend in ("opencl", "fused"))
    assert launched.count("match") == launched.count("filter") >= 2
    assert abs(psnr(result, clean) - psnr(expected, clean)) < 0.03
    assert psnr(result, expected) > psnr(expected, clean) + 15
    if name == "flat":
        assert (result[..., :4] - 1).abs().max() < 1e-4  # as on the CPU, in test_staged.py


@pytest.mark.parametrize("axes", ["TCYX", "ZCYX"])
def test_stacks_agree_too(axes, launched):
    clean = torch.cat([photo(1, 50)[..., i : i + 29, 5:42] for i in range(11)])
    noisy = add_noise(clean)
    result, expected = (LearnedHOSVD("fast", b)(noisy, 0.1, axes=axes) for b in ("opencl", "fused"))
    assert {"match_windows", "filter"} <= set(launched)
    assert abs(psnr(result, clean) - psnr(expected, clean)) < 0.03


def test_sums_do_not_depend_on_the_order_of_the_groups(opencl, benchmark):
    noisy = add_noise(photo(1, 40))
    launches = benchmark.recorded(lambda: LearnedHOSVD("fast", "opencl")(noisy, 0.1))
    _, (kernel, blocks, arguments), (*_, (expected, *_)) = launches
    named = dict(zip((own.name for own in kernel.parameters), arguments, strict=True))
    order = torch.randperm(blocks)
    named |= {name: named[name][:, order] for name in ("positions", "mask")}
    opencl.device().launch(kernel, blocks, list(named.values()))
    assert expected.any()
    assert torch.equal(named["sums"], expected)


def test_tiles_halve_when_memory_runs_out_and_leave_no_seam(opencl, monkeypatch, launched):
    noisy, denoiser = add_noise(photo(1, 64)), LearnedHOSVD("fast", "opencl")
    whole, run = denoiser(noisy, 0.1), opencl.OpenClDevice._run

    def cramped(device, kernel, blocks, arguments):
        if blocks > 40:
            raise opencl.cl.MemoryError("no room")
        run(device, kernel, blocks, arguments)

    monkeypatch.setattr(opencl.OpenClDevice, "_run", cramped)
    assert psnr(denoiser(noisy, 0.1), whole) > 65
    assert launched.count("filter") > 4


def test_what_the_kernels_cannot_take_goes_to_the_cpu(opencl, monkeypatch, launched):
    def both(x, **settings):
        return [HOSVD(backend=backend, **settings)(x, 0.1) for backend in ("opencl", "fused")]

    noisy = add_noise(photo(3, 20))
    leaf = noisy.clone().requires_grad_()
    assert torch.equal(*(torch.autograd.grad(y.square().sum(), leaf)[0] for y in both(leaf)))
    assert torch.equal(*both(noisy, group_size=matching.THREADS + 1, stride=8, wiener=False))
    monkeypatch.setattr(opencl.device(), "shared_bytes", 16 << 10)
    assert torch.equal(*both(noisy))
    stage = Stage(4, 4, Nearest(4, 3), type("Own", (HardThreshold,), {"twin": lambda _: None})())
    assert torch.equal(*(stage(noisy, backends.choose(noisy, b)) for b in ("opencl", "fused")))
    assert not launched


def test_the_switch_gives_auto_the_kernels(monkeypatch, launched):
    monkeypatch.setenv(backends.SWITCH, "opencl")
    denoise(add_noise(photo(1, 24)), 0.1, preset="fast")
    assert launched == ["match", "filter", "finish"]
    monkeypatch.setenv(backends.SWITCH, "off")
    with pytest.raises(ValueError, match=f"{backends.SWITCH}='off' is not known"):
        denoise(photo(1, 24), 0.1)


def test_a_missing_device_is_named(opencl, monkeypatch):
    monkeypatch.setenv("PYOPENCL_CTX", "no such platform")
    with pytest.raises(RuntimeError, match=r"PYOPENCL_CTX=no such platform\. Unset that"):
        opencl.device.__wrapped__()


def test_the_doctor_reports_each_device_and_a_wrong_kernel(capsys, monkeypatch):
    assert main(["doctor", "--size", "48"]) == 0
    report = capsys.readouterr().out
    assert 'takes "fused"' in report
    assert "they agree with plain torch" in report
    assert '"opencl": balanced, 48x48 colour' in report
    rule = trial.learned_shrinkage
    monkeypatch.setattr(trial, "learned_shrinkage", lambda *given: 0.9 * rule(*given))
    assert main(["doctor", "--size", "48"]) == 1
    assert "DISAGREE" in capsys.readouterr().out


def test_a_forked_child_is_told_to_spawn(opencl, monkeypatch):
    monkeypatch.setattr(opencl.device(), "_process", -1)
    with pytest.raises(RuntimeError, match=r'forked.*"spawn"'):
        HOSVD(backend="opencl")(photo(size=16), 0.1)
