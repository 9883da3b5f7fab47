"""The scripts that make the manual."""

import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import torch

import torch_hosvd

SCRIPTS = Path(__file__).parents[1] / "scripts"


def test_a_kept_figure_is_reused_only_by_the_code_that_made_it(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    experiments = import_module("reproduction.experiments")
    source = Path(shutil.copy(torch_hosvd.__file__, tmp_path))
    monkeypatch.setattr(torch_hosvd, "__file__", str(source))
    monkeypatch.setattr(experiments, "CACHE", tmp_path / "cache")
    monkeypatch.setattr(experiments, "fingerprint", experiments.fingerprint.__wrapped__)
    trial = experiments.Trial("flat", 1, torch.ones(1), torch.ones(1), quantised=False, fresh=False)
    assert trial.measure("method", lambda: 1) == trial.measure("method", lambda: 2) == 1
    source.write_text("changed = True")
    assert trial.measure("method", lambda: 3) == 3


def test_the_api_reference_builds_with_every_public_name(tmp_path):
    subprocess.run([sys.executable, SCRIPTS / "reference.py", tmp_path], check=True)
    page = (tmp_path / "torch_hosvd.html").read_text(encoding="utf-8")
    assert all(f'<section id="{name}">' in page for name in torch_hosvd.__all__)
    assert "Denoise an image, and return the same kind" in page
    assert 'id="Stage"' in (tmp_path / "torch_hosvd/stage.html").read_text(encoding="utf-8")
