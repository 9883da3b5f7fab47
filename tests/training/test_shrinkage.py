import shutil

import numpy as np
import pytest
import torch

from tests.helpers import OTHER_PLAN, add_noise, photo, psnr
from torch_hosvd import LearnedHOSVD, estimate_noise, samples
from torch_hosvd.cli import main
from torch_hosvd.io import write_image
from torch_hosvd.learned.files import SHIPPED, build, load_network, save_network
from torch_hosvd.noise.simulation.fields import blur, normal
from torch_hosvd.noise.simulation.shots import Shots
from torch_hosvd.training import examples, shrinkage
from torch_hosvd.training.examples import Source
from torch_hosvd.training.photos import read_pairs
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


def test_a_resumed_run_ends_with_the_same_weights(tmp_path, monkeypatch):
    monkeypatch.setattr(shrinkage, "ROUND", 3)
    photos = [samples.load("chelsea")]
    source = Source(photos, ())
    recipe = Recipe("fast", start=SHIPPED, rule_updates=2, refiner_updates=6)
    train(source, photos, tmp_path / "whole", recipe)

    def stop(status):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        train(source, photos, tmp_path / "broken", recipe, report=stop)
    with pytest.raises(ValueError, match="other settings"):
        train(source, photos, tmp_path / "broken", Recipe("fast"))
    rounds = []
    train(source, photos, tmp_path / "broken", recipe, report=rounds.append)
    assert [status.done for status in rounds] == [2]
    assert (tmp_path / "broken").read_bytes() == (tmp_path / "whole").read_bytes()


@pytest.mark.parametrize(("rules", "refiners"), [(1, 0), (0, 2)])
def test_only_the_parts_that_were_asked_for_change(tmp_path, rules, refiners):
    photos = [samples.load("chelsea")]
    recipe = Recipe("balanced", "fast", SHIPPED, rules, refiners, rate=50, noise="correlated")
    train(Source(photos, ()), photos, tmp_path / "tuned", recipe)
    old, new = (
        load_network(path, "balanced").state_dict() for path in (SHIPPED, tmp_path / "tuned")
    )
    changed = {tuple(k.split(".")[:2]) for k in old if not torch.allclose(old[k], new[k])}
    assert changed == {("1", "rule" if rules else "refiner")}


def test_a_share_of_the_start_weights_is_kept(tmp_path):
    photos = [samples.load("chelsea")]
    recipe = Recipe("fast", None, SHIPPED, 1, 0, rate=50, noise="white")
    for share in (0, 0.25):
        train(Source(photos, ()), photos, tmp_path / str(share), recipe, start_share=share)
    start, tuned, mean = (
        torch.nn.utils.parameters_to_vector(load_network(path)[0].rule.parameters())
        for path in (SHIPPED, tmp_path / "0", tmp_path / "0.25")
    )
    assert (tuned - start).abs().max() > 1e-3
    torch.testing.assert_close(mean, 0.25 * start + 0.75 * tuned)


def test_noise_with_a_direction_is_taught_as_a_run_of_the_splitting_sees_it(monkeypatch):
    monkeypatch.setattr(examples, "LAST_RUN", 1)
    rng, clean = np.random.default_rng(0), photo(1, 128)[0]
    streaks = blur(normal((1, *clean.shape), rng), 0.3, 3)
    shots = Shots(clean, clean + 0.1 * streaks / streaks.std())
    crops = examples.with_measured_noise(shots, Source([], ()), load_network(SHIPPED), rng)
    # The runs before the last have taken out a good part of the noise.
    assert [bool(crop.errors(crop.noisy) < 0.7 * 0.1**2) for crop in crops] == [True] * 4


def test_a_new_third_step_starts_from_the_second_steps_refiner(tmp_path):
    save_network(tmp_path / "two", load_network(SHIPPED, "balanced"), {})
    _, second, third = shrinkage.starting_point(Recipe("best", start=tmp_path / "two"))
    assert torch.equal(third.refiner.gains.weight, second.refiner.gains.weight)
    assert not third.refiner.carried_fine.weight.any()


def test_weights_of_the_first_architecture_can_be_tuned(folder, tmp_path):
    save_network(tmp_path / "old", build(OTHER_PLAN, "fast"), {})
    flags = f"--start {tmp_path / 'old'} --preset fast --rule-updates 1 --refiner-updates 2".split()
    assert main(["train-shrinkage", str(folder), "-o", str(tmp_path / "new"), *flags]) == 0
    assert not load_network(tmp_path / "new")[0].refiner.is_idle


def test_real_pairs_are_trained_on_and_checked(folder, tmp_path, capsys):
    clean = (photo(3, 170)[0] * 255).byte()
    write_image(tmp_path / "pairs/noisy/a.png", add_noise(clean.float(), 9).clamp(0, 255).byte())
    write_image(tmp_path / "pairs/clean/b.png", clean)
    command = ["train-gauge", str(folder), "--examples=40", "--updates=1", "--overwrite", "-o"]
    with_pairs = [*command, str(tmp_path / "real"), "--pairs", str(tmp_path / "pairs")]
    assert main(with_pairs) == 1
    assert "has no clean version" in capsys.readouterr().err
    (tmp_path / "pairs/clean/b.png").rename(tmp_path / "pairs/clean/a.png")
    assert main(with_pairs) == 0
    (shot, truth), *others = read_pairs(tmp_path / "pairs", 160)
    assert (torch.equal(truth, clean), torch.equal(shot, clean), others) == (True, False, [])


def test_an_empty_folder_is_explained(tmp_path, capsys):
    assert main(["train-shrinkage", str(tmp_path), "-o", str(tmp_path / "w")]) == 1
    assert "holds no image" in capsys.readouterr().err


def test_the_gauge_command_writes_a_gauge(folder, tmp_path):
    output = tmp_path / "gauge"
    assert (
        main(["train-gauge", str(folder), "-o", str(output), "--examples", "12", "--updates", "3"])
        == 0
    )
    noisy = add_noise(photo())
    assert 0 < estimate_noise(noisy, gauge=output).sigma != estimate_noise(noisy).sigma


def test_soap_solves_a_badly_scaled_problem():
    rotation = torch.linalg.qr(torch.randn(6, 6)).Q
    matrix, target = torch.logspace(-2, 1, 6).unsqueeze(1) * rotation, torch.randn(6, 4)
    x = torch.zeros(6, 4, requires_grad=True)
    optimiser = Soap([x])
    for count in range(400):
        (matrix @ (x - target)).square().sum().backward()
        optimiser.step(0.1 * (1 - count / 400), count)
    assert (x - target).abs().max() < 0.05
