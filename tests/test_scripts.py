"""The scripts that make the manual."""

import ast
import shutil
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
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


@pytest.mark.parametrize("script", sorted(SCRIPTS.rglob("*.py")), ids=lambda path: path.name)
def test_a_script_uses_only_names_that_the_package_has(script):
    """Most scripts need data or peers to run, so their source is checked."""
    tree, imported = ast.parse(script.read_text(encoding="utf-8")), {}
    for node in tree.body:  # imports within functions may need an extra
        if isinstance(node, ast.ImportFrom) and node.module.startswith("torch_hosvd"):
            module = import_module(node.module)
            for alias in node.names:
                if not hasattr(module, alias.name):
                    import_module(f"{node.module}.{alias.name}")
                imported[alias.asname or alias.name] = getattr(module, alias.name)
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) in imported:
            assert hasattr(imported[node.value.id], node.attr), ast.unparse(node)


def test_a_section_replaces_only_the_text_between_its_marks(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(SCRIPTS)
    page, text = (
        tmp_path / "page.md",
        "σ\n<!-- a -->\n{}\n<!-- /a -->\n<!-- b -->\nb\n<!-- /b -->\n",
    )
    page.write_text(text.format("old"), encoding="utf-8")
    import_module("benchmarks.protocol").write_section(page, "a", "new")
    assert page.read_text(encoding="utf-8") == text.format("new")


def test_the_api_reference_builds_with_every_public_name(tmp_path):
    subprocess.run([sys.executable, SCRIPTS / "reference.py", tmp_path], check=True)
    page = (tmp_path / "torch_hosvd.html").read_text(encoding="utf-8")
    assert all(f'<section id="{name}">' in page for name in torch_hosvd.__all__)
    assert "Denoise an image, and return the same kind" in page
    assert 'id="Stage"' in (tmp_path / "torch_hosvd/stage.html").read_text(encoding="utf-8")
