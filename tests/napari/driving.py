"""Noisy pictures, and what a user does with the widget."""

import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from torch_hosvd import samples

PATIENCE = 600  # seconds, in which the kernels may have to compile


def noisy(*shape, sigma=15.0, dtype="float32"):
    """The cameraman in the last two dimensions, and alike along the others."""
    scene = np.tile(samples.load("camera")[0, 80:400, 160:480].numpy(), (2, 2))
    noise = np.random.default_rng(0).normal(0, sigma, shape)
    image = 40 + 170 * scene[: shape[-2], : shape[-1]] + noise
    return (image if "float" in dtype else image.clip(0, 255)).astype(dtype)


def coloured(*shape):
    """The same in 8 bits, with the channels last."""
    planes = noisy(*shape[:-3], shape[-1], *shape[-3:-1], dtype="uint8")
    return np.ascontiguousarray(np.moveaxis(planes, -3, -1))


@dataclass
class Session:
    viewer: Any
    widget: Any

    @property
    def form(self):
        return self.widget.form

    def wait(self, until=None):
        """Run Qt's events until the widget has nothing left to do, or until a condition holds."""
        from qtpy.QtWidgets import QApplication

        end = time.monotonic() + PATIENCE
        QApplication.processEvents()
        while not (until() if until else not self.widget.is_busy):
            assert time.monotonic() < end
            time.sleep(0.01)
            QApplication.processEvents()

    def add(self, data, preview=True, **properties):
        self.form.preview.setChecked(preview)
        layer = self.viewer.add_image(data, name="image", **properties)
        self.viewer.scene.camera.zoom /= 2  # all of it stays in view when the dock takes its room
        self.wait()
        return layer

    def type(self, field, text):
        field.setText(text)
        field.editingFinished.emit()
        self.wait()

    def mark(self, corners):
        self.form.flat_area.click()
        self.wait()
        self.viewer.layers["flat area"].add_rectangles([corners])
        self.wait()

    def apply(self):
        self.wait()
        self.form.apply.click()
        self.wait()
        return self.viewer.layers[self.form.layer.currentText() + " denoised"]

    def copy(self, button):
        from qtpy.QtWidgets import QApplication

        button.click()
        return QApplication.clipboard().text()

    def names(self):
        return [layer.name for layer in self.viewer.layers]
