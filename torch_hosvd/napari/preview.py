"""Denoising the visible part of a layer as Apply would denoise it within the whole."""

import itertools
import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

import torch_hosvd
from torch_hosvd.napari.arrays import Box, LazyCrop, contains, converted, difference, slices
from torch_hosvd.napari.provenance import FEW_CHANNELS
from torch_hosvd.napari.settings import Settings
from torch_hosvd.napari.view import NEIGHBOURS, Pass, View, passes

if TYPE_CHECKING:
    from torch_hosvd import NoiseModel

MOST_FRAME = 1 << 26  # pixels; of a larger frame, such as a whole slide, only the view is ever read
KEPT_MODELS = 64  # for going back and forth between unrelated images, or between settings


@dataclass(frozen=True, eq=False)
class Preview:
    """The result in a box of the layer, for any amount of grain.

    Attributes:
        full_grain: What a grain of 1 adds to ``denoised``.
        caveat: How it falls short of Apply's result for the view, if it does.
    """

    box: Box
    noisy: np.ndarray
    denoised: np.ndarray
    full_grain: np.ndarray
    noise: "NoiseModel"
    warnings: tuple[str, ...]
    caveat: str = ""

    def image(self, grain: float) -> np.ndarray:
        """The result with that share of the noise put back."""
        if not grain:
            return self.denoised
        return converted(self.denoised + grain * self.full_grain, self.denoised.dtype)


class Previewer:
    """The previews of one layer. It keeps the noise that it has measured, and its last result."""

    def __init__(self, image: LazyCrop) -> None:
        self._image = image
        self._last: tuple[Settings, Pass, Preview] | None = None
        self._noise = lru_cache(KEPT_MODELS)(self._measure)
        self._stack_dim = lru_cache(1)(self._find_stack_dim)
        self._destriped = lru_cache(NEIGHBOURS)(self._corrected)

    def previews(
        self, view: View, settings: Settings, progress: Callable[[float], object] | None = None
    ) -> Iterator[Preview]:
        """Ever better previews. The first is not stopped, so that a moving view gets some too."""
        settings, stack_dim = replace(settings, grain=0.0), self._stack_dim(settings.axes)
        schedule = passes(view, settings.letters, self._image.shape, stack_dim)
        for number, step in enumerate(schedule):
            last = self._last
            if not (last and last[0] == settings and all(map(contains, last[1], step))):
                last = settings, step, self._denoise(step, settings, progress if number else None)
            _, done, preview = self._last = last
            caveats = []
            if not contains(done.shown, view.box):
                caveats.append("Only the middle of the view is denoised.")
            if stack_dim is not None and len(done.context[stack_dim]) == 1:
                caveats.append("This slice is denoised alone; Apply also draws on its neighbours.")
            yield replace(preview, caveat=" ".join(caveats))

    def _denoise(
        self, step: Pass, settings: Settings, progress: Callable[[float], object] | None
    ) -> Preview:
        letters, context, image = settings.letters, step.context, self._image
        plane = [letters.index("Y"), letters.index("X")]
        is_huge = math.prod(image.shape[dim] for dim in plane) > MOST_FRAME
        cut = "BYX" if is_huge else "B"  # the axes along which only the context is measured
        measured = tuple(
            c if a in cut else w for c, w, a in zip(context, image.box, letters, strict=True)
        )
        noise = self._noise(
            measured, replace(settings, preset="fast", strength=1.0, unrounded=False)
        )
        if (
            "C" in letters
            and image.shape[letters.index("C")] > FEW_CHANNELS
            and not settings.region
        ):
            model = None  # Apply finds the subspace of many channels, which a model would prevent
        else:
            rows, columns = (slices(context, measured)[dim] for dim in plane)
            model = noise.cropped(
                (rows, columns), (len(measured[plane[0]]), len(measured[plane[1]]))
            )

        noisy = start = image[slices(context)]
        corrections = Settings(
            settings.axes,
            despeckle=settings.despeckle,
            destripe=settings.destripe,
            nodata=settings.nodata,
        )
        if settings.destripe and not is_huge:
            start = self._from_whole_frames(context, corrections)
        elif settings.despeckle or settings.destripe:
            start = self._corrected(context, corrections)
        warnings: list[str] = []
        denoised = torch_hosvd.denoise(
            start,
            noise=model,
            out=np.empty(start.shape, np.float32) if settings.unrounded else None,
            progress=progress,
            warn=warnings.append,
            **replace(settings, despeckle=False, destripe=False).for_denoise(),
        )
        noisy, start, denoised = (x[slices(step.shown, context)] for x in (noisy, start, denoised))
        grain = _full_grain(start, denoised, letters)
        denoised = converted(denoised, denoised.dtype if settings.unrounded else noisy.dtype)
        return Preview(
            step.shown, noisy.copy(), denoised, grain, noise, _relevant(warnings, settings)
        )

    def _measure(self, box: Box, settings: Settings) -> "NoiseModel":
        if settings.region:  # its model is the same all over the frame
            spans = dict(zip("YX", settings.region, strict=True))
            if any(
                len(box[dim]) < self._image.shape[dim] for dim in map(settings.letters.index, "YX")
            ):
                box = tuple(
                    spans.get(a, span) for a, span in zip(settings.letters, box, strict=True)
                )
                settings = replace(
                    settings, region=(range(len(spans["Y"])), range(len(spans["X"])))
                )
        return torch_hosvd.estimate_noise(
            LazyCrop(self._image.array, box), **settings.for_estimate()
        )

    def _find_stack_dim(self, axes: str) -> int | None:
        from torch_hosvd.pipeline.layout import Layout

        layout = Layout.of(self._image, axes)
        return layout.frame_dim if layout.stack_axis else None

    def _corrected(self, box: Box, corrections: Settings) -> np.ndarray:
        """A box without its hot pixels or its stripes, but with all of its noise."""
        noisy = self._image[slices(box)]
        out = np.empty(noisy.shape, np.promote_types(noisy.dtype, np.float32))
        keywords = corrections.for_denoise()
        return torch_hosvd.denoise(noisy, 0, strength=0, out=out, warn=lambda _: None, **keywords)

    def _from_whole_frames(self, box: Box, corrections: Settings) -> np.ndarray:
        """The same, cut from whole frames, since stripes are measured along whole rows and columns."""
        letters = corrections.letters
        choices = (
            [whole] if letter in "CYX" else [range(i, i + 1) for i in span]
            for span, whole, letter in zip(box, self._image.box, letters, strict=True)
        )
        result = np.empty(tuple(map(len, box)), np.promote_types(self._image.dtype, np.float32))
        for frame in itertools.product(*choices):
            part = tuple(min(pair, key=len) for pair in zip(box, frame, strict=True))
            result[slices(part, box)] = self._destriped(frame, corrections)[slices(part, frame)]
        return result


def _full_grain(noisy: np.ndarray, denoised: np.ndarray, letters: str) -> np.ndarray:
    """What ``denoise(grain=1)`` puts back."""
    from torch_hosvd.pipeline.transforms.grain import LUMA

    removed = difference(noisy, denoised)
    if (dim := letters.find("C")) >= 0 and removed.shape[dim] == len(LUMA):
        return np.expand_dims(np.moveaxis(removed, dim, -1) @ np.array(LUMA, np.float32), dim)
    return removed


def _relevant(warnings: list[str], settings: Settings) -> tuple[str, ...]:
    """Without the crop's frame numbers, and without doubts about a model that Apply does not use."""
    texts = (re.sub(r"^Frame \d+( and \d+ more)?: ", "", text) for text in warnings)
    return tuple(t for t in texts if settings.region or not t.startswith("The noise model states"))
