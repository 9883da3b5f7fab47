"""The layers that the plug-in adds: those of the preview, of the result and of the flat area."""

from typing import Any

import numpy as np
from napari.layers import Image, Shapes
from napari.utils.transforms import CompositeAffine

from torch_hosvd.napari.apply import Applied
from torch_hosvd.napari.arrays import Box

_LOOK = ("colormap", "contrast_limits", "gamma", "interpolation2d")
_VOLUME_LOOK = ("rendering", "attenuation", "iso_threshold", "interpolation3d", "projection_mode")
_PLACE = ("scale", "rotate", "shear", "translate", "affine", "units", "axis_labels")
_OVERLAY = "torch-hosvd preview"  # the key in a layer's metadata that marks it as an overlay
REMOVED_RANGE = 3  # deviations from black to mid-grey, in a picture of what was removed
SAMPLES = 1 << 16  # which give that deviation closely enough


class Overlay:
    """A layer that covers a box of its source. It is made when there is first something to show."""

    def __init__(self, viewer: Any, suffix: str, shows_removed: bool = False) -> None:
        self.layer: Any = None
        self._was_visible = False  # before it was hidden here, and not by the user
        self._viewer, self._suffix, self._shows_removed = viewer, suffix, shows_removed

    def show(self, source: Any, values: np.ndarray, box: Box, displayed: tuple[int, ...]) -> None:
        """Show these values in a box, and in all slices until those have values of their own."""
        shape, corner = list(values.shape), [span.start for span in box[: source.ndim]]
        if not source.multiscale:  # or the 3-D display would load a volume at full resolution
            for dim in set(range(source.ndim)) - set(displayed):
                shape[dim], corner[dim] = source.data.shape[dim], 0
        data, place = np.broadcast_to(values, shape), _properties(source, _PLACE)
        linear = {name: place[name] for name in ("scale", "rotate", "shear", "translate")}
        place["translate"] = CompositeAffine(**linear)(corner)
        if self.layer is not None:
            self.layer.data = data
            _update(self.layer, place | {"visible": self.layer.visible or self._was_visible})
            self._was_visible = False
            return
        look = _removed_look(values) if self._shows_removed else _properties(source, _LOOK)
        name, metadata = f"{source.name} {self._suffix}", {_OVERLAY: True}
        self.layer = Image(data, name=name, rgb=source.rgb, metadata=metadata, **look, **place)
        layers = self._viewer.layers
        selected = list(layers.selection)
        top = max(index for index, layer in enumerate(layers) if isinstance(layer, Image))
        layers.insert(top + 1, self.layer)
        layers.selection = selected

    def follow(self, source: Any) -> None:
        """Take on the source's colormap and contrast."""
        if self.layer is not None:
            _update(self.layer, _properties(source, _LOOK))

    def hide(self) -> None:
        """Make the layer invisible until it is shown again, which is far quicker than removing it."""
        if self.layer is not None and self.layer.visible:
            self.layer.visible, self._was_visible = False, True

    def clear(self) -> None:
        """Remove the layer."""
        layer, self.layer, self._was_visible = self.layer, None, False
        if layer is not None and layer in self._viewer.layers:
            self._viewer.layers.remove(layer)


def sources(viewer: Any) -> list[Any]:
    """The layers that can be denoised."""
    return [x for x in viewer.layers if isinstance(x, Image) and _OVERLAY not in x.metadata]


def results(source: Any, applied: Applied, recipe: str) -> list[Any]:
    """Layers for the result and for what was removed, which lie where the source does."""

    def layer(data: np.ndarray, suffix: str, look: dict[str, Any]) -> Any:
        return Image(
            _pyramid(data, source.downsample_factors) if source.multiscale else data,
            name=f"{source.name} {suffix}",
            rgb=source.rgb,
            multiscale=source.multiscale,
            metadata=source.metadata | {"torch-hosvd": recipe},
            **look,
            **_properties(source, _PLACE),
        )

    look = _properties(source, (*_LOOK, *_VOLUME_LOOK, "blending", "opacity"))
    layers = [layer(applied.denoised, "denoised", look)]
    layers[0].contrast_limits_range = source.contrast_limits_range
    if applied.removed is not None:
        layers.append(layer(applied.removed, "removed", _removed_look(applied.removed)))
    return layers


def flat_area(source: Any, letters: str) -> Any:
    """An empty layer for a rectangle, which shows in all slices if Y and X come last.

    napari compiles its code for shapes with numba, and must wait for numba while our kernels compile.
    So this belongs on a background thread, and runs that code once.
    """
    Shapes().add_rectangles([[(0, 0), (1, 1)]])
    ndim = 2 if set(letters[source.ndim - 2 : source.ndim]) == set("YX") else source.ndim
    return Shapes(
        ndim=ndim,
        name="flat area",
        face_color="transparent",
        edge_color="yellow",
        edge_width=max(1, min(source.data.shape[letters.index(a)] for a in "YX") // 200),
        **{name: getattr(source, name)[-ndim:] for name in ("scale", "units")},
    )


def _properties(layer: Any, names: tuple[str, ...]) -> dict[str, Any]:
    properties = {name: getattr(layer, name) for name in names}
    if "affine" in properties:  # a matrix, as the two layers must not share one transform
        properties["affine"] = layer.affine.affine_matrix
    if "colormap" in properties:
        properties["colormap"] = layer.colormap.model_copy()
    return properties


def _update(layer: Any, properties: dict[str, Any]) -> None:
    """Set those that differ, since each change redraws the layer."""
    for name, old in _properties(layer, tuple(properties)).items():
        new = properties[name]
        if old != new if name == "colormap" else not np.array_equal(old, new):
            setattr(layer, name, new)


def _removed_look(removed: np.ndarray) -> dict[str, Any]:
    places = np.random.default_rng(0).integers(removed.size, size=SAMPLES)
    limit = REMOVED_RANGE * float(removed.flat[np.sort(places)].std(dtype=float)) or 1.0
    return {"contrast_limits": (-limit, limit)}


def _pyramid(data: np.ndarray, factors: np.ndarray) -> list[np.ndarray]:
    """Levels that take no memory: the middle pixel of each block."""
    steps = dict.fromkeys(tuple(max(1, round(factor)) for factor in level) for level in factors)
    return [data[tuple(slice((n - 1) // 2, None, n) for n in level)] for level in steps]
