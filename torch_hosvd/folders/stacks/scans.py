"""The stacks of a scan: the frames of one or many DICOM files, as volumes in common units."""

import hashlib
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.folders.stacks import volumes
from torch_hosvd.folders.stacks.pages import Pages, sensor_of
from torch_hosvd.folders.stacks.stack import Stack
from torch_hosvd.io import ImageFile, spool
from torch_hosvd.io.image import FramePlace
from torch_hosvd.names import check_axes
from torch_hosvd.pipeline.sensor import Sensor


class _Frame(NamedTuple):
    file: int
    page: Tensor
    place: FramePlace
    copies: list["_Frame"]


def allows_volumes(axes: str | None) -> bool:
    """Whether the user's axes leave frames free to be stacked, as ``BYX`` does not."""
    return axes is None or bool(set(check_axes(axes)) & set("TZ"))


def stacks_of(images: dict[int, ImageFile], axes: str | None, options: Sensor) -> list[Stack]:
    """The volumes in some images, by their indices, all of whose pages have places."""
    alike: dict[object, list[_Frame]] = defaultdict(list)
    for file, image in images.items():
        for page, place in zip(image.pages, image._metadata.places, strict=True):
            key = page.shape, page.dtype, repr(image.nodata)
            alike[key].append(_Frame(file, page, place, []))
    stacks = []
    for frames in map(_without_duplicates, alike.values()):
        sensor = sensor_of(images[frames[0].file], options)
        for volume in volumes.arrange([frame.place for frame in frames]):
            stacks.append(_stack([frames[n] for n in volume.flat], volume.shape, axes, sensor))
    return stacks


def _without_duplicates(frames: list[_Frame]) -> list[_Frame]:
    """A slice that is stored twice would pass its noise off as detail, so it is denoised once."""
    originals: dict[object, _Frame] = {}
    for number, frame in enumerate(frames):
        values, place = spool.loaded(frame.page.numpy()), frame.place
        is_blank = values.min() == values.max()  # those of a time series are equal, but no copies
        key = (
            number if is_blank else (replace(place, time=()), hashlib.sha256(values.data).digest())
        )
        if (original := originals.setdefault(key, frame)) is not frame:
            original.copies.append(frame)
    return list(originals.values())


def _stack(
    frames: Sequence[_Frame], lengths: tuple[int, ...], axes: str | None, sensor: Sensor
) -> Stack:
    letters, lengths = _letters(lengths, axes), tuple(n for n in lengths if n > 1)
    pages = Pages([frame.page for frame in frames], (*lengths, *frames[0].page.shape), letters)
    rescales = [(frame.place.slope, frame.place.intercept) for frame in frames]
    slope, intercept = sorted(rescales)[len(rescales) // 2]
    members = [member for frame in frames for member in (frame, *frame.copies)]
    stack = Stack(
        pages,
        sensor,
        files={frame.file: abs(frame.place.slope / slope) for frame in members},
        copies=tuple((copy.page, frame.page) for frame in frames for copy in frame.copies),
    )
    if len(set(rescales)) == 1:
        return stack
    slopes, intercepts = np.array(rescales).T.reshape(2, *lengths, 1, 1, 1)
    return replace(
        stack,
        array=Rescaled(pages, slopes / slope, (intercepts - intercept) / slope, sensor),
        sensor=replace(sensor, nodata=math.nan),
        sigma_scale=np.abs(slopes / slope),
    )


def _letters(lengths: tuple[int, ...], axes: str | None) -> str:
    """The axes of a ``(T, Z)`` volume that are longer than one, unless the user gave them other roles."""
    letters = "".join(letter for letter, n in zip("TZ", lengths, strict=True) if n > 1)
    named = "".join(letter for letter in check_axes(axes or "YX") if letter not in "CYX")
    is_renamed = len(named) == len(letters) and set(named) != set(letters)
    return (named if is_renamed else letters) + "CYX"


@dataclass(frozen=True)
class Rescaled:
    """Pages that each have a scale of their own, as in PET, seen as floats in the units of one.

    The values that ``sensor`` takes as missing are read as NaN, and are never assigned.

    Attributes:
        scale: With ``offset``, it takes a page's values to those units. Both are ``(..., 1, 1, 1)``.
    """

    pages: Pages
    scale: np.ndarray
    offset: np.ndarray
    sensor: Sensor

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the pages."""
        return self.pages.shape

    @property
    def axes(self) -> str:
        """Those of the pages."""
        return self.pages.axes

    def __getitem__(self, index: tuple[Any, ...]) -> Tensor:
        stored = self.pages[index]
        scale, offset = self._rescale(index)
        values = torch.from_numpy(stored.numpy() * scale + offset)
        values = values if stored.element_size() > 2 else values.float()
        missing = self.sensor.missing(stored, None)
        return values if missing is None else values.masked_fill(missing, math.nan)

    def __setitem__(self, index: tuple[Any, ...], values: Tensor) -> None:
        old = self.pages[index].numpy()
        scale, offset = self._rescale(index)
        new = (values.numpy() - offset) / scale
        if old.dtype.kind != "f":
            new = new.round().clip(np.iinfo(old.dtype).min, np.iinfo(old.dtype).max)
        if self.sensor.nodata is not None:  # a result must not become missing
            new = np.where(new == self.sensor.nodata, new + np.sign(old - new), new)
        self.pages[index] = torch.from_numpy(np.where(np.isnan(new), old, new).astype(old.dtype))

    def _rescale(self, index: tuple[Any, ...]) -> tuple[np.ndarray, np.ndarray]:
        image_index = tuple(slice(None) if isinstance(i, slice) else 0 for i in index[-3:])
        return self.scale[*index[:-3], *image_index], self.offset[*index[:-3], *image_index]
