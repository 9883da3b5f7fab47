"""Apply equals ``denoise()``, and so do the Python and the command that the widget copies."""

import shlex
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import tifffile
import xarray
import zarr
from PIL import Image

from tests.napari.driving import coloured, noisy
from torch_hosvd import denoise, estimate_noise
from torch_hosvd.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run_python(session):
    namespace = {"viewer": session.viewer}
    exec(session.copy(session.form.copy_python), namespace)
    return namespace["clean"]


def run_command(session, layer):
    for line in session.copy(session.form.copy_command).splitlines():
        if line.startswith("# First save the layer as image.tif"):
            layer.save("image.tif")
        else:
            program, *words = shlex.split(line, posix=not Path.cwd().drive)
            words = [word.strip('"') for word in words]
            assert (program, main(words)) == ("torch-hosvd", 0)
    output = words[words.index("-o") + 1]
    return tifffile.imread(output) if output.endswith(".tif") else np.array(Image.open(output))


def assert_same(result, *others):
    for other in others:
        np.testing.assert_array_equal(other, result, strict=True)


def test_a_photograph_with_every_setting(session):
    image, form = coloured(64, 72, 4), session.form
    Image.fromarray(image).save("my photo.png")
    form.preview.setChecked(False)
    (layer,) = session.viewer.open("my photo.png", plugin="napari")
    form.strength.setValue(1.25)
    form.grain.setValue(0.3)
    for box in (form.despeckle, form.destripe, form.removed):
        box.setChecked(True)
    settings = {"strength": 1.25, "grain": 0.3, "despeckle": True, "destripe": True}
    expected = np.dstack([denoise(image[..., :3], preset="fast", **settings), image[..., 3]])
    assert_same(expected, session.apply().data, run_python(session), run_command(session, layer))
    removed = session.viewer.layers["my photo removed"].data
    assert np.array_equal(removed, (image.astype(int) - expected)[..., :3])


def test_a_time_lapse_from_a_file_with_a_flat_area_and_unrounded(session):
    film, form = noisy(3, 48, 56, dtype="uint16"), session.form
    tifffile.imwrite("film.tif", film, imagej=True, metadata={"axes": "TYX"})
    form.preview.setChecked(False)
    (layer,) = session.viewer.open(
        "film.tif", plugin="napari", scale=(1, 2, 3), translate=(0, 8, 0)
    )
    session.wait()
    form.unrounded.setChecked(True)
    form.destripe.setChecked(True)
    session.mark([(4, 0), (35, 19)])  # the layer of shapes has the same scale, and is not moved
    noise = estimate_noise(film, axes="TYX", region=np.s_[0:32, 0:20], destripe=True)
    expected = denoise(
        film.astype("float32"), axes="TYX", preset="fast", noise=noise, destripe=True
    )
    assert_same(expected, session.apply().data, run_python(session), run_command(session, layer))


@pytest.mark.parametrize(
    ("image", "properties", "axes"),
    [
        (noisy(2, 48, 48), {}, "CYX"),
        (noisy(6, 40, 48), {"scale": (0.5, 0.1, 0.1)}, "ZYX"),
        (noisy(5, 2, 32, 40, dtype="uint8"), {}, "TCYX"),
        (coloured(2, 40, 48, 3), {}, "TYXS"),
        (noisy(2, 48, 48), {"axis_labels": ("position", "y", "x")}, "BYX"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_layers_without_a_file(session, image, properties, axes):
    layer = session.add(image, **properties)
    assert session.form.axes.text() == axes
    preview = session.viewer.layers["image preview"].data
    expected = denoise(image, axes=axes, preset="fast")
    shown = session.viewer.dims.current_step[: layer.ndim - 2]
    assert (preview[shown].astype(float) - expected[shown]).std() < 1.5
    assert_same(expected, session.apply().data, run_python(session), run_command(session, layer))
    assert session.names() == ["image", "image denoised"]


@pytest.mark.parametrize(
    "wrap",
    [
        lambda x: da.from_array(x, chunks=(1, 16, 16)),
        lambda x: zarr.array(x, chunks=(2, 16, 16)),
        lambda x: xarray.DataArray(x, dims=("time", "y", "x")),
    ],
    ids=["dask", "zarr", "xarray"],
)
def test_lazy_and_labelled_layers(session, wrap):
    film = noisy(5, 32, 40)
    session.add(wrap(film))
    assert "image preview" in session.names()
    assert_same(denoise(film, axes="TYX", preset="fast"), session.apply().data, run_python(session))


def test_a_multiscale_layer_keeps_its_levels_its_place_and_its_look(session):
    image = noisy(96, 96)
    properties = {
        "scale": (0.2, 0.3),
        "translate": (5, 6),
        "contrast_limits": (20, 220),
        "gamma": 0.7,
    }
    levels = [da.from_array(image[::n, ::n], chunks=32) for n in (1, 2, 4)]
    source = session.add(levels, colormap="green", blending="additive", units="um", **properties)
    assert session.viewer.layers["image preview"].data.shape == (96, 96)
    result = session.apply()
    assert_same(denoise(image, preset="fast"), result.data[0], run_python(session))
    assert result.data.shapes == source.data.shapes
    assert all(np.allclose(getattr(result, name), value) for name, value in properties.items())
    assert (result.colormap.name, result.blending, result.units) == (
        "green",
        "additive",
        source.units,
    )
    assert not source.visible


def test_a_file_that_is_only_one_frame_of_the_layer_is_not_named_in_the_command(session):
    for name, frame in zip("ab", noisy(2, 40, 40), strict=True):
        tifffile.imwrite(f"{name}.tif", frame)
    session.form.preview.setChecked(False)
    session.viewer.open(["a.tif", "b.tif"], stack=True, plugin="napari")
    session.wait()
    assert session.copy(session.form.copy_command).startswith("# First save the layer")
    session.type(session.form.axes, "YXT")
    assert "use Python" in session.copy(session.form.copy_command)
