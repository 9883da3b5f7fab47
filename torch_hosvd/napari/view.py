"""The part of a layer that is on the screen, and the parts that are denoised to preview it."""

import math
from typing import NamedTuple

from torch_hosvd.napari.arrays import Box

MARGIN = 16  # pixels around the view, in which its patches find their matches
GRID = 24  # a crop that starts on a multiple of this has the same patches as the whole frame
LEAST_SIDE = 128  # in a smaller crop, low-frequency noise would be left
NEIGHBOURS = 9  # the slices or frames that groups draw on
FIRST_PIXELS, MOST_PIXELS = 768**2, 4096**2  # of the pass that answers at once, and of any pass


class View(NamedTuple):
    """The visible indices along each dimension of the data, and the two that span the screen."""

    box: Box
    displayed: tuple[int, ...]


class Pass(NamedTuple):
    """One call of ``denoise()``: the box that it is given, and the box within that is shown."""

    context: Box
    shown: Box


def passes(view: View, letters: str, shape: tuple[int, ...], stack_dim: int | None) -> list[Pass]:
    """Ever better passes: the middle of the view, all of it, and then with the neighbouring slices."""
    if any(letters[dim] in "BC" for dim in view.displayed):
        raise ValueError(
            "There is no preview while channels or unrelated images run across the screen. "
            "Correct the axes, or roll the dimensions until Y and X are shown."
        )
    box = tuple(
        range(length) if letter == "C" else span
        for span, letter, length in zip(view.box, letters, shape, strict=True)
    )

    def limited(pixels: int, along: int | None = None) -> Pass:
        around = zip(_context(box, letters, shape, along), letters, strict=True)
        depth = math.prod(
            math.ceil(len(span) / 3) if letter == "C" else len(span)
            for dim, (span, letter) in enumerate(around)
            if dim not in view.displayed
        )
        area, shorter = max(1, pixels // depth), min(len(box[dim]) for dim in view.displayed)
        side = area // min(shorter, math.isqrt(area))
        shown = tuple(
            _centred(span, min(side, len(span)), shape[dim]) if dim in view.displayed else span
            for dim, span in enumerate(box)
        )
        return Pass(_context(shown, letters, shape, along), shown)

    schedule = [limited(FIRST_PIXELS), limited(MOST_PIXELS)]
    if stack_dim is not None and (last := limited(MOST_PIXELS, stack_dim)).shown == box:
        schedule.append(last)
    return list(dict.fromkeys(schedule))


def _context(shown: Box, letters: str, shape: tuple[int, ...], stack_dim: int | None) -> Box:
    spans = list(shown)
    for dim in map(letters.index, "YX"):
        span = _centred(shown[dim], max(len(shown[dim]) + 2 * MARGIN, LEAST_SIDE), shape[dim])
        spans[dim] = range(span.start // GRID * GRID, span.stop)
    if stack_dim is not None:
        length = len(shown[stack_dim]) + NEIGHBOURS - 1
        spans[stack_dim] = _centred(shown[stack_dim], length, shape[stack_dim])
    return tuple(spans)


def _centred(span: range, length: int, limit: int) -> range:
    """That many indices around the middle of a span, moved to lie below a limit as far as they can."""
    start = max(0, min((span.start + span.stop - length) // 2, limit - length))
    return range(start, min(start + length, limit))
