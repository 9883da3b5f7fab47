"""Outputs are compared with inputs by what they are, and not by their names."""

import os
from pathlib import Path

import pytest

from torch_hosvd.folders import jobs
from torch_hosvd.folders.jobs import check_spares, plan


@pytest.fixture(autouse=True)
def _two_images(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("in/a.png", "in/deep/b.png"):
        Path(name).parent.mkdir()
        Path(name).touch()


@pytest.mark.parametrize("link", [os.link, os.symlink])
def test_a_link_to_an_input_is_no_output(link):
    os.mkdir("out")
    link(os.path.abspath("in/deep/b.png"), "out/a.png")
    with pytest.raises(ValueError, match="also an input"):
        plan([Path("in")], "out")
    with pytest.raises(ValueError, match="would replace an image"):
        check_spares(Path("out/a.png"), [Path("in/deep/b.png")], "--report")


@pytest.mark.parametrize(
    ("source", "output"), [("in", "mount"), ("in/a.png", "mount"), ("in/a.png", "mount/a.png")]
)
def test_a_second_route_that_no_path_shows(monkeypatch, source, output):
    """A bind mount, or a disk that ignores case, is a link that cannot be resolved."""
    os.symlink("in", "mount")
    monkeypatch.setattr(os.path, "realpath", os.path.abspath)
    with pytest.raises(ValueError, match=r"also (the|an) input"):
        plan([Path(source)], output)


def test_nothing_is_written_into_a_store_that_is_read():
    Path("in/zarr.json").touch()
    with pytest.raises(ValueError, match="also an input"):
        plan([Path("in")], "in/clean.zarr")


def test_names_that_differ_in_case_clash_only_where_the_disk_ignores_it(monkeypatch):
    Path("in/deep/A.png").touch()
    inputs = [Path("in/a.png"), Path("in/deep/A.png")]
    monkeypatch.setattr(jobs, "ignores_case", lambda path: False)
    assert len(plan(inputs, "out")[0]) == 2
    monkeypatch.setattr(jobs, "ignores_case", lambda path: True)
    with pytest.raises(ValueError, match="would both be written"):
        plan(inputs, "out")
