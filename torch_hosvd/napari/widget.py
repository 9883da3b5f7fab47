"""The dock widget, which ties the form to the viewer and to the background work."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from qtpy.QtCore import QSignalBlocker, QTimer
from qtpy.QtGui import QHideEvent, QShowEvent
from qtpy.QtWidgets import QSizePolicy, QVBoxLayout, QWidget

from torch_hosvd.napari import geometry, layers, plot, provenance, recipe
from torch_hosvd.napari.apply import Applied, apply
from torch_hosvd.napari.arrays import LazyCrop, difference
from torch_hosvd.napari.canvas import RemovalGuard
from torch_hosvd.napari.form import Form
from torch_hosvd.napari.preview import Preview, Previewer
from torch_hosvd.napari.settings import Settings
from torch_hosvd.napari.view import View
from torch_hosvd.napari.worker import Worker

DELAY = 15  # milliseconds, in which the many events of one gesture become one request


class DenoiseWidget(QWidget):
    """Denoise an image layer, with a live preview of what is on the screen."""

    def __init__(self, napari_viewer: Any) -> None:
        super().__init__()
        self.form = form = Form()
        QVBoxLayout(self).addWidget(form)
        self.layout().setContentsMargins(0, 0, 0, 0)
        self.setSizePolicy(QSizePolicy.Policy.Preferred, QSizePolicy.Policy.Expanding)
        self._viewer = viewer = napari_viewer
        self._choices: list[Any] = []
        self._layer: Any = None
        self._shapes: Any = None
        self._file: provenance.SourceFile | None = None
        self._previewer: Previewer | None = None
        self._request: tuple[View, Settings] | None = None
        self._preview: tuple[View, Preview] | None = None
        self._drawn: object = None  # the choices that the preview was last drawn with
        self._is_hidden = False
        self._guard = RemovalGuard(viewer, self)
        self._denoised = layers.Overlay(viewer, "preview")
        self._removed = layers.Overlay(viewer, "preview, removed", shows_removed=True)

        self._timer = QTimer(self, singleShot=True, interval=DELAY)
        self._timer.timeout.connect(self._refresh)
        self._previewing, self._applying, self._marking = Worker(self), Worker(self), Worker(self)
        self._marking.yielded.connect(self._add_flat_area)
        self._marking.failed.connect(form.set_warnings)
        self._previewing.yielded.connect(self._on_preview)
        self._previewing.failed.connect(self._on_preview_failed)
        self._previewing.finished.connect(self._schedule)
        self._applying.yielded.connect(self._on_applied)
        self._applying.progressed.connect(self._on_progress)
        self._applying.failed.connect(form.set_warnings)
        self._applying.finished.connect(self._end_apply)

        form.changed.connect(self._schedule)
        form.layer.currentIndexChanged.connect(self._choose_layer)
        form.flat_area.toggled.connect(self._toggle_flat_area)
        form.apply.clicked.connect(self._start_apply)
        form.cancel.clicked.connect(self._end_apply)
        viewer.layers.events.removed.connect(self._on_layer_removed)
        for events in (viewer.scene.camera, viewer.dims, viewer.canvas, viewer.layers):
            events.events.connect(self._schedule)
        self._refresh()

    @property
    def is_busy(self) -> bool:
        """Whether a preview or a result is still to come."""
        workers = self._previewing, self._applying, self._marking
        return self._timer.isActive() or any(worker.is_busy for worker in workers)

    def showEvent(self, event: QShowEvent) -> None:
        self._is_hidden = False
        self._guard.find_canvas()
        self._schedule()

    def hideEvent(self, event: QHideEvent) -> None:
        if not event.spontaneous():  # as it is when the window is only minimised
            self._is_hidden = True
            self._stop_preview()

    def _schedule(self, *_: object) -> None:
        if not self._timer.isActive():
            self._timer.start()

    def _refresh(self) -> None:
        """Bring everything into line with the viewer and the form."""
        self._list_layers()
        form, buttons = self.form, (self.form.apply, self.form.copy_python, self.form.copy_command)
        settings = None
        try:
            settings = self._settings()
            form.copy_python.setToolTip(recipe.python(self._layer, settings))
            form.copy_command.setToolTip(recipe.command(self._layer, settings, self._file))
            status = self._refresh_preview(settings)
            if self._shapes is not None and settings.region is None:
                status = (
                    "Drag a rectangle over an area without detail, best of 64 × 64 pixels or more."
                )
        except ValueError as error:
            self._pause_preview()
            status = str(error)
        form.status.setText(status)
        for button in buttons:
            button.setEnabled(settings is not None)
        form.flat_area.setEnabled(settings is not None or self._shapes is not None)

    def _settings(self) -> Settings:
        if (layer := self._layer) is None:
            raise ValueError("Open an image to denoise.")
        settings, shape = self.form.settings(), tuple(layer.data.shape)
        settings.check(shape, layer.rgb)
        if self._shapes is not None:
            region = geometry.marked(self._viewer, self._shapes, layer, settings.letters)
            settings = replace(settings, region=region)
            settings.check(shape, layer.rgb)
        return settings

    def _list_layers(self) -> None:
        choices, box = layers.sources(self._viewer), self.form.layer
        names = [layer.name for layer in choices]
        if choices == self._choices and names == list(map(box.itemText, range(box.count()))):
            return
        preferred = (self._layer, self._viewer.layers.selection.active, *choices[::-1])
        with QSignalBlocker(box):
            box.clear()
            box.addItems(names)
            box.setCurrentIndex(next((choices.index(x) for x in preferred if x in choices), -1))
        self._choices = choices
        self._choose_layer(box.currentIndex())

    def _choose_layer(self, index: int) -> None:
        layer = self._choices[index] if index >= 0 else None
        if layer is self._layer:
            return
        if self._layer is not None:
            self._layer.events.data.disconnect(self._on_new_data)
        self._layer = layer
        self.form.flat_area.setChecked(False)
        self.form.data_shape.clear()
        self._read_layer()
        if layer is not None:
            layer.events.data.connect(self._on_new_data)
            self._file = provenance.source_file(layer)
            self._guess_axes()

    def _on_new_data(self) -> None:
        self._file = None
        self._read_layer()
        if len(self.form.axes.text()) != len(self._layer.data.shape):
            self._guess_axes()

    def _guess_axes(self) -> None:
        labels = self._viewer.dims.axis_labels
        self.form.axes.setText(provenance.guess_axes(self._layer, labels, self._file))

    def _read_layer(self) -> None:
        self._stop_preview()
        self._previewer = None
        self.form.noise.clear()
        self.form.warnings.clear()
        self.form.plot.set_curves([])
        if (layer := self._layer) is not None:
            self._previewer = Previewer(LazyCrop.of_layer(layer))
            self.form.data_shape.setText(" × ".join(map(str, layer.data.shape)))
            dtype = layer.data.dtype  # NumPy's, or that of a library with similar names
            self.form.unrounded.setEnabled("int" in getattr(dtype, "name", str(dtype)))
        self._schedule()

    def _on_layer_removed(self, event: Any) -> None:
        form = self.form
        if event.value is self._denoised.layer:
            form.preview.setChecked(False)
        elif event.value is self._removed.layer:
            form.removed.setChecked(False)
        elif event.value is self._shapes:
            self._shapes = None
            form.flat_area.setChecked(False)

    def _toggle_flat_area(self, is_on: bool) -> None:
        self._marking.cancel()
        shapes, self._shapes = self._shapes, None
        if shapes is not None:
            self._viewer.layers.remove(shapes)
            self._viewer.layers.selection.active = self._layer
        if is_on:
            job = partial(layers.flat_area, self._layer, self.form.axes.text().strip().upper())
            self._marking.start(lambda _: [job()])
        self._schedule()

    def _add_flat_area(self, shapes: Any) -> None:
        self._shapes = shapes
        self._viewer.add_layer(shapes)
        shapes.mode = "add_rectangle"

    def _refresh_preview(self, settings: Settings) -> str:
        """Ask for a new preview if the last one is out of date, and return the status."""
        if self._is_hidden or not self.form.preview.isChecked() or self._previewer is None:
            self._stop_preview()
            return ""
        view = geometry.visible(self._viewer, self._layer)
        if (request := (view, replace(settings, grain=0.0))) != self._request:
            self._request, previews = request, partial(self._previewer.previews, *request)
            self._previewing.start(lambda progress: ((view, p) for p in previews(progress)))
        self._draw(settings.grain, view.displayed)
        caveat = self._preview[1].caveat if self._preview else ""
        if not self._previewing.is_busy:
            return caveat and f"{caveat} Zoom in for a full preview."
        if not self.form.noise.text():
            return "Measuring the noise… The very first use also compiles for a minute or so."
        return f"Denoising… {caveat}"

    def _draw(self, grain: float, displayed: tuple[int, ...]) -> None:
        if self._preview is None:
            return
        (view, preview), layer = self._preview, self._layer
        if view.displayed != displayed:  # the dimensions have been rolled since
            return self._hide_overlays()
        shows_removed = self.form.removed.isChecked()
        place = [layer.data_to_world(point) for point in np.eye(layer.ndim + 1, layer.ndim)]
        state = (grain, shows_removed, np.array(place).tolist())
        if state != self._drawn:
            self._drawn, image = state, preview.image(grain)
            self._denoised.show(layer, image, preview.box, view.displayed)
            if shows_removed:
                removed = difference(preview.noisy, image)
                self._removed.show(layer, removed, preview.box, view.displayed)
            else:
                self._removed.clear()
        self._denoised.follow(layer)

    def _on_preview(self, result: tuple[View, Preview]) -> None:
        preview, form = result[1], self.form
        if self._preview is None or preview.denoised is not self._preview[1].denoised:
            self._drawn = None
        self._preview = result
        form.noise.setText(f"Measured: {preview.noise}.")
        limits = self._layer.contrast_limits
        form.plot.set_curves(
            [plot.by_brightness(preview.noise, limits), plot.by_frequency(preview.noise)]
        )
        form.set_warnings(*preview.warnings)
        self._refresh()

    def _on_preview_failed(self, message: str) -> None:
        self._hide_overlays()
        self.form.set_warnings(message)

    def _hide_overlays(self) -> None:
        self._preview = self._drawn = None
        self._removed.hide()
        self._denoised.hide()

    def _pause_preview(self) -> None:
        self._previewing.cancel()
        self._request = None
        self._hide_overlays()

    def _stop_preview(self) -> None:
        self._pause_preview()
        self._removed.clear()
        self._denoised.clear()

    def _start_apply(self) -> None:
        self._refresh()
        if not self.form.apply.isEnabled():
            return
        layer, code = self._layer, self.form.copy_python.toolTip()
        job = partial(
            apply, LazyCrop.of_layer(layer), self._settings(), self.form.removed.isChecked()
        )
        self._applying.start(lambda progress: [(layer, job(progress), code)])
        self.form.set_applying(True)

    def _on_progress(self, share: float) -> None:
        self.form.progress.setValue(round(share * self.form.progress.maximum()))

    def _on_applied(self, result: tuple[Any, Applied, str]) -> None:
        source, applied, code = result
        if source is self._layer:  # the preview would cover the result
            self.form.preview.setChecked(False)
            self._stop_preview()
        for layer in layers.results(source, applied, code):
            self._viewer.add_layer(layer)
        if source.blending == "additive":  # the noise would be added to the result
            source.visible = False
        self.form.set_warnings(*applied.warnings)

    def _end_apply(self) -> None:
        self._applying.cancel()
        self.form.set_applying(False)
