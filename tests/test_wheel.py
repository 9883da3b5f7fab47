"""The package as users install it: from a wheel and from a git URL, outside the checkout."""

import os
import shutil
import subprocess
import sys
import sysconfig
import venv
import zipfile
from pathlib import Path

import pytest
from PIL import Image

from tests.cli.pictures import gain, pair, save

ROOT = Path(__file__).resolve().parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("dist")
    subprocess.run([*PIP, "wheel", "--no-deps", "--wheel-dir", folder, ROOT], check=True)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def place(tmp_path_factory):
    """Where both installs go in turn, so that the second finds the kernels compiled."""
    return tmp_path_factory.mktemp("install") / "venv"


def install(source, folder):
    """Install into a new environment, which borrows this one's dependencies but not its .pth."""
    venv.create(folder, clear=True, symlinks=os.name != "nt")
    paths = sysconfig.get_paths("venv", {"base": folder, "platbase": folder})
    Path(paths["purelib"], "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    python = shutil.which("python", path=paths["scripts"])
    command = [*PIP, "--python", python, "install", "--no-deps", "--ignore-installed", source]
    subprocess.run(command, check=True)
    for path in Path(paths["purelib"]).glob("torch_hosvd/backends/cpu/*.py"):
        os.utime(path, (1e9, 1e9))  # numba goes by the date; the kernels' names hash their content
    return shutil.which("torch-hosvd", path=paths["scripts"])


def check_denoises(source, place, folder):
    command = install(source, place)
    save(folder / "noisy.png", channels=1)
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["NUMBA_CACHE_DIR"] = str(place.with_name("kernels"))
    arguments = [command, "denoise", "noisy.png", "-o", "clean.png", "--preset", "fast"]
    subprocess.run(arguments, check=True, cwd=folder, env=environment)
    assert gain(Image.open(folder / "clean.png"), *pair(1)) > 2


def test_the_wheel_holds_the_package_and_nothing_else(wheel):
    with zipfile.ZipFile(wheel) as archive:
        names = {name for name in archive.namelist() if ".dist-info/" not in name}
    kinds = ("*.py", "*.c", "*.h", "*.safetensors", "*.png", "*.yaml", "py.typed")
    files = (path for kind in kinds for path in (ROOT / "torch_hosvd").rglob(kind))
    assert names == {path.relative_to(ROOT).as_posix() for path in files}
    assert {"torch_hosvd/py.typed", "torch_hosvd/weights/shrinkage.safetensors"} <= names


def test_installed_from_the_wheel(wheel, place, tmp_path):
    check_denoises(wheel, place, tmp_path)


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs a git checkout")
def test_installed_from_a_git_url(place, tmp_path):
    check_denoises(f"git+{ROOT.as_uri()}", place, tmp_path)
