"""The work behind the widget, which needs no window."""

import math
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.napari.driving import noisy
from torch_hosvd import denoise
from torch_hosvd.napari import apply, arrays, preview, view
from torch_hosvd.napari.arrays import LazyCrop, contains, slices
from torch_hosvd.napari.settings import Settings

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def whole(array):
    return LazyCrop(array, tuple(map(range, array.shape)))


def last_preview(image, box, chosen):
    displayed = len(box) - 2, len(box) - 1
    return list(preview.Previewer(whole(image)).previews(view.View(box, displayed), chosen))[-1]


@pytest.mark.parametrize("flags", [{}, {"destripe": True, "despeckle": True, "grain": 0.5}])
def test_a_crop_is_denoised_as_it_is_within_a_frame_of_uneven_noise(flags):
    random = np.random.default_rng(1)
    image = noisy(160, 400, sigma=np.linspace(2, 30, 400))
    if flags:
        image += random.normal(0, 10, (160, 1)) + 900 * (random.random(image.shape) < 1e-3)
    box = range(40, 120), range(290, 380)
    result = last_preview(image, box, Settings("YX", "fast", **flags)).image(flags.get("grain", 0))
    assert (result - denoise(image, preset="fast", **flags)[slices(box)]).std() < 0.6


def test_many_channels_are_previewed_in_their_subspace():
    cube = noisy(12, 48, 48)
    result = last_preview(cube, (range(1), range(48), range(48)), Settings("CYX", "fast"))
    assert np.array_equal(result.image(0), denoise(cube, axes="CYX", preset="fast"))


@pytest.mark.parametrize("region", [None, (range(900, 964), range(50, 114))])
def test_of_a_whole_slide_only_the_view_is_read(region):
    class Slide:
        shape, dtype = (100_000, 100_000), np.dtype("float32")

        def __getitem__(self, index):
            shape = [len(range(n)[part]) for n, part in zip(self.shape, index, strict=True)]
            assert math.prod(shape) < 200**2
            return noisy(*shape)

    chosen = Settings("YX", "fast", destripe=True, region=region)
    assert last_preview(Slide(), (range(5000, 5064),) * 2, chosen).denoised.shape == (64, 64)
    with pytest.raises(ValueError, match="too large to denoise in one piece"):
        apply.apply(whole(Slide()), chosen, False, print)


def test_a_result_that_memory_cannot_hold_goes_to_a_file(monkeypatch):
    pytest.importorskip("psutil")
    monkeypatch.setattr(arrays, "MEMORY_SHARE", 0)
    monkeypatch.setattr(apply, "CHUNK", 1)
    film = noisy(3, 32, 32)
    denoised, removed, _ = apply.apply(whole(film), Settings("TYX", "fast"), True, float)
    assert isinstance(denoised, np.memmap)
    assert np.array_equal(denoised, denoise(film, axes="TYX", preset="fast"))
    assert np.array_equal(removed, film - denoised)
    with pytest.raises(ValueError, match="fits neither in memory nor in"):
        arrays.allocate((10**9, 10**9), "uint8")


@settings(max_examples=200)
@given(
    st.data(), st.tuples(*[st.integers(1, 20_000)] * 3), st.sampled_from([(1, 2), (0, 2), (2, 1)])
)
def test_passes_stay_within_the_layer_and_their_budget(data, shape, displayed):
    box = []
    for dim, length in enumerate(shape):
        start = data.draw(st.integers(0, length - 1))
        stop = data.draw(st.integers(start + 1, length)) if dim in displayed else start + 1
        box.append(range(start, stop))
    passes = view.passes(view.View(tuple(box), displayed), "ZYX", shape, 0)
    for context, shown in passes:
        assert all(shown)
        assert contains(box, shown)
        assert contains(context, shown)
        assert contains(tuple(map(range, shape)), context)
        assert math.prod(map(len, shown)) <= view.MOST_PIXELS
    assert math.prod(map(len, passes[0].shown)) <= view.FIRST_PIXELS


@given(st.integers(0, 9000), st.integers(0, 9000))
def test_the_first_pass_for_512_squared_has_few_pixels_to_spare(top, left):
    box = range(7, 8), range(top, top + 512), range(left, left + 512)
    first = view.passes(view.View(box, (1, 2)), "TYX", (1000, 9512, 9512), 0)[0]
    assert first.shown == box
    assert math.prod(map(len, first.context)) < 1.25 * 512**2


def test_the_entry_point_leads_to_a_manifest_that_needs_neither_qt_nor_torch():
    pytest.importorskip("npe2")
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text("utf-8"))[
        "project"
    ]
    (manifest,) = project["entry-points"]["napari.manifest"].values()
    name = project["name"]
    program = f"""
import sys, importlib.resources, npe2
package, file = {manifest!r}.split(":")
assert npe2.PluginManifest.from_file(importlib.resources.files(package) / file).name == {name!r}
assert "torch" not in sys.modules
from torch_hosvd import denoise
assert not {{"qtpy", "PyQt6", "napari"}} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)
