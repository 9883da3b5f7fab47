"""From the viewer's world to the indices of a layer."""

import itertools
import math
from typing import Any

import numpy as np

from torch_hosvd.napari.view import View


def visible(viewer: Any, layer: Any) -> View:
    """What the canvas shows of a layer. A ``ValueError`` says why there is nothing to preview."""
    dims, camera = viewer.dims, viewer.scene.camera
    displayed = tuple(dim - (dims.ndim - layer.ndim) for dim in dims.displayed)
    if dims.ndisplay != 2:
        raise ValueError("The preview needs the 2-D display. Apply works in 3-D too.")
    reach = np.array(viewer.canvas.viewbox_size(viewer.layers)) / (2 * camera.zoom)
    corners = np.tile(np.array(dims.point, float), (4, 1))
    signs = np.array(list(itertools.product((-1, 1), repeat=2)))
    corners[:, list(dims.displayed)] = camera.center[-2:] + signs * reach
    box, middle = list(_bounds(layer, corners)), layer.world_to_data(corners.mean(0))
    for dim in set(range(layer.ndim)) - set(displayed):
        index = round(middle[dim])
        box[dim] = range(max(index, 0), min(index + 1, layer.data.shape[dim]))
    if min(displayed) < 0 or not all(box):
        raise ValueError("The layer is out of view.")
    return View((*box, *[range(3)] * layer.rgb), displayed)


def marked(viewer: Any, shapes: Any, layer: Any, letters: str) -> tuple[range, range] | None:
    """The rows and columns of a layer that the newest shape spans, if there is one."""
    if not len(shapes.data):
        return None
    corners = np.tile(np.array(viewer.dims.point, float), (len(shapes.data[-1]), 1))
    corners[:, -shapes.ndim :] = [shapes.data_to_world(vertex) for vertex in shapes.data[-1]]
    box = _bounds(layer, corners)
    return box[letters.index("Y")], box[letters.index("X")]


def _bounds(layer: Any, corners: np.ndarray) -> tuple[range, ...]:
    """The pixels that the bounding box of some points in the world touches."""
    points = np.array([layer.world_to_data(corner) for corner in corners]) + 0.5
    return tuple(
        range(max(math.floor(low), 0), min(math.ceil(high), length))
        for low, high, length in zip(points.min(0), points.max(0), layer.data.shape, strict=False)
    )
