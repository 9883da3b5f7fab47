"""The denoiser among other layers and libraries."""

import subprocess
import sys
from importlib import import_module

import pytest
import torch
from torch import nn

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD
from torch_hosvd.core import custom_op


def test_it_trains_inside_sequential_beside_kornia():
    import kornia.augmentation as augment

    model = nn.Sequential(
        nn.Conv2d(3, 3, 1),
        augment.RandomHorizontalFlip(p=1),
        LearnedHOSVD("fast"),
        nn.Conv2d(3, 1, 3),
    )
    with torch.autocast("cpu"):
        loss = model(add_noise(photo(3, 32))).float().square().mean()
    loss.backward()
    assert model[0].weight.grad.abs().sum() > 0
    assert all(parameter.grad is None for parameter in model[2].parameters())


def test_inductor_compiles_it_once_for_any_size_and_sigma():
    torch.compiler.reset()
    denoiser = LearnedHOSVD("fast")
    compiled = torch.compile(denoiser, fullgraph=True, dynamic=True)
    for i in range(12):  # beyond the limit on recompiling
        x, sigma = add_noise(photo(3, 20 + i)), 0.05 + 0.01 * i
        assert torch.equal(compiled(x, sigma), denoiser(x, sigma))


def test_compiled_modules_keep_their_own_settings_and_weights():
    torch.compiler.reset()
    x = add_noise(photo(size=24))
    tuned = LearnedHOSVD("fast")
    tuned.steps[0].rule.offsets -= 0.1
    for denoiser in (HOSVD(), HOSVD(threshold_scale=0.5), LearnedHOSVD("fast"), tuned):
        assert torch.equal(
            torch.compile(denoiser, fullgraph=True, backend="aot_eager")(x, 0.1), denoiser(x, 0.1)
        )


def test_compiled_gradients_reach_sigma_and_the_weights():
    torch.compiler.reset()
    x, denoiser = add_noise(photo(size=24)), LearnedHOSVD("fast").requires_grad_()
    leaves = [torch.tensor(0.1, requires_grad=True), *denoiser.parameters()]
    compiled = torch.compile(denoiser, fullgraph=True, backend="aot_eager")
    probe = torch.randn_like(x)
    torch.testing.assert_close(
        *(torch.autograd.grad(f(x, leaves[0]), leaves, probe) for f in (compiled, denoiser))
    )


def test_the_custom_op_is_registered_correctly():
    x = add_noise(photo(size=12)).requires_grad_()
    torch.library.opcheck(
        custom_op._denoise, (x, torch.full((1, 1, 1, 1), 0.1), [], "HOSVD(stride=4)")
    )


def test_the_ops_stay_out_of_cuda_graphs():
    for op in (torch.ops.torch_hosvd.denoise, torch.ops.torch_hosvd.denoise_backward):
        assert torch.Tag.cudagraph_unsafe in op.default.tags


@pytest.mark.parametrize("axes", ["BCYX", "TCYX"])
@pytest.mark.parametrize("trained", [False, True])
def test_a_replica_of_data_parallel_gives_the_same_results_and_gradients(
    axes, trained, monkeypatch
):
    def broadcast(tensors, devices, detach=False):
        return [[tensor.clone() for tensor in tensors]]

    replication = import_module("torch.nn.parallel.replicate")
    monkeypatch.setattr(replication, "_broadcast_coalesced_reshape", broadcast)
    denoiser = LearnedHOSVD("fast").requires_grad_(trained)
    x = add_noise(photo(size=16).expand(3, -1, -1, -1))
    results = [f(x, 0.1, axes=axes) for f in (denoiser, *replication.replicate(denoiser, [0]))]
    assert torch.equal(*results)
    if trained:
        leaves = list(denoiser.parameters())
        torch.testing.assert_close(
            *(torch.autograd.grad(y.square().sum(), leaves) for y in results)
        )


@pytest.mark.parametrize("backend", ["auto", "eigh"])
def test_torch_func_gives_gradients_for_each_sample(backend):
    model = nn.Sequential(LearnedHOSVD("fast", backend), nn.Conv2d(1, 2, 3))
    x = add_noise(photo(size=16).expand(2, -1, -1, -1))

    def loss(parameters, image):
        return torch.func.functional_call(model, parameters, image).square().sum()

    parameters = {name: value.detach() for name, value in model[1].named_parameters("1")}
    actual = torch.func.vmap(torch.func.grad(loss), (None, 0))(parameters, x)
    for image, gradient in zip(x, actual["1.weight"], strict=True):
        (expected,) = torch.autograd.grad(model(image).square().sum(), model[1].weight)
        torch.testing.assert_close(gradient, expected)


def test_torch_func_differentiates_through_the_kernels_once():
    denoiser, x = LearnedHOSVD("fast").requires_grad_(), add_noise(photo(size=16))
    inputs = (
        x.requires_grad_(),
        torch.tensor(0.1, requires_grad=True),
        dict(denoiser.named_parameters()),
    )

    def loss(x, sigma, parameters):
        return torch.func.functional_call(denoiser, parameters, (x, sigma)).square().sum()

    for_x, for_sigma, for_parameters = torch.func.grad(loss, (0, 1, 2))(*inputs)
    expected = torch.autograd.grad(loss(*inputs), [*inputs[:2], *denoiser.parameters()])
    torch.testing.assert_close((for_x, for_sigma, *for_parameters.values()), expected)
    with pytest.raises(NotImplementedError, match="portable"):
        torch.func.grad(torch.func.grad(loss, 1), 1)(*inputs)


def test_five_dimensions_are_a_batch_of_volumes():
    denoiser, x = LearnedHOSVD("fast"), add_noise(photo(size=16).expand(2, 1, 4, -1, -1))
    sigma = torch.tensor([0.1, 0.05])
    expected = [denoiser(volume, s, axes="CZYX") for volume, s in zip(x, sigma, strict=True)]
    assert torch.equal(denoiser(x, sigma), torch.stack(expected))
    torch.compiler.reset()
    compiled = torch.compile(denoiser, fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(x, 0.1)[0], expected[0])

    model = nn.Sequential(nn.Conv3d(1, 1, 1), denoiser, nn.Conv3d(1, 2, 3))
    model(x).square().sum().backward()
    assert model[0].weight.grad.abs().sum() > 0


def test_it_is_a_prior_for_volumes_in_deepinv():
    import deepinv

    clean = photo(1, 24).expand(1, 1, 6, -1, -1)
    physics = deepinv.physics.Inpainting(clean.shape[1:], torch.rand(clean.shape) < 0.7)
    measured = physics.A(add_noise(clean, 0.02))
    solver = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(LearnedHOSVD("fast")),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 10.0, "g_param": 0.2},
        max_iter=5,
    )
    assert psnr(solver(measured, physics), clean) > psnr(measured, clean) + 6


@pytest.mark.filterwarnings("ignore")
def test_jit_trace_records_the_work_and_not_its_result():
    denoiser, x = LearnedHOSVD("fast"), add_noise(photo(size=24))
    assert torch.equal(torch.jit.trace(denoiser, torch.rand_like(x))(x), denoiser(x))


DDP = """
import sys, torch, torch_hosvd
rank = int(sys.argv[1])
torch.distributed.init_process_group("gloo", f"file://{sys.argv[2]}/store", rank=rank, world_size=2)
model = torch.nn.parallel.DistributedDataParallel(torch_hosvd.LearnedHOSVD("fast").requires_grad_())
optimiser = torch.optim.SGD(model.parameters(), lr=0.1)
torch.manual_seed(rank)
for channels in (1, 3, 1):
    optimiser.zero_grad()
    model(torch.randn(2, channels, 16, 16), 1.0).square().mean().backward()
    optimiser.step()
torch.save(model.module.state_dict(), f"{sys.argv[2]}/{rank}.pt")
torch.distributed.destroy_process_group()
"""


def test_two_ranks_train_it_in_step(tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    ranks = [subprocess.Popen([sys.executable, "-c", DDP, str(rank), tmp_path]) for rank in (0, 1)]
    assert [rank.wait(timeout=300) for rank in ranks] == [0, 0]
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    name = "steps.0.rule.outputs"
    assert not torch.equal(first[name], LearnedHOSVD("fast").state_dict()[name])


def test_it_is_a_prior_for_deepinv():
    import deepinv

    clean = photo(1, 64)
    blur = deepinv.physics.BlurFFT(clean.shape[1:], torch.ones(1, 1, 5, 5) / 25)
    blurred = add_noise(blur.A(clean), 0.02)
    solver = deepinv.optim.optim_builder(
        "HQS",
        prior=deepinv.optim.PnP(LearnedHOSVD("fast")),
        data_fidelity=deepinv.optim.L2(),
        params_algo={"stepsize": 12.0, "g_param": 0.04},
        max_iter=50,
    )
    assert psnr(solver(blurred, blur), clean) > psnr(blurred, clean) + 3
