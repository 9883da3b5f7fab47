"""``scripts/setup.sh`` after an interruption, on a tiny project that installs without a network."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

SCRIPTS = Path(__file__).parents[1] / "scripts"
PROJECT = '[build-system]\nrequires = []\nbuild-backend = "backend"\nbackend-path = ["."]\n'
BACKEND = """
import shutil
def build_editable(folder, *_, **__):
    shutil.copy("project-1-py3-none-any.whl", folder)
    return "project-1-py3-none-any.whl"
"""


def write_wheel(folder, name, more=""):
    files = {
        "METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n{more}",
        "WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        "RECORD": f"{name}.py,sha256=0,0\n",
    }
    with zipfile.ZipFile(folder / f"{name}-1-py3-none-any.whl", "w") as wheel:
        wheel.writestr(f"{name}.py", "whole = True")
        for file, text in files.items():
            wheel.writestr(f"{name}-1.dist-info/{file}", text)


@pytest.mark.skipif(os.name == "nt", reason="uses POSIX paths")
def test_an_interrupted_installation_is_finished(tmp_path):
    shutil.copytree(SCRIPTS, tmp_path / "scripts")
    (tmp_path / "pyproject.toml").write_text(PROJECT)
    (tmp_path / "backend.py").write_text(BACKEND)
    write_wheel(tmp_path, "project", "Requires-Dist: cut\nRequires-Dist: gone\n")
    for name in ("cut", "gone"):
        write_wheel(tmp_path, name)
    script = """
    source scripts/setup.sh
    setup "" --no-index --find-links . --no-build-isolation
    "$PYTHON" -c "import cut, gone; assert cut.whole and gone.whole"
    """

    def set_up():
        environment = os.environ | {"BASE_PYTHON": sys.executable}
        done = subprocess.run(
            ["bash", "-c", script], cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return "Installing" in done.stderr

    # Stopped before the environment had its pip.
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", tmp_path / ".venv"], check=True)
    assert [set_up(), set_up()] == [True, False]

    # Stopped while one package was being written, and another removed.
    (packages,) = tmp_path.glob(".venv/lib/*/site-packages")
    (packages / "cut.py").write_text("")
    for path in ("cut-1.dist-info/INSTALLER", "gone.py", "../../../installed-base.toml"):
        (packages / path).unlink()
    assert set_up()
