"""A file's pages as plain images that a denoiser can take, and back.

This is the one place where the commands act on a file's mosaic and its missing samples. Its axes
are not used: slices and frames are denoised one by one.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.io import ImageFile


@dataclass(frozen=True)
class Pages:
    """The conversions for the pages of one file."""

    period: int  # the side of a mosaic's tile, or 1
    nodata: float | None

    @classmethod
    def of(cls, image: ImageFile) -> "Pages":
        """Take them from what a file says."""
        period = math.isqrt(len(image.cfa or "Y"))
        fits = all(min(page.shape[1:]) >= period for page in image.pages)
        return cls(period if fits else 1, image.nodata)

    def plain(self, page: Tensor) -> Tensor:
        """One channel for each filter of a mosaic, with the missing samples filled."""
        planes = _packed(page.numpy(), self.period)
        if (missing := self._missing(planes)) is not None:
            planes = np.stack([_filled(*pair) for pair in zip(planes, missing, strict=True)])
        return torch.from_numpy(planes)

    def restored(self, result: Tensor, page: Tensor) -> Tensor:
        """Undo :meth:`plain`. What was missing is as it was, and nothing else looks missing."""
        old = page.numpy()
        new = _unpacked(result.numpy(), self.period)[:, : old.shape[1], : old.shape[2]]
        for missing in (self._missing(old), self._missing(new)):
            if missing is not None:
                np.copyto(new, old, where=missing)
        return torch.from_numpy(new)

    def _missing(self, planes: np.ndarray) -> np.ndarray | None:
        if self.nodata is None:
            return None
        with np.errstate(over="ignore"):
            missing = planes == self.nodata
        if planes.dtype.kind == "f":
            missing |= ~np.isfinite(planes)
            if math.isclose(abs(self.nodata), float(np.finfo(planes.dtype).max), rel_tol=1e-5):
                missing |= planes == np.copysign(np.finfo(planes.dtype).max, self.nodata)  # rounded
        return missing if missing.any() else None


def _packed(planes: np.ndarray, period: int) -> np.ndarray:
    if period == 1:
        return planes
    # A tile that the edge cuts short is completed from the tile before it.
    rows, columns = (np.arange(n + -n % period) for n in planes.shape[1:])
    for places, n in zip((rows, columns), planes.shape[1:], strict=True):
        places[n:] -= period
    tiles = planes[:, rows][:, :, columns].reshape(
        len(planes), -1, period, len(columns) // period, period
    )
    return tiles.transpose(0, 2, 4, 1, 3).reshape(-1, *tiles.shape[1::2])


def _unpacked(planes: np.ndarray, period: int) -> np.ndarray:
    if period == 1:
        return planes
    _, height, width = planes.shape
    tiles = planes.reshape(-1, period, period, height, width).transpose(0, 3, 1, 4, 2)
    return tiles.reshape(-1, height * period, width * period)


def _filled(plane: np.ndarray, missing: np.ndarray) -> np.ndarray:
    """Mirror the known samples into the gaps. A smooth fill would pass for an area without noise."""
    if missing.all():
        return np.zeros_like(plane)
    plane, missing = plane.copy(), missing.copy()
    while missing.any():  # each round doubles the width of what is known
        y, x = np.nonzero(missing)
        columns, across = _mirrors(missing, y, x)
        rows, down = _mirrors(missing.T, x, y)
        rows, columns = np.where(down < across, rows, y), np.where(down < across, x, columns)
        found = np.isfinite(np.minimum(down, across))
        plane[y[found], x[found]] = plane[rows[found], columns[found]]
        missing[y[found], x[found]] = False
    return plane


def _mirrors(missing: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The column that mirrors each place about its gap's nearer end, and its distance if it is known."""
    width = missing.shape[1]
    places = np.arange(width, dtype=np.int32)
    left = np.maximum.accumulate(np.where(missing, -2 * width, places), axis=1)[y, x]
    right = np.minimum.accumulate(np.where(missing, 3 * width, places)[:, ::-1], axis=1)[y, -1 - x]
    mirror = np.where(x - left <= right - x, 2 * left - x + 1, 2 * right - x - 1)
    known = (mirror >= 0) & (mirror < width) & ~missing[y, mirror.clip(0, width - 1)]
    return mirror, np.where(known, np.abs(mirror - x), np.inf)
