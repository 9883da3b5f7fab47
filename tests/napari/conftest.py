"""One real napari window for all tests, with a new widget for each."""

import gc
import os
import sys
from importlib.resources import files
from importlib.util import find_spec

import pytest

from tests.napari.driving import Session


@pytest.fixture(scope="session")
def window(tmp_path_factory):
    if not find_spec("napari"):
        pytest.skip("needs napari: pip install '.[napari]'")
    if sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        pytest.skip("needs a display: run scripts/install-xvfb, and then scripts/test")
    import napari
    import npe2
    from napari.settings import get_settings

    get_settings(tmp_path_factory.mktemp("napari") / "settings.yaml")  # and not the developer's own
    viewer = napari.Viewer()
    viewer.window.resize(900, 500)
    if "torch-hosvd" not in (plugins := npe2.PluginManager.instance()):  # run from a bare checkout
        plugins.register(str(files("torch_hosvd.napari") / "napari.yaml"))
    gc.freeze()  # napari collects garbage at each removal of a layer, which would take most of the time
    yield viewer
    gc.unfreeze()
    viewer.close()


@pytest.fixture
def session(window, monkeypatch):
    errors = []  # Qt hands an exception in a slot to this hook, and not to the test
    monkeypatch.setattr(sys, "excepthook", lambda kind, error, trace: errors.append(error))
    dock, widget = window.window.add_plugin_dock_widget("torch-hosvd")
    widget.form.preset.setCurrentText("fast")
    yield Session(window, widget)
    window.window.remove_dock_widget(dock)
    window.layers.clear()
    window.dims.ndisplay, window.dims.axis_labels = 2, ("-2", "-1")
    if errors:
        raise errors[0]


@pytest.fixture
def calls(monkeypatch):
    """The name and the image's shape of each call of the public functions."""
    import torch_hosvd

    log = []
    for name in ("denoise", "estimate_noise"):

        def logged(image, *args, name=name, function=getattr(torch_hosvd, name), **keywords):  # noqa: B008
            log.append((name, image.shape))
            return function(image, *args, **keywords)

        monkeypatch.setattr(torch_hosvd, name, logged)
    return log
