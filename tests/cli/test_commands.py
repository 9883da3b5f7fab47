import csv
import io
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

import torch_hosvd
from tests.cli.pictures import pair, save
from tests.helpers import add_noise, photo
from torch_hosvd.cli.progress import Progress
from torch_hosvd.evaluation import scoring


def test_help_does_not_import_torch():
    code = """
import sys
from torch_hosvd.cli import app, main
for command in [[], *([c.name] for c in app.registered_commands)]:
    assert main([*command, "--help"]) == 0
assert not {"torch", "numpy", "numba"} & set(sys.modules)
"""
    out = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout
    assert b"--batch-size" in out


def test_an_error_is_one_line(run):
    Path("a.png").write_text("not a picture")
    code, _, err = run("demo", "a.png")
    assert (code, err.count("\n")) == (1, 1)
    assert err.startswith("error: a.png: It is not in any of the formats")


def test_a_terminal_gets_a_bar_without_markup(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "120")
    with Progress("Denoising", 3) as progress:
        progress.advance("[/bold]a.png")
    assert re.search(r"━.*1/3.*left  \[/bold\]a.png", terminal.getvalue())


def test_estimate(run):
    save("in/$_a^$.png", 1, 128)
    Path("in/broken.png").touch()
    code, out, err = run("estimate", "in", "--plot", "noise.png")
    model = torch_hosvd.estimate_noise(Image.open("in/$_a^$.png"))
    assert (code, out, err) == (
        1,
        f"in/$_a^$.png: {model}\n",
        "error: in/broken.png: It is empty.\n",
    )
    assert np.array(Image.open("noise.png")).std() > 0


def test_a_plot_without_matplotlib_says_what_to_install(run, monkeypatch):
    save("a.png")
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "torch-hosvd[plot]" in run("estimate", "a.png", "--plot", "noise.png").err


def test_scores_match_scikit_image():
    clean = photo(1)[0]
    noisy = add_noise(clean).clamp(0, 1)
    score, (x, y) = scoring.score(noisy, clean, (0, 1)), (noisy[0].numpy(), clean[0].numpy())
    settings = {"gaussian_weights": True, "use_sample_covariance": False, "data_range": 1}
    assert score.psnr == pytest.approx(peak_signal_noise_ratio(y, x), abs=1e-4)
    assert score.ssim == pytest.approx(structural_similarity(x, y, **settings), abs=1e-3)
    assert score.ncc == pytest.approx(np.corrcoef(x.ravel(), y.ravel())[0, 1])


def test_evaluate(run):
    Path("in").mkdir()
    Image.fromarray(pair(3, 64)[0]).save("in/=1+1.png")
    Image.fromarray(pair(1, 64)[0]).save("in/grey.png")
    flags = "--sigma 25 --method learned --method hosvd --csv scores.csv --picture sheet.png"
    code, out, _ = run("evaluate", "in", *flags.split())
    assert code == 0
    table = {line.split()[0]: float(line.split()[1]) for line in out.splitlines()[1:]}
    assert table["noisy"] == pytest.approx(20 * np.log10(255 / 25), abs=0.2)
    assert min(table["learned"], table["hosvd"]) > 26
    rows = list(csv.DictReader(Path("scores.csv").read_text().splitlines()))
    assert [row["file"] for row in rows] == ["./=1+1.png"] * 3 + ["grey.png"] * 3
    assert np.mean([float(r["psnr"]) for r in rows[2::3]]) == pytest.approx(
        table["hosvd"], abs=0.01
    )
    np.testing.assert_array_equal(np.array(Image.open("sheet.png"))[30:94, 6:70], pair(3, 64)[0])


@pytest.mark.parametrize("noise", ["correlated", "photon", "camera"])
def test_evaluate_blind_on_other_noise(run, noise):
    Image.fromarray(pair(3, 128)[0]).save("a.png")
    code, out, _ = run("evaluate", "a.png", "--sigma", 12, "--noise", noise, "--blind")
    noisy, result = (float(line.split()[1]) for line in out.splitlines()[1:])
    assert code == 0
    assert noisy == pytest.approx(20 * np.log10(255 / 12), abs=3 if noise == "camera" else 0.3)
    assert result > noisy + 1


def test_demo(run):
    code, out, _ = run("demo", "--preset", "fast")
    before, after = map(float, re.findall(r"([\d.]+) dB", out))
    assert (code, after > before + 8) == (0, True)
    assert re.search(r"First call: [\d.]+ s\nDenoising: [\d.]+ s", out)
    assert Image.open("demo.png").width > 2 * 451


def test_demo_adds_no_noise_to_a_file_and_never_replaces_it(run):
    save("demo.png")
    assert run("demo", "demo.png").code == 2
    assert "Found white noise" in run("demo", "demo.png", "-o", "b.png").out
    np.testing.assert_array_equal(np.array(Image.open("b.png"))[30:70, 6:46], pair()[1])
