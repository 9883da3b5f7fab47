import pytest
import torch

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import LearnedHOSVD, backends, denoise, samples
from torch_hosvd.cli import main
from torch_hosvd.learned import steps
from torch_hosvd.learned.files import load_network
from torch_hosvd.learned.multiscale import PyramidLevel
from torch_hosvd.legacy.training import synthesis
from torch_hosvd.noise import simulation


@pytest.fixture
def without():
    denoiser = LearnedHOSVD("fast")
    denoiser.steps[0].plan = denoiser.steps[0].plan._replace(multiscale_steps=0)
    return denoiser


@pytest.mark.parametrize("size", [(256, 256), (70, 131)])
def test_a_plain_wall_loses_its_blotches(without, size):
    noisy, clean = synthesis.camera(torch.full((3, 256, 256), 0.4), 0.04, seed=1)
    noisy, clean = (x[:, : size[0], : size[1]] for x in (noisy, clean))
    with_them, before = (
        synthesis.blur(d(noisy) - clean, 3) for d in (LearnedHOSVD("fast"), without)
    )
    assert with_them.std((1, 2)).mean() < 0.85 * before.std((1, 2)).mean()


@pytest.mark.parametrize("sigma", [0.01, 0.1])
@pytest.mark.parametrize("size", [50, 200])
def test_detail_under_white_noise_is_not_taken_for_blotches(without, sigma, size):
    clean = photo(3, size)
    noisy = add_noise(clean, sigma)
    assert psnr(LearnedHOSVD("fast")(noisy), clean) > psnr(without(noisy), clean) - 0.03


def test_equal_channels_stay_equal():
    result = LearnedHOSVD("fast")(simulation.correlated(photo(1, 96), 0.05).expand(-1, 3, -1, -1))
    assert (result - result[:, :1]).abs().max() < 1e-5


def test_the_input_of_a_batch_is_kept_and_each_image_is_alone():
    noisy = torch.cat([simulation.correlated(photo(3, 64), sigma) for sigma in (0.02, 0.08)])
    kept, together = noisy.clone(), denoise(noisy, preset="fast")
    assert torch.equal(noisy, kept)
    assert psnr(together[1], denoise(noisy[1], preset="fast")) > 60


def test_parts_leave_no_seams(monkeypatch):
    x = add_noise(samples.load("camera")[None, :, :64], 0.02)
    level = PyramidLevel(
        x, add_noise(x, 0.02), torch.full_like(x, 0.02), torch.rand(1, 1, 8, 16, 128) / 4
    )
    arguments = LearnedHOSVD("fast").steps.multiscale_steps, backends.choose(x)
    whole = level.change(*arguments)
    monkeypatch.setattr(steps, "PART", 100)
    level = PyramidLevel(*(torch.cat([y, y], -1) for y in level))
    assert len(steps.parts(level.result)) > 1
    assert (level.change(*arguments) - whole.repeat(1, 1, 1, 2))[..., :400].std() < whole.std() / 20


def test_the_command_trains_them_for_weights_that_have_none(tmp_path, capsys):
    flags = f"-o {tmp_path / 'w'} --scratch --preset fast --rule-updates 1 --refiner-updates 0"
    assert main(["train-shrinkage", str(samples.FOLDER), *flags.split(), "--blotch-updates=3"]) == 0
    assert "[3/3] multiscale pass" in capsys.readouterr().err
    network = load_network(tmp_path / "w")
    assert not network[0].refiner.exit.weight.any()
    assert [bool(step.refiner.exit.weight.any()) for step in network.multiscale_steps] == [
        True,
        True,
    ]
