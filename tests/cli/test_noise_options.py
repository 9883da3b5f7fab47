import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from tests.cli.pictures import pair
from tests.helpers import photo, psnr
from torch_hosvd import LearnedHOSVD, NoiseModel, denoise, estimate_noise
from torch_hosvd.cli import main
from torch_hosvd.io import read_image, write_image
from torch_hosvd.learned import files
from torch_hosvd.legacy.training import synthesis
from torch_hosvd.noise.estimators.network import files as gauge


@pytest.fixture(autouse=True)
def shots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shots = [(synthesis.camera(photo(3, 96)[0], 0.03, seed)[0] * 255).byte() for seed in (1, 2)]
    for name, shot in zip("ab", shots, strict=True):
        write_image(f"{name}.png", shot)
    return shots


def run(line):
    return main(line.split())


def test_a_saved_model_serves_other_files(shots):
    assert run("estimate a.png --save model.json --plot map.png") == 0
    model = NoiseModel.from_json(Path("model.json").read_text())
    assert model == estimate_noise(shots[0])
    assert Image.open("map.png").size == (1100, 800)
    assert run("denoise b.png -o out.png --noise-model model.json") == 0
    assert torch.equal(read_image("out.png").pixels, denoise(shots[1], noise=model))


def test_own_weights_and_gauge_are_put_to_work(shots):
    network, denoiser = gauge.load(gauge.SHIPPED), LearnedHOSVD("fast")
    network.exit.bias.data[-5:-1] += 1.0  # reads 35% higher
    gauge.save("gauge", network, {})
    denoiser.steps[0].refiner.exit.weight.zero_()
    files.save_network("weights", denoiser.steps, {})
    assert run("denoise a.png -o 1.png --gauge gauge") == 0
    assert run("denoise a.png -o 2.png --weights weights --preset fast") == 0
    model = estimate_noise(shots[0], gauge="gauge")
    assert model.sigma > 1.2 * estimate_noise(shots[0]).sigma
    assert torch.equal(read_image("1.png").pixels, denoise(shots[0], noise=model))
    assert (
        read_image("2.png").pixels - denoiser(shots[0].float()).clamp(0, 255)
    ).abs().max() <= 0.51


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("denoise a.png -o c.png --noise-model b.png", "b.png: This is not a noise model"),
        ("denoise a.png -o c.png --gauge b.png", "b.png is damaged"),
        ("denoise a.png -o c.png --noise-model b.png --sigma 3", "Give only one"),
        ("estimate a.png b.png --save c.png", "takes one image"),
        ("estimate a.png --save a.png", "--save"),
    ],
)
def test_mistakes_are_explained_before_any_work(line, message, shots, capsys):
    assert run(line) == 2
    assert message in capsys.readouterr().err
    assert not Path("c.png").exists()
    assert torch.equal(read_image("a.png").pixels, shots[0])


@pytest.mark.parametrize("suffix", ["tif", "png", "npy", "fits", "mrc", "nii"])
def test_low_counts_get_a_warning_and_float32_keeps_them(suffix, capsys):
    clean = photo(1, 96)[0] * 0.3
    write_image(f"counts.{suffix}", torch.poisson(clean).to(torch.uint16))
    assert run(f"denoise counts.{suffix} -o rounded --report report.jsonl") == 0
    assert "--dtype float32" in capsys.readouterr().err
    assert "--dtype float32" in json.loads(Path("report.jsonl").read_text())["warnings"][-1]
    if suffix == "png":
        assert run("denoise counts.png -o kept.png --dtype float32") == 1
        assert "TIFF" in capsys.readouterr().err.upper()
    kept = "kept.tif" if suffix == "png" else f"kept.{suffix}"
    assert run(f"denoise counts.{suffix} -o {kept} --dtype float32") == 0
    result = read_image(kept).pixels
    assert result.dtype == torch.float32
    assert result.mean().item() == pytest.approx(clean.mean().item(), rel=0.08)
    assert psnr(result, clean) > 24


def test_grain_puts_back_a_share_of_what_was_removed(capsys):
    np.save("a.npy", y := pair(1, dtype="float32")[1])
    for name, grain in (("b.npy", "0"), ("c.npy", "0,25")):
        assert run(f"denoise a.npy -o {name} --grain {grain} --preset fast") == 0
    np.testing.assert_allclose(np.load("c.npy"), 0.75 * np.load("b.npy") + 0.25 * y, atol=1e-3)
    assert run("denoise a.npy -o d.npy --grain 1.5") == 2
    assert "from 0 to 1" in capsys.readouterr().err
