import pytest

from torch_hosvd.io import atomic


def test_a_failed_write_leaves_the_old_file_alone(tmp_path):
    (path := tmp_path / ("n" * 255)).write_bytes(b"old")
    with pytest.raises(KeyboardInterrupt), atomic.replacing(path) as file:  # noqa: PT012
        file.write(b"new")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"


def test_sweep_spares_what_others_are_writing(tmp_path):
    with atomic.replacing(tmp_path / "theirs") as file:
        file.write(b"whole")
        atomic.sweep([tmp_path / "mine"])
    assert (tmp_path / "theirs").read_bytes() == b"whole"
