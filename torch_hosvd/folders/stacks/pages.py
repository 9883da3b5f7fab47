"""A file's pages as one array with named axes, and what the file says of its sensor."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.io import ImageFile, spool
from torch_hosvd.io.formats import npy
from torch_hosvd.names import check_axes
from torch_hosvd.pipeline.sensor import Sensor
from torch_hosvd.pipeline.transforms.mosaic import FILTERS
from torch_hosvd.pipeline.transforms.subspace import FEW_CHANNELS


def sensor_of(image: ImageFile, options: Sensor) -> Sensor:
    """The file's mosaic and no-data value, unless the user's options override them."""
    stated = image.cfa if all(len(page) == 1 for page in image.pages) else None
    return replace(
        options,
        cfa=options.cfa or (stated and "".join(c if c in FILTERS else "W" for c in stated)),
        nodata=image.nodata if options.nodata is None else options.nodata,
    )


@dataclass(frozen=True)
class Pages:
    """``(..., C, H, W)``. It is indexed by an integer or a slice for each dimension, and assignable."""

    pages: list[Tensor]
    shape: tuple[int, ...]
    axes: str

    @classmethod
    def of(cls, image: ImageFile, axes: str | None = None) -> Self | None:
        """With the user's ``axes``, or else the file's. None for one image or unequal pages."""
        pages, metadata = image.pages, image._metadata
        if len({(page.shape, page.dtype) for page in pages}) > 1:
            if axes and set(check_axes(axes)) & set("TZ"):
                raise ValueError(
                    f"Its pages differ in size or depth, so it is no {axes}. Split it."
                )
            return None
        lengths = [n for _, n in image.axes] or list(metadata.lengths) or [len(pages)]
        lengths = [n for n in lengths if n > 1]
        shape = (*lengths, *pages[0].shape)
        if axes is None:
            letters = _file_axes(image) if image.axes else "B" * len(lengths) + "CYX"
        else:
            letters = _user_axes(axes, shape, image)
        return None if letters == "CYX" else cls(pages, shape, letters)

    def __getitem__(self, index: tuple[Any, ...]) -> Tensor:
        numbers = self._numbers(index)
        values = torch.stack([self.pages[n][index[-3:]] for n in numbers.flat])
        spool.release()
        return values.view(*numbers.shape, *values.shape[1:])

    def __setitem__(self, index: tuple[Any, ...], values: Tensor) -> None:
        for place, number in np.ndenumerate(self._numbers(index)):
            self.pages[number][index[-3:]] = values[place]
        spool.release()

    def _numbers(self, index: tuple[Any, ...]) -> np.ndarray:
        return np.asarray(np.arange(len(self.pages)).reshape(self.shape[:-3])[index[:-3]])


def _file_axes(image: ImageFile) -> str:
    """The axes that the file names. A few channels count as unrelated stains, many as a spectrum."""
    letters, single = "", len(image.pages[0]) == 1
    for axis, length in image.axes:
        bands = axis in "CE" and length > FEW_CHANNELS and single
        letter = "C" if bands else axis if axis in "TZ" else "B"
        letters += "B" if letter in letters else letter
    return letters + ("B" if "C" in letters else "C") + "YX"


def _user_axes(axes: str, shape: tuple[int, ...], image: ImageFile) -> str:
    """The user's letters for the dimensions of the pages."""
    letters, (*lengths, channels, _, _) = check_axes(axes), shape
    if image.format == "npy" and len(stored := npy.Layout(*image._metadata.native).axes) == len(
        letters
    ):
        named = dict(zip(stored, letters, strict=True))
        return "".join(named.get(axis, "B") for axis in "N" * len(lengths) + "CHW")
    as_colours = channels > 1 and image.format in ("tiff", "fits")  # as a few slices often are
    outer = letters.replace("Y", "").replace("X", "")
    if channels == 1 and len(outer) == len(lengths):
        return outer + "BYX"
    if len(outer.replace("C", "")) == len(lengths):
        return outer.replace("C", "") + "CYX"
    if len(outer) == len(lengths) + 1 and outer[-1] in "TZ" and as_colours:
        return outer + "YX"
    if set(outer) <= set("BC") or math.prod(lengths) == 1:
        return "B" * len(lengths) + "CYX"
    sides = [*lengths, *shape[-2:], *[channels] * (channels > 1)]
    raise ValueError(
        f"--axes {axes} does not fit its shape, {' × '.join(map(str, sides))}. "
        "Give one letter for each of those lengths."
    )
