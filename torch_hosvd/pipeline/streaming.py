"""Taking an array through a window of frames, so that memory does not grow with their number."""

import itertools
import math
import mmap
import sys
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_hosvd import progress
from torch_hosvd.noise.sampling import BURST, MOST_BURSTS
from torch_hosvd.pipeline.frames import Input, Report, Result
from torch_hosvd.pipeline.layout import Index, Layout

WINDOW, LEAST_FRAMES = 1 << 23, 20  # a window's pixels, and its frames however large they are
HALO = 3  # frames at each end of a window that only help the others
VOLUMES = 4, 64  # the least and the most volumes of a series that are denoised as channels at once


def stream(
    pipeline: Callable[[Input], Result],
    source: Input,
    layout: Layout,
    out: Any,
    *,
    batch_size: int | None = None,
    subsampling: int = 1,
) -> Iterator[list[Report]]:
    """Fill ``out``, which may be the source's image itself, and yield each window's reports.

    The ``pipeline`` gets ``(F, C, H, W)`` frames: of unrelated images, no more than ``batch_size``.
    Frames with one sample for every ``subsampling`` pixels of a picture get that picture's windows.
    """
    if np.ndim(source.sigma) > 0:
        source = source._replace(sigma=layout.aligned("sigma", source.sigma))
    volumes = 3 * WINDOW // max(1, LEAST_FRAMES * layout.size("YX"))
    layout = layout.with_contrasts(source.image, min(max(volumes, VOLUMES[0]), VOLUMES[1]))
    for run in progress.each(list(layout.runs())):
        pending = None
        for frames, inner in progress.each(list(_windows(layout, batch_size, subsampling))):
            window = _read(source, layout, layout.window(run, frames))
            window = window._replace(stack_axis=layout.stack_axis, is_series=bool(layout.volumes))
            image, reports = pipeline(window)
            copies = window.image.shape[1] if window.is_series else 1
            if pending:  # only now has the next window read its halo
                _write(out, *pending)
            kept = slice(inner.start - frames.start, inner.stop - frames.start)
            pending = layout.window(run, inner), layout.restored(image[kept])
            del image, window
            release(source.image)
            yield reports[kept] * copies
        if pending:
            _write(out, *pending)


def sample_indices(layout: Layout, run: Index) -> list[Index]:
    """The parts of the stack that a run belongs to, from each of which a few frames stand for it."""
    count = 1 if layout.length <= BURST * MOST_BURSTS else MOST_BURSTS
    ends = itertools.pairwise(layout.length * i // count for i in range(count + 1))
    return [
        layout.window(index, range(*part))
        for index, part in zip(layout.evenly_spaced(run, count), ends, strict=True)
    ]


def sample(source: Input, layout: Layout, indices: list[Index]) -> Input:
    """A copy of a short stack, or of the middle frames of each part, as ``(F, C, H, W)``.

    Blank and repeated frames are passed over.
    """
    frames = []
    for index in indices:
        span = None if layout.frame_dim is None else index[layout.frame_dim]
        part = range(span.start, span.stop) if isinstance(span, slice) else range(1)
        wanted = len(part) if len(indices) == 1 else BURST
        first = max(len(part) - wanted, 0) // 2
        burst: list[Input] = []
        last = None
        for place in (*part[first:], *part[:first]):
            frame = _read(source, layout, layout.window(index, range(place, place + 1)))
            values = _values(frame)
            if _varies(values) and (last is None or not np.ma.allequal(values, last)):
                burst, last = [*burst, frame], values
            release(source.image)
            if len(burst) == wanted:
                break
        frames += burst
    frames = frames or [_read(source, layout, layout.window(indices[0], range(1)))]
    images = [frame.image for frame in frames]
    if not isinstance(images[0], Tensor):
        return Input(
            (np.ma if np.ma.isMaskedArray(images[0]) else np).concatenate(images), channel_axis=1
        )
    masks = [frame.mask for frame in frames if frame.mask is not None]
    return Input(torch.cat(images).detach(), mask=torch.cat(masks) if masks else None)


def _read(source: Input, layout: Layout, index: Index) -> Input:
    sigma = layout.frames(source.sigma, index) if np.ndim(source.sigma) > 0 else source.sigma
    mask = None if source.mask is None else layout.frames(source.mask, index)
    return Input(layout.frames(source.image, index), sigma, channel_axis=1, mask=mask)


def _values(frame: Input) -> np.ma.MaskedArray:
    image = frame.image
    if isinstance(image, Tensor):
        image = image.detach().cpu().to(torch.promote_types(image.dtype, torch.float64))
        image = (
            image if frame.mask is None else image.masked_fill(frame.mask.cpu(), math.nan)
        ).numpy(force=True)
    return np.ma.masked_invalid(image.real + image.imag if np.iscomplexobj(image) else image)


def _varies(values: np.ma.MaskedArray) -> bool:
    return bool(values.count() and (values.max((2, 3)) > values.min((2, 3))).any())


def release(array: Any) -> None:
    """Hand back the memory that a mapped file's pages take. Their contents stay in the file."""
    shared = isinstance(array, np.memmap) and array.mode != "c"
    if sys.platform != "win32" and shared and (mapping := getattr(array, "_mmap", None)):
        mapping.madvise(mmap.MADV_DONTNEED)


def _windows(
    layout: Layout, batch_size: int | None, subsampling: int
) -> Iterator[tuple[range, range]]:
    """Each window's frames, and those of them that it gives the result for."""
    length = layout.length
    channels = min(layout.size("C"), layout.volumes or math.inf)
    window = WINDOW // max(1, subsampling * layout.size("YX") * math.ceil(channels / 3))
    window = (
        max(window, LEAST_FRAMES)
        if layout.stack_axis
        else max(1, min(window, batch_size or window))
    )
    halo = HALO if layout.stack_axis else 0
    count = max(1, math.ceil((length - 2 * halo) / (window - 2 * halo)))
    inner = (halo + (length - 2 * halo) * i // count for i in range(1, count))
    edges = [0, *inner, length]
    for start, stop in itertools.pairwise(edges):
        yield range(max(start - halo, 0), min(stop + halo, length)), range(start, stop)


def _write(out: Any, index: Index, values: Any) -> None:
    out[index] = values
    release(out)
