"""xarray's ``DataArray``, whose dimensions' names say which axes they are."""

import sys
from typing import Any

#: The usual names of each axis, in lower case.
NAMES = {
    "X": ("x", "lon", "longitude", "easting", "col", "cols", "column", "columns", "width", "w"),
    "Y": ("y", "lat", "latitude", "northing", "row", "rows", "height", "h"),
    "Z": ("z", "depth", "slice", "slices", "plane", "planes", "level", "lev"),
    "T": ("t", "time", "frame", "frames"),
    "C": ("c", "ch", "channel", "channels", "band", "bands", "wavelength"),
    "S": ("s", "rgb", "color", "colour"),
    "B": ("b", "n", "batch", "sample", "image", "p", "position", "scene", "series", "member"),
}
LETTERS = {name: letter for letter, names in NAMES.items() for name in names}


def is_labelled(image: Any) -> bool:
    """Whether it is a ``DataArray``. This does not import xarray."""
    return isinstance(image, getattr(sys.modules.get("xarray"), "DataArray", ()))


def axes_of(image: Any) -> str:
    """The letter for each dimension. Two dimensions are one image, whatever their names."""
    if image.ndim == 2:
        return "YX"
    axes = "".join(
        LETTERS.get(str(name).lower(), "B" if length == 1 else "?")
        for name, length in image.sizes.items()
    )
    if "?" in axes or not {"Y", "X"} <= set(axes) or any(axes.count(a) > 1 for a in "TZCSYX"):
        raise TypeError(
            f"The dimensions {image.dims} of this DataArray do not say which axes they are. Rename them "
            'to such as "time", "z", "channel", "y", "x" and "batch", each once, or pass axes, as in '
            'image.copy(data=denoise(image, axes="ZYX")).'
        )
    return axes


def aligned(sigma: Any, image: Any) -> Any:
    """A labelled sigma as an array that broadcasts to the image. Any other is returned as it is."""
    if not (is_labelled(sigma) and is_labelled(image)):
        return sigma
    if not set(sigma.dims) <= set(image.dims):
        raise ValueError(
            f"sigma has the dimensions {sigma.dims}, but the image has {image.dims}. Name them alike."
        )
    return sigma.variable.set_dims(image.dims).values
