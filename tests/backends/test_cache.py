"""No state of the kernels' cache stops a kernel."""

import errno
import io
import sys

import pytest

from torch_hosvd.backends.cpu import compiler
from torch_hosvd.backends.cpu.compiler import device_function
from torch_hosvd.cli.progress import Progress


@pytest.fixture(autouse=True)
def _own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", str(tmp_path))


def compiles():
    """Call a kernel as a new process would, and return whether it had to be compiled."""

    def double(x):
        return 2 * x

    kernel = compiler.kernel(double)
    assert kernel(21) == 42
    return not kernel.stats.cache_hits


def flipped(data):
    middle = len(data) // 2
    return data[:middle] + bytes(255 - byte for byte in data[middle:][:8]) + data[middle + 8 :]


DAMAGE = {
    "emptied": lambda data: b"",
    "cut": lambda data: data[: len(data) // 2],
    "zeroed": lambda data: bytes(len(data)),
    "changed": flipped,
}


@pytest.mark.parametrize("damage", DAMAGE)
@pytest.mark.parametrize("files", ["*.nbi", "*.nbc"])  # the index, and the code
def test_a_damaged_cache_is_mended(tmp_path, files, damage):
    assert compiles()
    (path,) = tmp_path.rglob(files)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert [compiles(), compiles()] == [True, False]


@pytest.mark.parametrize("number", [errno.ENOSPC, errno.EACCES])
def test_kernels_run_when_saving_fails(monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "No")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile._open_for_write", refuse)
    assert [compiles(), compiles()] == [True, True]


def test_kernels_run_where_no_cache_can_be_made(monkeypatch):
    monkeypatch.setattr("numba.core.caching.CacheImpl._locator_classes", [])
    assert compiles()


@pytest.mark.parametrize(("is_terminal", "quiet"), [(True, False), (True, True), (False, False)])
def test_a_terminal_is_told_of_compiling_but_not_of_loading(monkeypatch, is_terminal, quiet):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    for _ in range(2):
        with Progress("Denoising", 1, quiet=quiet):
            compiles()
    assert stream.getvalue().count("Compiling") == (is_terminal and not quiet)


def test_closures_have_names_of_their_own_in_the_cache():
    def factory(n):
        return device_function(lambda: n)

    assert len({factory(n).py_func.__qualname__ for n in range(3)}) == 3
