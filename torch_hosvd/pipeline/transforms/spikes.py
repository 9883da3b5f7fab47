"""Cosmic rays in a spectral image: samples far from their neighbours, in a few of a pixel's bands.

One of them can outweigh the noise of its whole band, and would bend the signal subspace. So the rest is
denoised without them, and they come back as they were.
"""

import torch
from torch import Tensor

from torch_hosvd.noise import outliers
from torch_hosvd.pipeline.frames import Frames, Prepared, Result

MOST_BANDS = (
    0.25  # a point that stands out in a larger share of the bands is an object, such as a star
)
CHUNK = 1 << 18  # samples that are searched at a time, so that the work stays in the cache


def set_aside(frames: Frames) -> Prepared | None:
    """The transform, if there are any."""
    x = frames.pixels
    if (cleaned := _without_spikes(x)) is x:
        return None

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        return Result(torch.where(cleaned != x, x, image), reports)

    return [frames._replace(pixels=cleaned)], restore


def _without_spikes(x: Tensor) -> Tensor:
    """``(B, C, H, W)`` with the median around each spike in its place; ``x`` itself if it has none."""
    step, wide = max(1, CHUNK // x.shape[2:].numel()), torch.promote_types(x.dtype, torch.float32)
    cleaned = x
    for number, image in enumerate(x.detach()):
        places, medians = [], []
        for first in range(0, len(image), step):
            bands = image[None, first : first + step].to(wide).contiguous()
            despiked = outliers.despiked(bands).flatten()
            changed = (despiked != bands.flatten()).nonzero().flatten()
            places.append(changed + first * image[0].numel())
            medians.append(despiked[changed])
        band, row, column = torch.unravel_index(torch.cat(places), image.shape)
        _, pixel, counts = (row * image.shape[2] + column).unique(True, True, True)
        if (is_spike := counts[pixel] <= MOST_BANDS * len(image)).any():
            cleaned = x.clone() if cleaned is x else cleaned
            where = number, band[is_spike], row[is_spike], column[is_spike]
            cleaned[where] = torch.cat(medians)[is_spike].to(x.dtype)
    return cleaned
