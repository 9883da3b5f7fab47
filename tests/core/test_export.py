"""Programs that run without this package. An export is slow, so each covers as much as it can."""

import logging
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import torch

from tests.helpers import add_noise, photo, psnr
from torch_hosvd import HOSVD, LearnedHOSVD

EXAMPLE = Path(__file__).parents[2] / "scripts" / "example_onnx.py"
ANY = torch.export.Dim.DYNAMIC
TOLERANCE = 0.05  # dB

ALONE = """
import sys, torch
program = torch.export.load("program.pt2").module()
torch.save(program(*torch.load("inputs.pt")), "result.pt")
assert "torch_hosvd" not in sys.modules
"""


@pytest.fixture(autouse=True)
def _without_trace_logs(monkeypatch):
    """torch takes pytest's log handlers as a request for a record of every step, which is slow."""
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "addHandler", lambda handler: None)
    monkeypatch.setattr(logging.getLogger("torch.__trace"), "handlers", [])


def assert_standard(model):
    onnx.checker.check_model(model)
    assert not model.functions
    assert {node.domain for node in model.graph.node} == {""}
    assert not {node.op_type for node in model.graph.node} & {"If", "Loop", "ScatterND"}


def test_the_example_runs_without_torch(tmp_path, capfd):
    example = runpy.run_path(EXAMPLE)
    example["main"](tmp_path)
    lines = [line for line in capfd.readouterr().out.splitlines() if line.startswith("in ")]
    alone, behind, deployed = (float(line.split()[-1].rstrip("%")) for line in lines)
    assert deployed == pytest.approx(behind, abs=1)
    assert deployed > alone + 15

    assert_standard(onnx.load(tmp_path / "classifier.onnx"))
    data = {**np.load(tmp_path / "crops.npz"), **np.load(tmp_path / "results.npz")}
    noisy, clean, denoised = (torch.from_numpy(data[key]) for key in ("noisy", "clean", "denoised"))
    expected = LearnedHOSVD("fast")(noisy, example["SIGMA"])
    assert psnr(denoised, clean) == pytest.approx(psnr(expected, clean), abs=TOLERANCE)


def test_onnx_takes_any_size_and_a_sigma_for_each_image():
    settings = 2, 3, 2, 2
    program = torch.onnx.export(
        HOSVD(*settings, wiener=False, backend="portable").eval(),
        (torch.rand(2, 2, 13, 15), torch.rand(2)),
        dynamic_shapes=({0: "batch", 2: "height", 3: "width"}, {0: "batch"}),
        verbose=False,
    )
    assert_standard(program.model_proto)
    session = onnxruntime.InferenceSession(program.model_proto.SerializeToString())
    for batch, height, width in (1, 24, 24), (3, 9, 30):
        clean, sigma = photo(2, 30)[..., :height, :width], torch.linspace(0.1, 0.15, batch)
        noisy = add_noise(clean.expand(batch, -1, -1, -1))
        (result,) = session.run(None, {"x": noisy.numpy(), "sigma": sigma.numpy()})
        expected = HOSVD(*settings, wiener=False)(noisy, sigma)
        assert psnr(torch.from_numpy(result), expected) > 50


def test_a_program_takes_any_size_masks_and_grey_stored_as_colour():
    sigma = torch.tensor(0.1)
    program = torch.export.export(
        LearnedHOSVD("fast", "portable"),
        (torch.rand(2, 3, 27, 35), 2 * sigma),
        dynamic_shapes=({0: ANY, 2: ANY, 3: ANY}, None),
    ).module()
    colour, grey, disc = photo(3, 48), photo(1, 48), torch.linspace(-1.1, 1.1, 48).square()
    disc = disc + disc.unsqueeze(1) < 1
    for clean, noisy in [
        (colour[..., :17, :], add_noise(colour[..., :17, :].expand(3, -1, -1, -1))),
        (colour * disc, add_noise(colour) * disc),
        (grey, add_noise(grey).repeat(1, 3, 1, 1)),
    ]:
        expected = psnr(LearnedHOSVD("fast")(noisy, sigma), clean)
        assert psnr(program(noisy, sigma), clean) == pytest.approx(expected, abs=TOLERANCE)


def test_a_program_with_a_pilot_and_a_map_of_sigma_runs_without_the_package(tmp_path):
    inputs = add_noise(photo(1, 16)), torch.linspace(0.05, 0.15, 16).repeat(16, 1)
    program = torch.export.export(
        HOSVD(3, 4, 3, 2, backend="portable"), tuple(map(torch.rand_like, inputs))
    )
    torch.export.save(program, tmp_path / "program.pt2")
    torch.save(inputs, tmp_path / "inputs.pt")
    subprocess.run([sys.executable, "-c", ALONE], cwd=tmp_path, check=True)
    assert psnr(torch.load(tmp_path / "result.pt"), HOSVD(3, 4, 3, 2)(*inputs)) > 50


def test_other_back_ends_are_refused_by_onnx():
    denoiser, inputs = HOSVD().eval(), (photo(size=8), torch.tensor(0.1))
    for model in (denoiser, torch.export.export(denoiser, inputs)):
        with pytest.raises(torch.onnx.OnnxExporterError, match='backend="portable"'):
            torch.onnx.export(model, inputs, verbose=False)


def test_it_says_what_it_cannot_export():
    with pytest.raises(NotImplementedError, match="with a sigma"):
        torch.export.export(HOSVD(backend="portable"), (photo(size=8),))
