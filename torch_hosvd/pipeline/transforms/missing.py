"""Samples without data: finding them, and standing in for them while the others are denoised."""

import math

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.pipeline.frames import Frames, Prepared, Result


def find(values: Tensor, nodata: float) -> Tensor:
    """Which values are ``nodata`` as their own dtype holds it, or are not finite."""
    if values.is_complex():
        return (find(values.real, nodata) & (values.imag == 0)) | ~values.isfinite()
    if not values.is_floating_point():
        return values.to(torch.float32 if values.element_size() <= 2 else torch.float64) == nodata
    marks, largest = [nodata], torch.finfo(values.dtype).max
    if math.isclose(abs(nodata), largest, rel_tol=1e-5):  # it was rounded when written as text
        marks.append(math.copysign(largest, nodata))
    first, *rest = torch.tensor(marks, dtype=torch.float64, device="cpu").to(values.dtype).tolist()
    return sum((values == mark for mark in rest), (values == first) | ~values.isfinite())


def fill(frames: Frames) -> Prepared:
    """The transform that stands in for the missing samples, and gives them back as they were."""
    x, gaps = frames.pixels, frames.missing

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        return Result(image if gaps is None else torch.where(gaps, x, image), reports)

    return [_without_gaps(frames)], restore


def _without_gaps(frames: Frames) -> Frames:
    gaps, sigma = frames.missing, frames.sigma
    if gaps is None:
        return frames
    if sigma is not None and sigma.shape[2:].numel() > 1:  # a map need say nothing of the gaps
        unknown = gaps if sigma.shape[1] > 1 else gaps.all(1, keepdim=True)
        frames = frames.with_sigma(mirrored(sigma.expand(-1, -1, *gaps.shape[2:]), unknown))
    return frames._replace(pixels=mirrored(frames.pixels, gaps), missing=None)


def mirrored(x: Tensor, gaps: Tensor) -> Tensor:
    """``(B, C, H, W)`` with known samples of the same plane mirrored into its gaps.

    A smooth fill would pass for an area without noise. A plane with no data is a constant.
    """
    result, last, sources = x.masked_fill(gaps, 0), None, None
    for image, channel in gaps.flatten(2).any(2).nonzero().tolist():
        plane_gaps = gaps[image, channel]
        if plane_gaps.all():
            known = (~gaps[:, channel]).sum().clamp_min(1)
            result[image, channel] = (
                x[:, channel].detach().masked_fill(gaps[:, channel], 0).sum() / known
            )
            continue
        if last is None or not torch.equal(plane_gaps, last):
            last, sources = (
                plane_gaps,
                torch.from_numpy(_sources(plane_gaps.cpu().numpy())).to(x.device),
            )
        result[image, channel] = x[image, channel].flatten()[sources]
    return result


def _sources(missing: np.ndarray) -> np.ndarray:
    """For each place of a plane, the index of the known sample that it shows."""
    plane, missing = np.arange(missing.size).reshape(missing.shape), missing.copy()
    while missing.any():  # each round doubles the width of what is known
        y, x = np.nonzero(missing)
        columns, across = _mirrors(missing, y, x)
        rows, down = _mirrors(missing.T, x, y)
        rows, columns = np.where(down < across, rows, y), np.where(down < across, x, columns)
        reached = np.isfinite(np.minimum(down, across))
        plane[y[reached], x[reached]] = plane[rows[reached], columns[reached]]
        missing[y[reached], x[reached]] = False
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
