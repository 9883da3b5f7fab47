"""Real processes: killed, and under torchrun."""

import os
import socket
import subprocess
import sys
from datetime import timedelta

import pytest

from tests.cli.pictures import pair, report, save, tree
from tests.io.files import write_slice
from torch_hosvd.folders import ranks

LOOPBACK = "lo" if sys.platform == "linux" else "lo0"

# Forks from one warm process, which saves importing torch for each kill. Each child is killed at a
# random moment after it has begun its first or second write, so the kills fall among the writes and
# the computing however fast the machine is.
KILLER = """
import os, random, signal, time
from pathlib import Path
from torch_hosvd.cli import main

command = "denoise in --preset fast --threads 1 --quiet -o".split()
assert main([*command, "calm"]) == 0
random.seed(0)
littered = 0
for kill in range(20):
    reader, writer = os.pipe()
    if (child := os.fork()) == 0:
        sync = os.fsync
        def slow_disk(file):
            os.write(writer, b".")
            time.sleep(0.02)
            sync(file)
        os.fsync = slow_disk
        main([*command, "out", "--report", "report.jsonl"])
        os._exit(0)
    os.close(writer)
    for _ in range(random.randint(2, 3)):  # the first write is the empty report's
        os.read(reader, 1)
    time.sleep(random.uniform(0, 0.03))
    os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL, "it finished before the kill"
    os.close(reader)
    littered += any(Path("out").glob(".*"))
    for path in Path("out").glob("[!.]*"):
        assert path.read_bytes() == Path("calm", path.name).read_bytes()
assert littered, "no kill fell inside a write"
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_twenty_kills_change_nothing(run):
    for i in range(70):
        save(f"in/{i}.{('png', 'tif', 'jpg')[i % 3]}", 1, 24, seed=i)
    environment = os.environ | {"OMP_NUM_THREADS": "1", "CUDA_VISIBLE_DEVICES": ""}
    subprocess.run([sys.executable, "-c", KILLER], check=True, env=environment, timeout=600)
    flags = "--preset fast --device cpu --report report.jsonl"
    assert run("denoise", "in", "-o", "out", *flags.split()).code == 0
    assert tree("out") == tree("calm")
    assert sorted(os.listdir()) == ["calm", "in", "out", "report.jsonl"]
    assert {line["outcome"] for line in report()} == {"skipped", "denoised"}


def free_port():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        return free.getsockname()[1]


def test_a_rank_that_never_joins_ends_the_wait(run, monkeypatch):
    save("a.png")
    place = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "GLOO_SOCKET_IFNAME": LOOPBACK}
    for name, value in (place | {"RANK": 0, "WORLD_SIZE": 2}).items():
        monkeypatch.setenv(name, str(value))
    monkeypatch.setattr(ranks, "JOIN_TIMEOUT", timedelta(seconds=1))
    code, _, err = run("denoise", "a.png", "-o", "out")
    assert (code, "The 2 ranks did not meet" in err) == (1, True), err
    assert os.listdir() == ["a.png"]


def test_two_ranks_share_the_files_and_the_report_is_whole(run):
    for i in range(6):
        save(f"in/{i}.png", 1, 24, seed=i)
    for i in range(3):  # a series, which is not shared out
        write_slice(f"in/s{i}.dcm", pair(1, 24, i, 4095, "uint16")[1], i)
    os.truncate("in/3.png", 100)  # the second rank's
    run("denoise", "in", "-o", "alone", "--device", "cpu")
    port = free_port()
    command = (
        f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} "
        "-m torch_hosvd denoise in -o out --device cpu --report report.jsonl"
    )
    environment = os.environ | {"GLOO_SOCKET_IFNAME": LOOPBACK}
    done = subprocess.run(
        [sys.executable, *command.split()],
        capture_output=True,
        text=True,
        env=environment,
        timeout=600,
    )
    assert done.stdout == "8 denoised, 0 skipped, 1 failed.\n", done.stderr
    assert done.returncode == 1
    assert done.stderr.count("[3/3]") == done.stderr.count("[6/6]") == 1
    assert tree("out") == tree("alone")
    outcomes = [(f"in/{i}.png", "failed" if i == 3 else "denoised") for i in range(6)]
    outcomes += [(f"in/s{i}.dcm", "denoised") for i in range(3)]
    assert [(line["file"], line["outcome"]) for line in report()] == outcomes


def test_the_command_leaves_torchs_compiler_unimported(tmp_path):
    save(tmp_path / "a.png", size=64)
    program = """
import sys
from torch_hosvd.cli import main
assert main(["denoise", "a.png", "-o", "b.png"]) == 0
assert not {"torch._dynamo", "sympy", "torchvision", "kornia"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
