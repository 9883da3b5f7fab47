"""Pages that are denoised together, which may be a part of one file or span many."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from torch import Tensor

from torch_hosvd.folders.stacks.pages import Pages
from torch_hosvd.io import ImageFile
from torch_hosvd.pipeline.sensor import Sensor


class PageArray(Protocol):
    """``(..., C, H, W)`` with named axes, which is read and assigned a window at a time."""

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def axes(self) -> str: ...

    def __getitem__(self, index: tuple[Any, ...]) -> Tensor: ...

    def __setitem__(self, index: tuple[Any, ...], values: Tensor) -> None: ...


@dataclass(frozen=True)
class Stack:
    """An array of pages with one noise estimate. Assigning to it changes the files' pages.

    Attributes:
        files: For the index of each image that holds pages of it, their :attr:`sigma_scale`.
        planes: ``"luma"`` or ``"chroma"`` for a part of a YUV video.
        sigma_scale: The array's values for one unit of ``--sigma``: a number, or one for each page.
        step: The rows and columns of the picture for each of its pages' own.
        copies: Pairs of a page outside the array, and the equal one in it whose result it gets.
    """

    array: PageArray
    sensor: Sensor
    files: dict[int, float]
    planes: str = ""
    sigma_scale: float | np.ndarray = 1.0
    step: tuple[int, int] = (1, 1)
    copies: tuple[tuple[Tensor, Tensor], ...] = ()


def array_of(image: ImageFile, axes: str | None) -> Pages:
    """Equal pages as an array, even if there is only one."""
    return Pages.of(image, axes) or Pages(image.pages, tuple(image.pages[0].shape), "CYX")
