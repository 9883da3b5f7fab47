import threading
import weakref

import numpy as np
import pytest
import torch

from tests.io.files import write_video
from torch_hosvd.folders import batch
from torch_hosvd.folders.batch import BatchRun
from torch_hosvd.folders.jobs import plan
from torch_hosvd.folders.method import Method
from torch_hosvd.folders.ranks import choose_device
from torch_hosvd.io import stacks
from torch_hosvd.pipeline import streaming
from torch_hosvd.pipeline.frames import Report


def jobs_for(folder, sides, output="out"):
    (folder / "in").mkdir(exist_ok=True)
    for i, side in enumerate(sides):
        np.save(folder / f"in/{i:03}.npy", np.random.default_rng(i).normal(0, i + 1, (side, side)))
    return plan([folder / "in"], str(folder / output))[0]


def negate(source, *_, **__):
    return -source.image, [Report(1.0)] * len(source.image)


def test_images_of_one_size_are_batched(tmp_path):
    shapes, jobs = [], jobs_for(tmp_path, [8, 9] * 4 + [8])

    def method(source, *_):
        shapes.append((len(source.image), source.image.shape[-1]))
        return negate(source)

    assert len(list(BatchRun(method, batch_size=4).run(jobs))) == 9
    assert shapes == [(4, 8), (4, 9), (1, 8)]
    for job in jobs:
        np.testing.assert_array_equal(np.load(job.target), -np.load(job.source))


def test_a_bad_file_does_not_take_its_batch_with_it(tmp_path, device):
    method = Method.of("learned", "fast", device)
    alone, batched = (jobs_for(tmp_path, [24] * 4, name) for name in ("alone", "batched"))
    np.save(alone[1].source, np.full((24, 24), np.nan))
    list(BatchRun(method).run(alone))
    errors = {r.job: r.error for r in BatchRun(method, batch_size=2).run(batched) if r.error}
    assert list(errors) == [batched[1]]
    assert "NaN" in errors[batched[1]]
    for i in (0, 2, 3):
        np.testing.assert_allclose(np.load(batched[i].target), np.load(alone[i].target), atol=0.01)


@pytest.mark.parametrize(("batch_size", "most"), [(1, 6), (4, 18)])
def test_few_files_are_held_at_a_time(tmp_path, monkeypatch, batch_size, most):
    alive, counts, read = weakref.WeakSet(), [], batch.load

    def counting(*arguments, **options):
        alive.add(image := read(*arguments, **options))
        counts.append(len(alive))
        return image

    monkeypatch.setattr(batch, "load", counting)
    list(BatchRun(negate, batch_size=batch_size).run(jobs_for(tmp_path, range(8, 108))))
    assert len(counts) == 100
    assert max(counts) <= most


def test_reading_and_writing_overlap_the_computing(tmp_path, monkeypatch):
    """The third read, the second computation and the first write can only end together."""
    meeting = threading.Barrier(3, timeout=60)

    def meets(function, at):
        calls = iter(range(1, 4))

        def wrapped(*arguments, **options):
            if next(calls) == at:
                meeting.wait()
            return function(*arguments, **options)

        return wrapped

    monkeypatch.setattr(batch, "load", meets(batch.load, 3))
    monkeypatch.setattr(batch, "save", meets(batch.save, 1))
    results = BatchRun(meets(negate, 2)).run(jobs_for(tmp_path, [8] * 3))
    assert [result.outcome for result in results] == ["denoised"] * 3


def test_each_rank_takes_its_own_gpu(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 4)
    monkeypatch.setattr("torch_hosvd.folders.ranks._try_out", lambda device: None)
    monkeypatch.setenv("LOCAL_RANK", "2")
    assert choose_device("auto") == choose_device("cuda") == torch.device("cuda:2")
    assert choose_device("cuda:1") == torch.device("cuda:1")


def test_a_long_video_is_limited_by_its_window(tmp_path):
    assert stacks.WINDOW_PAGES == streaming.LEAST_FRAMES
    write_video(source := tmp_path / "a.mkv", np.zeros((60, 10, 10), "u1"), "ffv1", "gray")
    jobs = plan([source], str(tmp_path / "b.mkv"))[0]
    (refused,), (done,) = (BatchRun(negate, max_megapixels=m).run(jobs) for m in (0.0019, 0.0021))
    assert ("--max-megapixels" in refused.error, done.outcome) == (True, "denoised")


def test_a_video_that_cannot_be_encoded_is_refused_before_it_is_denoised(tmp_path):
    frames = np.zeros((3, 11, 11), "u1")
    write_video(source := tmp_path / "a.mkv", frames, "ffv1", "gray", times=[0, 7, 90])
    calls, jobs = [], plan([source], str(tmp_path / "b.mxf"))[0]
    (result,) = BatchRun(lambda *arguments, **_: calls.append(arguments)).run(jobs)
    assert (result.outcome, calls) == ("failed", [])
