"""What a layer's labels and its file say about it."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile
from PIL import Image

from torch_hosvd.pipeline.labelled import LETTERS

FEW_CHANNELS = 4  # an axis without a name that is no longer than this is taken for channels


class SourceFile(NamedTuple):
    """The file that holds all of a layer and nothing else, and the axes that it names, if any."""

    path: Path
    axes: str = ""


def source_file(layer: Any) -> SourceFile | None:
    """The layer's file, if the command reads the same array from it as napari did."""
    if not layer.source.path or layer.multiscale:
        return None
    path, axes = Path(layer.source.path), ""
    try:
        if path.suffix.lower() in (".tif", ".tiff"):
            with tifffile.TiffFile(path) as file:
                shape, axes = file.series[0].shape, file.series[0].axes
        elif path.suffix.lower() == ".npy":
            shape = np.load(path, mmap_mode="r").shape
        else:
            with Image.open(path) as image:
                shape = (image.height, image.width, len(image.getbands()))[: 2 + layer.rgb]
    except (OSError, ValueError, IndexError, Image.DecompressionBombError):
        return None
    return SourceFile(path, axes) if tuple(shape) == tuple(layer.data.shape) else None


def guess_axes(layer: Any, viewer_labels: tuple[str, ...], file: SourceFile | None) -> str:
    """A letter for each dimension: by the layer's labels, the file's, the sliders', or else its place."""
    shape, letters = layer.data.shape, [""] * layer.ndim + ["S"] * layer.rgb
    # The viewer keeps the labels of layers that are gone, so it has no say in what Y and X are.
    sliders = [
        "" if LETTERS.get(label.lower()) in ("Y", "X") else label
        for label in viewer_labels[-layer.ndim : -2]
    ]
    for labels in (layer.axis_labels, file.axes if file else "", sliders):
        for dim, label in enumerate(labels):
            letter = LETTERS.get(label.lower(), "")
            if not letters[dim] and (letter == "B" or letter not in letters):
                letters[dim] = letter
    unnamed = [dim for dim, letter in enumerate(letters) if not letter]
    for letter in "XY":
        if letter not in letters and unnamed:
            letters[unnamed.pop()] = letter
    for dim in unnamed:
        if 1 < shape[dim] <= FEW_CHANNELS and not {"C", "S"} & set(letters):
            letters[dim] = "C"
        elif shape[dim] == 1:
            letters[dim] = "B"
        else:
            # T suits any stack, while Z would slice a film from the side. A spacing marks a volume.
            is_volume = dim == unnamed[-1] and layer.scale[dim] != 1
            choices = "ZT" if is_volume else "TZ"
            letters[dim] = next((letter for letter in choices if letter not in letters), "B")
    return "".join(letters)
