"""A guard against a crash in napari 0.9.

When a layer is removed, napari sends its pending OpenGL commands to whichever context is current. If that
is not the canvas's, the next frame can crash the process. Previews are removed often enough to meet this.
"""

import contextlib
from typing import Any

from qtpy.QtCore import QObject
from qtpy.QtWidgets import QMainWindow, QOpenGLWidget, QWidget


class RemovalGuard(QObject):
    """Makes the context of the canvas current before any layer is removed."""

    def __init__(self, viewer: Any, parent: QWidget) -> None:
        super().__init__(parent)
        self._canvas: QOpenGLWidget | None = None
        viewer.layers.events.removing.connect(self._make_current)

    def find_canvas(self) -> None:
        """Look in the window that the parent has been docked in."""
        ancestor = self.parent()
        while ancestor is not None and not isinstance(ancestor, QMainWindow):
            ancestor = ancestor.parent()
        if ancestor is not None and ancestor.centralWidget() is not None:
            self._canvas = ancestor.centralWidget().findChild(QOpenGLWidget)

    def _make_current(self) -> None:
        if self._canvas is not None:
            with contextlib.suppress(RuntimeError):  # Qt has deleted it with its window
                self._canvas.makeCurrent()
