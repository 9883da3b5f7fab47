"""Sharing jobs among threads, with torch's OpenMP library and without."""

import multiprocessing
import sys
import threading
import time

import pytest
import torch

from torch_hosvd import HOSVD, threads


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


def test_no_job_is_done_twice_where_iterators_are_not_atomic():
    """As in free-threaded Python."""

    class Jobs:
        next = 0

        def __len__(self):
            return 20

        def __iter__(self):
            return self

        def __next__(self):
            job = self.next
            time.sleep(1e-3)
            self.next = job + 1
            if job >= len(self):
                raise StopIteration
            return job

    done = []
    threads.share(done.extend, Jobs())
    assert sorted(done) == list(range(20))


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


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_denoises_after_its_parent_has():
    denoiser, x = HOSVD(4, 2, 1, 4, wiener=False), torch.randn(1, 256, 256)  # enough for threads
    expected = denoiser(x, 1)

    def compare():
        assert torch.equal(denoiser(x, 1), expected)

    child = multiprocessing.get_context("fork").Process(target=compare, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0
    assert torch.get_num_threads() == 3
    compare()
