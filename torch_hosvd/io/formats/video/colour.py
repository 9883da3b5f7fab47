"""Between a video's stored planes and grey or RGB pages, such that the round trip is exact.

FFmpeg's own conversion is not: it blurs chroma in both directions, and clips what RGB cannot show.
"""

import math
from dataclasses import replace

import numpy as np

from torch_hosvd.io.formats.video.planes import PixelFormat, Planes

#: The weights of red and blue in luma, by the matrix's code in ITU-T H.273.
_LUMA_WEIGHTS = {
    1: (0.2126, 0.0722), 4: (0.30, 0.11), 7: (0.212, 0.087), 9: (0.2627, 0.0593),
    10: (0.2627, 0.0593),
}  # fmt: skip
_BT601 = (0.299, 0.114)
_YCGCO = 8

#: A sample that was clipped loses this many levels of its excess for each level that it is changed.
#: Highlights, which a denoiser leaves at white, then keep their excess, and peaks of noise do not.
_EXCESS_DECAY = 2


def page_layout(pixel_format: PixelFormat) -> tuple[int, np.dtype]:
    """The number of channels of a page, without alpha, and their type."""
    is_grey = pixel_format.model == "grey" and not pixel_format.has_alpha
    return 1 if is_grey else 3, pixel_format.dtype


def to_page(planes: Planes, pixel_format: PixelFormat) -> np.ndarray:
    """``(H, W, S)`` samples, with any alpha last, that span the whole range of the format's type.

    They are rounded to that type, unless the planes are floats.
    """
    levels, dtype = _to_levels(planes, pixel_format), pixel_format.dtype
    is_float = planes[0].dtype.kind == "f"
    page = levels.clip(0, np.iinfo(dtype).max) if is_float else _quantise(levels, dtype)
    return np.ascontiguousarray(np.moveaxis(page, 0, 2))


def to_page_alpha(alpha: np.ndarray, pixel_format: PixelFormat) -> np.ndarray:
    """An alpha plane as :func:`to_page` gives it."""
    grey = replace(pixel_format, model="grey", has_alpha=False)
    return to_page([alpha], grey)[..., 0]


def from_page(
    page: np.ndarray, pixel_format: PixelFormat, old_planes: Planes, old_format: PixelFormat
) -> Planes:
    """Undo :func:`to_page`, for a page that was made from ``old_planes`` and may have changed.

    Values above white, below black or out of gamut were clipped in the page. They get their excess
    back where the page is still at its limit, or near it.
    """
    white = np.iinfo(page.dtype).max
    levels = _to_levels(old_planes, old_format)  # (S, H, W)
    for old, new in zip(levels, np.moveaxis(page, 2, 0), strict=False):  # a page may lack alpha
        clipped = np.rint(old).clip(0, white)
        excess, decay = old - clipped, _EXCESS_DECAY * np.abs(new - clipped)
        old[...] = new + excess - excess.clip(-decay, decay)
    return _from_levels(levels, pixel_format, old_format)


def convert(planes: Planes, pixel_format: PixelFormat, old_format: PixelFormat) -> Planes:
    """Planes of ``old_format`` in another pixel format."""
    if replace(pixel_format, name=old_format.name) == old_format:
        return planes
    return _from_levels(_to_levels(planes, old_format), pixel_format, old_format)


def noise_gains(pixel_format: PixelFormat) -> tuple[float, float]:
    """The deviation that unit white noise in an RGB page has in luma, and in a chroma plane."""
    spans = np.array([span for _, span in _ranges(pixel_format)[:3]])
    gains = np.linalg.norm(_rgb_to_yuv(pixel_format.matrix), axis=1) * spans
    gains /= np.iinfo(pixel_format.dtype).max
    return float(gains[0]), float(gains[1:].mean() / math.prod(pixel_format.subsampling) ** 0.5)


def _from_levels(levels: np.ndarray, pixel_format: PixelFormat, old_format: PixelFormat) -> Planes:
    """Undo :func:`_to_levels` of ``old_format``, but into ``pixel_format``."""
    levels /= np.iinfo(old_format.dtype).max
    colours = levels[: len(levels) - old_format.has_alpha]
    if pixel_format.model == "grey":
        components = [colours.mean(0)]
    else:
        components = list(colours) * (3 // len(colours))
    if pixel_format.model == "YUV":
        luma, *chroma = _mix(_rgb_to_yuv(pixel_format.matrix), components)
        components = [luma, *(_downsample(plane, pixel_format) for plane in chroma)]
    if pixel_format.has_alpha:
        components.append(levels[-1] if old_format.has_alpha else np.ones_like(levels[0]))
    return [
        _quantise(component * span + zero, pixel_format.dtype, 2**pixel_format.bits - 1)
        for component, (zero, span) in zip(components, _ranges(pixel_format), strict=True)
    ]


def _to_levels(planes: Planes, pixel_format: PixelFormat) -> np.ndarray:
    """``(S, H, W)`` floats in the units of a page, neither rounded nor clipped."""
    white = np.iinfo(pixel_format.dtype).max
    components = [
        (plane.astype(np.float32) - zero) * (white / span)
        for plane, (zero, span) in zip(planes, _ranges(pixel_format), strict=True)
    ]
    if pixel_format.model == "YUV":
        luma = components[0]
        chroma = [_upsample(plane, pixel_format, luma.shape) for plane in components[1:3]]
        components[:3] = _mix(np.linalg.inv(_rgb_to_yuv(pixel_format.matrix)), [luma, *chroma])
    elif pixel_format.model == "grey":
        components[:1] = components[:1] * page_layout(pixel_format)[0]
    return np.stack(components)


def _ranges(pixel_format: PixelFormat) -> list[tuple[int, int]]:
    """For each plane, the stored value that means zero, and the number of levels in its range."""
    whole, step = (0, 2**pixel_format.bits - 1), 2 ** (pixel_format.bits - 8)
    if pixel_format.model != "YUV":
        ranges = [whole] * (3 if pixel_format.model == "RGB" else 1)
    elif pixel_format.full_range:
        ranges = [whole, *[(128 * step, whole[1])] * 2]
    else:
        ranges = [(16 * step, 219 * step), *[(128 * step, 224 * step)] * 2]
    return ranges + [whole] * pixel_format.has_alpha


def _rgb_to_yuv(matrix: int) -> np.ndarray:
    if matrix == _YCGCO:
        return np.array([[1, 2, 1], [-1, 2, -1], [2, 0, -2]]) / 4
    red, blue = _LUMA_WEIGHTS.get(matrix, _BT601)
    luma = np.array([red, 1 - red - blue, blue])
    return np.stack([luma, ((0, 0, 1) - luma) / (2 - 2 * blue), ((1, 0, 0) - luma) / (2 - 2 * red)])


def _mix(matrix: np.ndarray, planes: Planes) -> Planes:
    return [a * planes[0] + b * planes[1] + c * planes[2] for a, b, c in matrix.tolist()]


def _upsample(plane: np.ndarray, pixel_format: PixelFormat, shape: tuple[int, ...]) -> np.ndarray:
    """Spread each sample over its block along the local slope, which keeps the block's mean."""
    plane = plane.reshape(-1, _field_count(pixel_format, shape[0]), plane.shape[1])
    for axis, factor in zip((0, 2), pixel_format.subsampling, strict=True):
        if factor > 1:
            lines = plane.swapaxes(0, axis)
            slope = np.zeros_like(lines)  # it stays zero in the last block, which may be partial
            slope[1:-1] = (lines[2:] - lines[:-2]) / 2
            plane = np.repeat(plane, factor, axis)
            for phase in range(factor):
                plane.swapaxes(0, axis)[phase::factor] += ((phase + 0.5) / factor - 0.5) * slope
    return plane.reshape(-1, plane.shape[2])[: shape[0], : shape[1]]


def _downsample(plane: np.ndarray, pixel_format: PixelFormat) -> np.ndarray:
    """The mean of each block."""
    (height, width), (rows, columns) = plane.shape, pixel_format.subsampling
    plane = np.pad(plane, ((0, -height % rows), (0, -width % columns)), "edge")
    plane = plane.reshape(-1, _field_count(pixel_format, height), plane.shape[1])
    phases = [plane[row::rows, :, column::columns] for row, column in np.ndindex(rows, columns)]
    return np.reshape(sum(phases), (-1, phases[0].shape[2])) / len(phases)


def _field_count(pixel_format: PixelFormat, height: int) -> int:
    """Each field of an interlaced frame has chroma of its own, if it has whole rows of blocks."""
    return (
        2 if pixel_format.is_interlaced and height % (2 * pixel_format.subsampling[0]) == 0 else 1
    )


def _quantise(values: np.ndarray, dtype: np.dtype, top: int | None = None) -> np.ndarray:
    return np.asarray(np.rint(values).clip(0, top or np.iinfo(dtype).max), dtype)
