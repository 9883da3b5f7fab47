"""Taking an array through a window of frames, so that memory does not grow with their number."""

import itertools
import math
import mmap
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.core.layout import Index, Layout
from torch_hosvd.noise.measure import telling

T = TypeVar("T")

WINDOW, LEAST_FRAMES = 1 << 23, 20  # a window's pixels, and its frames however large they are
HALO = 3  # frames at each end of a window that only help the others


class Stack(NamedTuple):
    """That the images of a batch are frames of one stack.

    Attributes:
        stack_axis: ``"T"`` or ``"Z"``.
        sample: Frames from all over the stack, in the batch's own form. Its noise is measured in them,
            unless there is a sigma.
    """

    stack_axis: str
    sample: Any


def stream(
    job: Callable[[Any, Any, Stack | None], tuple[Any, list[T]]],
    array: Any,
    layout: Layout,
    sigma: Any,
    out: Any,
    most_apart: int | None = None,
) -> Iterator[list[T]]:
    """Fill ``out``, which may be ``array`` itself, and yield what ``job`` says of each window's frames.

    ``job`` maps ``(F, C, H, W)`` frames, their sigma and their stack to the result and those sayings.
    Of unrelated images, it gets no more than ``most_apart`` at once.
    """
    varies = sigma is not None and np.ndim(sigma) > 0
    sigma = layout.aligned("sigma", sigma) if varies else sigma
    sampled, stack = None, Stack(layout.stack_axis, None) if layout.stack_axis else None
    for run in layout.runs():
        if stack and sigma is None and sampled != (indices := sample_indices(layout, run)):
            sampled, stack = indices, Stack(layout.stack_axis, sample(array, layout, indices))
        held = None
        for frames, own in _windows(layout, most_apart):
            index = layout.window(run, frames)
            given = layout.frames(sigma, index) if varies else sigma
            result, said = job(layout.frames(array, index), given, stack)
            if held:  # only now has the next window read its halo
                _write(out, *held)
            kept = slice(own.start - frames.start, own.stop - frames.start)
            held = layout.window(run, own), layout.restored(result[kept])
            del result
            release(array)
            yield said[kept]
        if held:
            _write(out, *held)


def sample_indices(layout: Layout, run: Index) -> list[Index]:
    """The frames that stand for the stack that a run is part of."""
    return layout.spread(run, len(telling(layout.size("TZ"), layout.size("YX"))))


def sample(array: Any, layout: Layout, indices: list[Index]) -> Any:
    """A copy of those frames, as ``(F, C, H, W)``. For a blank one, the nearest that is not stands in."""
    reach = layout.length // (2 * len(indices)) + 1
    frames = []
    for index in indices:
        middle = getattr(index[layout.frame_dim or 0], "start", None) or 0
        near = range(max(middle - reach, 0), min(middle + reach + 1, layout.length))
        for frame in sorted(near, key=lambda frame: abs(frame - middle)):
            own = layout.frames(array, layout.window(index, range(frame, frame + 1)))
            if _varies(own):
                frames.append(own)
                break
            release(array)
    frames = frames or [layout.frames(array, indices[0])]
    if isinstance(frames[0], Tensor):
        return torch.cat(frames)
    return (np.ma if np.ma.isMaskedArray(frames[0]) else np).concatenate(frames)


def _varies(frame: Any) -> bool:
    if isinstance(frame, Tensor):
        frame = frame.detach().cpu().double().numpy()
    values = np.ma.masked_invalid(frame)
    return bool(values.count() and (values.max((2, 3)) > values.min((2, 3))).any())


def release(array: Any) -> None:
    """Hand back the memory that a mapped file's pages take. Their contents stay in the file."""
    shared = isinstance(array, np.memmap) and array.mode != "c"
    if shared and hasattr(mmap, "MADV_DONTNEED") and (mapping := getattr(array, "_mmap", None)):
        mapping.madvise(mmap.MADV_DONTNEED)


def _windows(layout: Layout, most_apart: int | None) -> Iterator[tuple[range, range]]:
    """Each window's frames, and those of them that it gives the result for."""
    length = layout.length
    most = WINDOW // max(1, layout.size("YX") * math.ceil(layout.size("C") / 3))
    most = max(most, LEAST_FRAMES) if layout.stack_axis else max(1, min(most, most_apart or most))
    halo = HALO if layout.stack_axis else 0
    count = max(1, math.ceil((length - 2 * halo) / (most - 2 * halo)))
    inner = (halo + (length - 2 * halo) * i // count for i in range(1, count))
    edges = [0, *inner, length]
    for start, stop in itertools.pairwise(edges):
        yield range(max(start - halo, 0), min(stop + halo, length)), range(start, stop)


def _write(out: Any, index: Index, values: Any) -> None:
    out[index] = values
    release(out)
