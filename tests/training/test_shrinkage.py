import shutil

import pytest
import torch

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import LearnedHOSVD, samples, weights
from torch_hosvd.backends import TorchBackend
from torch_hosvd.cli import main
from torch_hosvd.learned.files import SHIPPED, WHITE, load_network
from torch_hosvd.noise import gauge
from torch_hosvd.training.shrinkage import Recipe, train
from torch_hosvd.training.soap import Soap


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    for name in ("astronaut", "chelsea"):
        shutil.copy(samples.FOLDER / f"{name}.png", tmp_path / "in")
    return tmp_path / "in"


def test_the_command_learns_to_denoise_from_scratch(folder, tmp_path, capsys):
    output = tmp_path / "w.safetensors"
    arguments = ["train-shrinkage", str(folder), "-o", str(output), "--scratch", "--preset", "fast"]
    assert main([*arguments, "--rule-updates", "40", "--refiner-updates", "3", "--rate", "3"]) == 0
    assert "dB on validation" in capsys.readouterr().err
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in", "w.safetensors"]
    clean = photo()
    assert psnr(LearnedHOSVD("fast", weights=output)(add_noise(clean), 0.1), clean) > 26
    assert main(arguments) == 2  # it would overwrite


def test_a_resumed_run_ends_with_the_same_weights(tmp_path):
    photos = [samples.load("chelsea")]
    recipe = Recipe("fast", start=WHITE, rule_updates=2, refiner_updates=3, noise="camera")
    train(photos, photos, tmp_path / "whole", recipe)

    def stop(status):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(photos, photos, tmp_path / "broken", recipe, report=stop)
    with pytest.raises(ValueError, match="other settings"):
        train(photos, photos, tmp_path / "broken", Recipe("fast"))
    rounds = []
    train(photos, photos, tmp_path / "broken", recipe, report=rounds.append)
    assert [status.done for status in rounds] == [2]
    assert (tmp_path / "broken").read_bytes() == (tmp_path / "whole").read_bytes()


def test_a_larger_refiner_starts_as_the_one_that_it_inherits_from():
    smaller, larger = (step.refiner for step in LearnedHOSVD("best").steps[1:])
    larger.reset_parameters(torch.Generator().manual_seed(0))
    larger.inherit(smaller)
    noisy, estimate, pilot = torch.randn(3, 1, 3, 40, 40)
    arguments = noisy, estimate, TorchBackend(), pilot
    torch.testing.assert_close(larger(*arguments), smaller(*arguments))


def test_a_refiner_that_a_file_leaves_out_can_be_trained(tmp_path):
    photos, start = [samples.load("chelsea")], SHIPPED["correlated"][0]
    assert load_network(start)[1].refiner.is_idle
    recipe = Recipe("balanced", "fast", start, 0, refiner_updates=3, noise="correlated")
    train(photos, photos, tmp_path / "tuned", recipe)
    assert not load_network(tmp_path / "tuned")[1].refiner.is_idle


def test_an_empty_folder_is_explained(tmp_path, capsys):
    assert main(["train-shrinkage", str(tmp_path), "-o", str(tmp_path / "w")]) == 1
    assert "holds no image" in capsys.readouterr().err


def test_the_gauge_command_writes_a_gauge(folder, tmp_path):
    output = tmp_path / "gauge"
    assert (
        main(["train-gauge", str(folder), "-o", str(output), "--examples", "12", "--updates", "3"])
        == 0
    )
    state = weights.load(output, gauge.KIND, gauge.FORMAT_VERSION)[0]
    assert all(tensor.isfinite().all() for tensor in state.values())
    gauge.Gauge().load_state_dict(state)


def test_soap_solves_a_badly_scaled_problem():
    rotation = torch.linalg.qr(torch.randn(6, 6)).Q
    matrix, target = torch.logspace(-2, 1, 6).unsqueeze(1) * rotation, torch.randn(6, 4)
    x = torch.zeros(6, 4, requires_grad=True)
    optimiser = Soap([x])
    for count in range(400):
        (matrix @ (x - target)).square().sum().backward()
        optimiser.step(0.1 * (1 - count / 400), count)
    assert (x - target).abs().max() < 0.05
