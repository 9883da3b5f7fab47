import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from PIL import Image

from tests.helpers import photo
from torch_hosvd.gmm import PatchGMM

TRAIN = ["train-gmm", "in", "--patch-size", "3", "--components", "3", "--epochs", "10"]


@pytest.fixture
def folder(run):
    Path("in").mkdir()
    Image.fromarray((photo()[0, 0] * 255).byte().numpy()).save("in/a.png")


def test_it_writes_a_prior_and_never_replaces_one_unasked(run, folder):
    outcome = run(*TRAIN)
    assert (outcome.code, sorted(os.listdir())) == (0, ["gmm.safetensors", "in"])
    assert "held-out log-likelihood" in outcome.err
    assert PatchGMM.load("gmm.safetensors").patch_size == 3
    assert "--overwrite" in run(*TRAIN).err


def test_too_little_data_and_a_damaged_checkpoint_are_named(run, folder):
    Path("empty").mkdir()
    assert "holds no image" in run("train-gmm", "empty").err
    assert "Too few patches" in run(*TRAIN, "--patches", 20).err
    Path("gmm.safetensors.checkpoint").write_text("junk")
    assert "damaged" in run(*TRAIN).err


def test_two_processes_train_the_same_prior_as_one(run, folder):
    run(*TRAIN, "-o", "alone", "--device", "cpu")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} "
        "-m torch_hosvd"
    )
    done = subprocess.run(
        [sys.executable, *launch.split(), *TRAIN, "-o", "together", "--device", "cpu"],
        capture_output=True,
        text=True,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"},
        timeout=600,
    )
    assert (done.returncode, done.stdout.count("Wrote")) == (0, 1), done.stderr
    together, alone = (PatchGMM.load(name).state_dict() for name in ("together", "alone"))
    torch.testing.assert_close(together, alone, atol=1e-4, rtol=1e-3)
