"""The preview and the controls, in a real window."""

import subprocess
import sys
import threading

import numpy as np
import pytest

import torch_hosvd
from tests.napari.driving import coloured, noisy
from torch_hosvd import denoise, estimate_noise


def test_the_preview_follows_the_view_and_the_noise_is_measured_once(session, calls):
    viewer, image = session.viewer, noisy(240, 320)
    place = {"scale": (2, 0.5), "translate": (30, -7), "rotate": 20}
    source = session.add(image, preview=False, colormap="magma", **place)
    whole = denoise(image, preset="fast")
    for centre in ((60, 70), (200, 260)):
        viewer.scene.camera.center, viewer.scene.camera.zoom = source.data_to_world(centre), 9
        session.form.preview.setChecked(True)
        session.wait()
        preview = viewer.layers["image preview"]
        corner = source.world_to_data(preview.data_to_world((0, 0)))
        assert np.allclose(corner, corner.round(), atol=1e-6)
        (top, left), (height, width) = corner.round().astype(int), preview.data.shape
        viewer.screenshot(flash=False)  # napari's own idea of what is visible
        assert np.abs(source.corner_pixels - [(top, left), (top + height, left + width)]).max() <= 2
        assert height * width < image.size / 4
        assert (preview.data - whole[top : top + height, left : left + width]).std() < 0.5
    assert [call for call in calls if call[0] == "estimate_noise"] == [
        ("estimate_noise", (240, 320))
    ]
    assert str(estimate_noise(image)) in session.form.noise.text()
    assert session.form.plot.curves[0].y.mean() == pytest.approx(15, rel=0.15)
    assert viewer.layers.selection.active is source
    source.contrast_limits = 50, 180
    session.wait()
    assert (preview.colormap.name, list(preview.contrast_limits)) == ("magma", [50, 180])


def test_the_screen_shows_the_preview_and_the_grain_slider_denoises_nothing(session, calls):
    image = coloured(64, 64, 3)
    session.add(image)
    pictures = [session.viewer.screenshot(flash=False).astype(float)]
    session.viewer.layers["image preview"].visible = False
    pictures.append(session.viewer.screenshot(flash=False).astype(float))
    smooth, rough = (np.median(np.abs(d)[d != 0]) for d in (np.diff(p, axis=1) for p in pictures))
    assert smooth < rough / 3
    calls.clear()
    session.form.grain.setValue(0.4)
    session.form.removed.setChecked(True)
    session.wait()
    assert not calls
    preview = session.viewer.layers["image preview"].data.astype(int)
    assert np.abs(preview - denoise(image, preset="fast", grain=0.4)).max() <= 1
    assert np.array_equal(session.viewer.layers["image preview, removed"].data, image - preview)


def test_a_time_lapse_is_previewed_alone_and_then_with_its_neighbours(session, calls):
    film = noisy(14, 48, 48) + 20 * np.arange(14, dtype="float32").reshape(-1, 1, 1)
    session.add(film)
    session.viewer.dims.set_current_step(0, 12)
    session.wait()
    assert calls[1:] == [("denoise", (1, 48, 48)), ("denoise", (9, 48, 48))] * 2
    assert session.viewer.layers["image preview"].data[12].mean() == pytest.approx(
        film[12].mean(), abs=2
    )
    assert session.form.status.text() == ""
    session.mark([(0, 0), (31, 15)])
    assert (
        str(estimate_noise(film, axes="TYX", region=np.s_[:32, :16])) in session.form.noise.text()
    )
    assert session.viewer.layers["image preview"].visible
    session.form.flat_area.click()
    session.wait()
    assert str(estimate_noise(film, axes="TYX")) in session.form.noise.text()
    assert session.viewer.layers.selection.active.name == "image"


def test_a_volume_is_previewed_from_the_side_but_not_in_3d(session):
    volume = noisy(10, 48, 56)
    session.add(volume, axis_labels=("z", "y", "x"))
    session.viewer.dims.order = 1, 0, 2
    session.wait()
    row = session.viewer.dims.current_step[1]
    whole = denoise(volume, axes="ZYX", preset="fast")
    assert (session.viewer.layers["image preview"].data[:, row] - whole[:, row]).std() < 1
    session.viewer.dims.ndisplay = 3
    session.wait()
    assert not session.viewer.layers["image preview"].visible
    assert "needs the 2-D display" in session.form.status.text()
    assert session.form.apply.isEnabled()
    session.viewer.dims.ndisplay = 2
    session.wait()
    assert session.viewer.layers["image preview"].visible


def test_the_window_answers_while_the_work_is_stuck_and_apply_can_be_cancelled(
    session, monkeypatch
):
    release, stopped = threading.Event(), threading.Event()

    def stuck(image, progress, **keywords):
        assert threading.current_thread() is not threading.main_thread()
        progress(0.5)
        release.wait()
        try:
            progress(0.6)
        except BaseException:
            stopped.set()
            raise

    form = session.form
    session.add(noisy(48, 48), preview=False)
    with monkeypatch.context() as patch:
        patch.setattr(torch_hosvd, "denoise", stuck)
        try:
            form.apply.click()
            session.wait(lambda: form.progress.value() == 50)
            assert (form.apply.isVisible(), form.cancel.isVisible()) == (False, True)
            form.cancel.click()
        finally:
            release.set()
        session.wait(stopped.is_set)
    session.wait()
    assert (session.names(), form.warnings.text()) == (["image"], "")
    assert session.apply().data.shape == (48, 48)


def test_warnings_and_errors_name_the_control_that_cures_them(session):
    form, counts = session.form, np.random.default_rng(0).poisson(0.5, (64, 64)).astype("uint16")
    layer = session.add(counts)
    assert form.warnings.text().endswith("Tick float32.")
    form.unrounded.click()
    session.wait()
    assert "float32" not in form.warnings.text()
    layer.data = np.where(np.eye(64), np.nan, noisy(64, 64))
    session.wait()
    assert form.warnings.text().endswith("enter nan beside “no data”.")
    assert session.names() == ["image"]
    for field, text, message in (
        (form.nodata, "many", "many is not a number"),
        (form.axes, "TYX", "do not fit the layer's shape, 64 × 64"),
        (form.axes, "AB", "must have Y and X"),
    ):
        session.type(field, text)
        assert message in form.status.text()
        assert not form.apply.isEnabled()
        form.nodata.setText("nan")
    session.type(form.axes, "yx")
    assert np.array_equal(np.isnan(session.viewer.layers["image preview"].data), np.eye(64))
    session.mark([(0, 0), (3, 3)])
    assert form.warnings.text().startswith("The flat area spans 4 rows")


def test_layers_may_come_and_go(session):
    form, layers = session.form, session.viewer.layers
    session.wait()
    assert (form.status.text(), form.apply.isEnabled()) == ("Open an image to denoise.", False)
    session.add(noisy(48, 48))
    session.viewer.add_image(noisy(2, 40, 40), name="other")
    layers["image"].name = "first"
    session.wait()
    assert [form.layer.itemText(i) for i in range(form.layer.count())] == ["first", "other"]
    layers.remove("first")
    session.wait()
    assert (session.names(), form.axes.text()) == (["other", "other preview"], "CYX")
    session.widget.hide()
    assert session.names() == ["other"]
    session.widget.show()
    session.wait()
    layers.remove("other preview")
    session.wait()
    assert (session.names(), form.preview.isChecked()) == (["other"], False)


def test_the_sliders_labels_count_but_not_those_that_another_layer_has_left(session):
    session.viewer.add_points(np.zeros((1, 4)))
    for labels, axes in ((("t", "y", "x", "c"), "TYX"), (("t", "depth", "y", "x"), "ZYX")):
        session.viewer.dims.axis_labels = labels
        layer = session.add(noisy(5, 32, 32), preview=False)
        assert session.form.axes.text() == axes
        session.viewer.layers.remove(layer)


def test_opening_the_widget_imports_no_torch(window):
    program = (
        "import sys; from napari.components import ViewerModel; from qtpy.QtWidgets import QApplication;"
        "from torch_hosvd.napari.widget import DenoiseWidget; application = QApplication([]);"
        "widget = DenoiseWidget(ViewerModel()); assert 'torch' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
