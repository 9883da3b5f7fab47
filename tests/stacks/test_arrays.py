"""Axes in any order, and arrays that are not in memory."""

import dask.array as da
import numpy as np
import pytest
import torch
import zarr
from hypothesis import given
from hypothesis import strategies as st

from tests.stacks.scenes import GREY, gain, noisy, pan, volume
from torch_hosvd import LearnedHOSVD, denoise, estimate_noise
from torch_hosvd.pipeline import streaming
from torch_hosvd.pipeline.frames import Input
from torch_hosvd.pipeline.layout import Layout


@st.composite
def layouts(draw):
    letters = [*draw(st.sets(st.sampled_from("TZCBQ"))), "Y", "X"]
    axes = "".join(draw(st.permutations(sorted(letters))))
    return axes, tuple(draw(st.integers(1, 30 if a == "T" else 4)) for a in axes)


@given(layouts())
def test_streaming_visits_every_value_once_even_in_place(layout):
    axes, shape = layout
    array = np.arange(np.prod(shape), dtype=np.float32).reshape(shape)
    expected = 3 * array

    def job(frames):
        return frames.image + 2 * frames.sigma, [None] * len(frames.image)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(streaming, "WINDOW", 1)
        said = list(
            streaming.stream(job, Input(array, array.copy()), Layout.of(array, axes), array)
        )
    assert sum(map(len, said)) == Layout.of(array, axes).size("TZB")
    assert np.array_equal(array, expected)


@given(layouts(), st.sampled_from([None, 1.0]))
def test_any_small_shape_comes_back_finite(layout, sigma):
    y = noisy(np.zeros(layout[1]), 1)
    result = denoise(y, sigma, axes=layout[0], preset="fast")
    assert (result.shape, result.dtype) == (y.shape, y.dtype)
    assert np.isfinite(result).all()


@pytest.mark.parametrize("axes", ["TYXC", "CYXT", "YXTS"])
def test_the_order_of_the_axes_does_not_matter(axes):
    y = noisy(pan(GREY, 4, 24)[:, None] * np.array([1, 0.5])[:, None, None], 10)
    order = ["TCYX".index(axis) for axis in axes.replace("S", "C")]
    wanted = denoise(y, 10, axes="TCYX").transpose(order)
    np.testing.assert_allclose(denoise(y.transpose(order), 10, axes=axes), wanted, atol=1e-3)
    module = LearnedHOSVD()(torch.from_numpy(y).permute(order), 10, axes=axes)
    np.testing.assert_allclose(module, wanted, atol=1e-3)


def test_unrelated_images_stay_apart():
    y = noisy(pan(GREY, 3, 56), 10)
    assert np.array_equal(denoise(y, axes="BYX"), denoise(y[..., None], channel_axis=-1)[..., 0])


@pytest.mark.parametrize("sigma", [20, None])
@pytest.mark.parametrize("axes", ["TYX", "ZYX"])
def test_windows_leave_no_seams(axes, sigma, monkeypatch):
    y = noisy(clean := volume(34, 48, 48), 20)
    whole = denoise(y, sigma, axes=axes, preset="fast")
    monkeypatch.setattr(streaming, "WINDOW", 1)
    windowed = denoise(y, sigma, axes=axes, preset="fast")
    assert not np.array_equal(windowed, whole)
    assert min(gain(*frames) for frames in zip(windowed, whole, clean, strict=True)) > -0.3


def test_mapped_and_zarr_arrays_are_read_a_window_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(streaming, "WINDOW", 1)
    y = noisy(volume(50, 16, 16), 20).clip(0).astype(np.uint16)
    wanted, reads = denoise(y, 20, axes="TYX", preset="fast"), []

    class Watched:
        shape, dtype, store = y.shape, y.dtype, zarr.create_array({}, data=y, chunks=(7, 8, 8))

        def __getitem__(self, index):
            reads.append(len(part := self.store[index]))
            return part

    out = np.lib.format.open_memmap(tmp_path / "out.npy", "w+", y.dtype, y.shape)
    assert denoise(Watched(), 20, axes="TYX", preset="fast", out=out) is out
    assert max(reads) <= streaming.LEAST_FRAMES
    assert np.array_equal(np.load(tmp_path / "out.npy"), wanted)

    np.save(tmp_path / "in.npy", y)
    floats = zarr.zeros(y.shape, dtype="f4")
    denoise(np.load(tmp_path / "in.npy", mmap_mode="r"), 20, axes="TYX", preset="fast", out=floats)
    assert np.array_equal(floats[...].round().clip(0), wanted)
    assert (floats[...] % 1).mean() > 0.4


@pytest.mark.parametrize("blind", [False, True])
def test_the_recipe_for_dask_equals_the_whole(blind):
    y = noisy(clean := volume(48, 48, 48 if blind else 96), 20)
    known = {"noise": estimate_noise(y, axes="ZYX")} if blind else {"sigma": 20}
    known |= {"axes": "ZYX", "preset": "fast"}
    blocks = da.from_array(y, chunks=(24, 48, 48))
    result = blocks.map_overlap(denoise, depth=16, boundary="none", meta=blocks._meta, **known)
    result, whole = result.compute(scheduler="synchronous"), denoise(y, **known)
    assert abs(gain(result, whole, clean)) < 0.05
    assert gain(result, whole, clean, np.s_[23:25]) > -0.2


@pytest.mark.parametrize("shape", [(10, 20, 20), (20, 20, 20), (8, 24, 30)])
def test_a_stack_without_axes_is_warned_of(shape):
    for y in (np.zeros(shape), torch.zeros(shape)):
        with pytest.warns(UserWarning, match='axes="ZYX"'):
            denoise(y, 1)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("shape", [(20, 20, 31), (30, 24, 22), (9, 9, 3)])
def test_a_spectrum_is_not(shape):
    assert denoise(np.zeros(shape), 1).shape == shape


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"axes": "YX"}, "names 2 axes"),
        ({"axes": "THW"}, "must have Y and X"),
        ({"axes": "YYX"}, "each once"),
        ({"axes": "ZYX", "channel_axis": 0}, "Leave out channel_axis"),
        ({"axes": "ZYX", "sigma": np.ones((2, 9))}, "sigma has shape"),
        ({"axes": "ZYX", "out": np.zeros((4, 8, 8))}, "out has shape"),
        ({"axes": "ZYX", "out": np.zeros((4, 8, 9), np.uint8)}, "could lose values"),
        ({"axes": "ZYX", "out": np.broadcast_to(0.0, (4, 8, 9))}, "read-only"),
    ],
)
def test_bad_arguments_are_explained(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        denoise(np.zeros((4, 8, 9)), **arguments)


def test_a_zarr_array_needs_its_axes():
    with pytest.raises(TypeError, match="Name the axes"):
        denoise(zarr.zeros((4, 8, 8)))


def test_in_place_each_stack_is_measured_before_it_is_overwritten():
    y = noisy(np.zeros((4, 5, 2, 16, 16)), 1)
    wanted = denoise(y, axes="TZBYX", preset="fast")
    assert np.array_equal(denoise(y, axes="TZBYX", preset="fast", out=y), wanted)


@pytest.mark.parametrize("shape", [(3, 0, 8), (0, 8, 8)])
def test_an_empty_stack(shape):
    assert denoise(np.zeros(shape), axes="ZYX").shape == shape


def test_out_may_be_of_another_kind():
    y = noisy(np.zeros((3, 9, 9)), 1)
    out = denoise(y.astype(">f4"), 1, axes="TYX", out=torch.empty(y.shape))
    assert np.array_equal(out, denoise(y, 1, axes="TYX"))
