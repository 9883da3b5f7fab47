"""Photograph napari with the plug-in, on a simulated time-lapse, into the file given."""

import sys
import tempfile
import time
from pathlib import Path

import napari
import numpy as np
from napari.settings import get_settings
from PIL import Image
from qtpy.QtWidgets import QApplication
from skimage import data

PHOTONS, FRAMES = 60, 20  # in a white pixel; of the film
COLOURS = 256  # a palette keeps the file small

retina = (data.retina()[::2, ::2, 1] / 255) ** 2.2  # in linear light; by Mikael Häggström, CC0
scene = np.stack([retina[150 + t : 530 + t, 60:300] for t in range(FRAMES)])
film = np.random.default_rng(0).poisson(PHOTONS * scene).astype(np.uint16)

with tempfile.TemporaryDirectory() as folder:
    get_settings(Path(folder, "settings.yaml"))  # the defaults, and not the developer's own
    viewer = napari.Viewer()
    viewer.window.resize(1270, 600)
    _, widget = viewer.window.add_plugin_dock_widget("torch-hosvd")
    limits = PHOTONS * np.quantile(scene, (0, 0.99))
    viewer.add_image(
        film, name="retina", axis_labels=("time", "y", "x"), contrast_limits=limits, gamma=0.6
    )
    widget.form.unrounded.setChecked(True)
    viewer.canvas.grid.enabled, viewer.canvas.grid.shape = True, (1, 2)
    for _ in range(2):  # the second time with the preview beside the layer
        QApplication.processEvents()
        viewer.reset_view()
        while widget.is_busy:
            time.sleep(0.02)
            QApplication.processEvents()
    picture = Image.fromarray(viewer.screenshot(canvas_only=False, flash=False))
    picture.convert("RGB").quantize(COLOURS, Image.Quantize.MAXCOVERAGE).save(
        sys.argv[1], optimize=True
    )
    viewer.close()
