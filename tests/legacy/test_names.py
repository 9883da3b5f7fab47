"""The names and arguments that release 0.1 offered are still there."""

import inspect
import json
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch
from typer.main import get_command

from tests.helpers import add_noise, photo, psnr
from torch_hosvd.cli import app

# Each released name with its arguments, and each command with its flags, as commit 7aa7331 had them.
RELEASED = json.loads(Path(__file__).with_name("version1.json").read_text())


@pytest.mark.parametrize(("path", "arguments"), RELEASED["names"].items())
def test_a_name_keeps_its_arguments(path, arguments):
    module, names = path.split(":")
    found = import_module(module)
    for name in names.split("."):
        found = getattr(found, name)
    if arguments is not None:
        now = list(inspect.signature(found).parameters.values())
        old = arguments.split()
        assert [parameter.name for parameter in now[: len(old)]] == old
        assert all(parameter.default is not parameter.empty for parameter in now[len(old) :])


@pytest.mark.parametrize(("command", "flags"), RELEASED["commands"].items())
def test_a_command_keeps_its_flags(command, flags):
    now = {flag for option in get_command(app).commands[command].params for flag in option.opts}
    assert set(flags.split()) <= now


def test_a_deep_old_path_can_be_the_first_import():
    program = "import torch_hosvd.denoisers.learned.model as m; m.LearnedHOSVD('fast')"
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("backend", ["auto", "eigh"])
@pytest.mark.parametrize("gradient", [False, True])
def test_a_method_written_against_the_old_manual_runs(backend, gradient):
    from torch_hosvd.denoisers.staged import StagedDenoiser

    from torch_hosvd.stage import Nearest, Rule, Stage

    class Soft(Rule):
        def shrink(self, core, pilot_core, mask):
            return torch.nn.functional.softshrink(core, 1.5), core.new_ones(len(core), 1)

    class Own:
        size, radius = 8, 6

        def __call__(self, guide, tile, level, compiled):
            assert compiled is (backend == "auto")
            return Nearest(8, 6)(guide=guide, tile=tile, level=level, compiled=compiled)

    class Method(StagedDenoiser):
        def _denoise(self, noisy, level):
            stage = Stage(6, 3, Own(), Soft(), pedestal=0)
            return stage(noisy, engine=self._engine(noisy, level), level=level)

    clean = photo(size=32)
    result = Method(backend, basis_gradient=False)(add_noise(clean).requires_grad_(gradient), 0.1)
    assert result.requires_grad == gradient
    assert psnr(result, clean) > 24
