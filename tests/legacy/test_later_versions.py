"""Files of format versions 2 to 5 still open, and give the results that they gave.

Each archive holds them with their outputs, and the script that made them. It is never made anew.
The gauge that measured the noise for those outputs is in it too, or else is ``gauge2.safetensors``.
"""

import zipfile
from pathlib import Path

import pytest
import torch

from torch_hosvd import LearnedHOSVD
from torch_hosvd.cli import main
from torch_hosvd.noise.estimators.network import files


@pytest.fixture(autouse=True, params=[2, 3, 4, 5])
def _among_the_files(tmp_path, monkeypatch, request):
    with zipfile.ZipFile(Path(__file__).with_name(f"version{request.param}.zip")) as archive:
        archive.extractall(tmp_path)
    own = tmp_path / "gauge.safetensors"
    of_that_time = files.load(
        own if own.exists() else Path(__file__).with_name("gauge2.safetensors")
    )
    monkeypatch.setattr(files, "shipped", lambda: of_that_time)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TORCH_HOSVD_BFLOAT16", "0")


def loaded():
    denoiser = LearnedHOSVD()
    denoiser.load_state_dict(torch.load("state.pt"))
    return denoiser


@pytest.mark.parametrize(
    "make",
    [
        lambda: LearnedHOSVD(weights="weights.safetensors"),
        lambda: torch.load("module.pt", weights_only=False),
        loaded,
    ],
    ids=["weights", "pickle", "state_dict"],
)
def test_a_network_gives_its_results(make):
    denoiser = make()
    for x, sigma, result in torch.load("results.pt"):
        assert (denoiser(x, sigma) - result).square().mean().sqrt() < 1e-3
    assert denoiser(x, sigma, axes="TCYX").isfinite().all()


def test_a_checkpoint_of_the_weights_that_then_shipped_resumes():
    arguments = "photos -o tuned --preset fast --rule-updates 0 --refiner-updates 2"
    assert main(["train-shrinkage", *arguments.split()]) == 0
    assert LearnedHOSVD("fast", weights="tuned").steps[0].plan.patch_size == 5
