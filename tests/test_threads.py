"""Sharing jobs among threads, with torch's OpenMP library and without."""

import multiprocessing
import sys
import threading

import pytest
import torch

from torch_hosvd import threads


@pytest.fixture(autouse=True, params=["torch's", "our own"])
def _three_threads(request, monkeypatch):
    torch.set_num_threads(3)
    if request.param == "our own":
        monkeypatch.setattr(threads, "_openmp", lambda: None)


def meet():
    barrier, done = threading.Barrier(3, timeout=30), []

    def work(jobs):
        barrier.wait()
        done.extend(jobs)

    threads.share(work, range(50))
    assert sorted(done) == list(range(50))


def test_each_job_is_done_once_by_threads_that_run_together():
    meet()


@pytest.mark.parametrize("error", [MemoryError, KeyboardInterrupt])
def test_an_error_in_any_thread_reaches_the_caller(error):
    def work(jobs):
        if 7 in jobs:
            raise error

    with pytest.raises(error):
        threads.share(work, range(50))


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_threads_also_help_after_a_fork():
    meet()
    child = multiprocessing.get_context("fork").Process(target=meet, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
