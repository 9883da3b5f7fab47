"""Files that release 0.1 (commit 7aa7331) wrote still open, and give the results that they gave.

``version1.zip`` holds them with their outputs, and the script that made them. It stands for the
files that users have, so it is never made anew.
"""

import csv
import json
import pickle
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest
import torch
from torch import nn

import torch_hosvd
from tests.helpers import OTHER_PLAN, photo, psnr
from torch_hosvd import LearnedHOSVD, NoiseModel, SOSBoosting, gmm, io, weights
from torch_hosvd.cli import main
from torch_hosvd.core import custom_op
from torch_hosvd.learned import files
from torch_hosvd.legacy import gauge
from torch_hosvd.legacy.training import synthesis
from torch_hosvd.names import PRESETS

new_enough = pytest.mark.skipif(torch.__version__ < "2.14", reason="torch 2.14 saved the programs")


@pytest.fixture(autouse=True)
def _among_the_files(tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name("version1.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["as shipped", "other shapes"])
def _any_default(request, tmp_path, monkeypatch):
    """The files must outlive a change of the shipped weights."""
    if request.param == "other shapes":
        files.save_network(tmp_path / "default", files.build(OTHER_PLAN), {})
        monkeypatch.setattr(files, "SHIPPED", tmp_path / "default")
    custom_op._build.cache_clear()
    yield
    custom_op._build.cache_clear()


any_default = pytest.mark.usefixtures("_any_default")


def noisy():
    return torch.load("input.pt")


def check(name, result):
    """Within a hundredth of sigma: another CPU rounds differently, and breaks a few ties otherwise."""
    assert (result - torch.load("outputs.pt")[name]).square().mean().sqrt() < 1e-3, name


@any_default
@pytest.mark.parametrize("preset", PRESETS)
def test_weights(preset):
    check(f"weights {preset}", LearnedHOSVD(preset, weights="weights.safetensors")(noisy(), 0.1))


@any_default
@pytest.mark.parametrize("preset", PRESETS)
def test_state_dicts_load_strictly_alone_and_nested(preset):
    alone, nested = LearnedHOSVD(preset), nn.Sequential(SOSBoosting(LearnedHOSVD(preset)))
    alone.load_state_dict(torch.load(f"state-{preset}.pt"))
    nested.load_state_dict(torch.load(f"nested-{preset}.pt"))
    saved_again = LearnedHOSVD(preset)
    saved_again.load_state_dict(alone.state_dict())
    for module in (alone, nested[0].denoiser, saved_again):
        check(f"state {preset}", module(noisy(), 0.1))


@any_default
def test_a_training_checkpoint_resumes():
    arguments = "photos -o tuned.safetensors --preset fast --rule-updates 2 --refiner-updates 2"
    assert main(["train-shrinkage", *arguments.split()]) == 0
    check("checkpoint", LearnedHOSVD("fast", weights="tuned.safetensors")(noisy(), 0.1))


def test_a_prior_its_state_dict_and_its_checkpoint():
    photos, reports = [io.read_image("photos/photo.png").pixels], []
    settings = {"patch_size": 4, "patches": 2000, "epochs": 2, "batch_size": 500, "interval": 3}
    resumed = gmm.fit(photos, 3, checkpoint="gmm.checkpoint", report=reports.append, **settings)
    assert [status.step for status in reports] == [6, 8]
    loaded = gmm.PatchGMM(torch.ones(3), torch.ones(3, 16), torch.ones(3, 16, 16))
    loaded.load_state_dict(torch.load("state-gmm.pt"))
    for prior in (gmm.PatchGMM.load("gmm.safetensors"), loaded, resumed):
        check("gmm", prior.log_likelihood(noisy().view(-1, 16) - 0.5, 0.1))


def test_a_noise_gauge():
    network = gauge.Gauge()
    network.load_state_dict(weights.load("gauge.safetensors", "noise gauge", 1)[0])
    check("gauge", network(gauge.features(gauge.opponent_blocks(noisy())))[0])
    shot, clean = synthesis.camera(photo(3, 200)[0], 0.04, seed=1)
    model = torch_hosvd.estimate_noise(shot, gauge="gauge.safetensors")
    assert model.map is None
    assert model != torch_hosvd.estimate_noise(shot)
    assert psnr(torch_hosvd.denoise(shot, noise=model), clean) > psnr(shot, clean)


def test_noise_models():
    camera, poisson, correlated = map(
        NoiseModel.from_json, Path("noise.jsonl").read_text().splitlines()
    )
    assert (camera.kind, camera.brightness, camera.level) == ("camera", (0, 9), (1.5, 0.5))
    assert (poisson.sigma, poisson.gain, poisson.floor) == (2, (0.5,), (1,))
    assert correlated.spectrum == ((2, 1), (1, 0.5))


def test_saved_modules():
    modules = torch.load("modules.pt", weights_only=False)
    assert len(modules) == 17
    for name, module in modules.items():
        assert type(module) is getattr(torch_hosvd, name)
        check(name, module(noisy(), 0.1))


@any_default
def test_pickles():
    fast, prior, status, model, transform, image = pickle.loads(Path("objects.pickle").read_bytes())
    fresh = LearnedHOSVD("fast")
    fresh.load_state_dict(fast.state_dict())
    compiled = torch.compile(fast, fullgraph=True, backend="eager")
    for module in (fast, fresh, compiled, pickle.loads(pickle.dumps(fast))):
        check("pickle", module(noisy(), 0.1))
    check("gmm", prior.log_likelihood(noisy().view(-1, 16) - 0.5, 0.1))
    assert status == gmm.Status(1, 2, 3.0)
    assert model == NoiseModel("camera", [[4.0]], brightness=[0, 9], level=[1.5, 0.5])
    assert torch.equal(transform(noisy()), torch_hosvd.transforms.Denoise(0.1)(noisy()))
    io.write_image("again.tif", image)
    assert Path("again.tif").read_bytes()[:2] == b"MM"
    assert io.read_image("again.tif").pixels.flatten().tolist() == list(range(12))


@new_enough
@any_default
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["best", "wrapped", "paper"])
def test_exported_and_traced_programs(name):
    for program in (torch.export.load(f"{name}.pt2").module(), torch.jit.load(f"{name}.jit")):
        check(f"program {name}", program(noisy()))


@new_enough
def test_importing_the_old_package_is_enough_to_load_a_program():
    program = (
        "import torch, torch_hosvd.denoisers\n"
        "torch.save(torch.export.load('wrapped.pt2').module()(torch.load('input.pt')), 'result.pt')"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    check("program wrapped", torch.load("result.pt"))


def test_an_unfinished_folder_resumes_and_reports_keep_their_fields():
    arguments = "photos page.tif -o unfinished --preset fast --report new.jsonl"
    assert main(["denoise", *arguments.split()]) == 0
    assert sorted(path.name for path in Path("unfinished").iterdir()) == ["page.tif", "photo.png"]
    assert Path("unfinished/photo.png").read_bytes() == Path("photos/photo.png").read_bytes()
    new = json.loads(Path("new.jsonl").read_text().splitlines()[0])
    for key, value in json.loads(Path("report.jsonl").read_text()).items():
        assert type(new[key]) is type(value)


def test_scores_keep_their_columns():
    assert main(["evaluate", "photos", "--sigma=20", "--method=hosvd", "--csv=new.csv"]) == 0
    old, new = (
        csv.DictReader(Path(f"{n}.csv").read_text().splitlines()) for n in ("scores", "new")
    )
    for before, now in zip(old, new, strict=True):
        assert list(now)[: len(before)] == list(before)
        assert float(now["psnr"]) == pytest.approx(float(before["psnr"]), abs=0.01)
