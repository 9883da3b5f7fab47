"""Video, through PyAV. The frames are encoded anew at their old times, and other streams are copied.

Pages are grey or RGB, or on request the luma and chroma of a YUV video. Only this module and
``colour`` know that. The others work on the planes that a video stores: ``source`` decodes them,
``planning`` finds by trial how they can be written, ``muxing`` writes them, and ``summary`` names
what the new file lacks.
"""

from dataclasses import replace
from pathlib import Path

import av
import numpy as np

from torch_hosvd.io import spool, stacks
from torch_hosvd.io.formats.video import colour, muxing, planning, summary
from torch_hosvd.io.formats.video.planes import PixelFormat, Planes, read_planes
from torch_hosvd.io.formats.video.source import Source, Video, check_claims
from torch_hosvd.io.image import Contents, Metadata, Raster, YuvPages
from torch_hosvd.io.refusals import check_size, unsupported

#: The share of interlaced frames from which a video counts as interlaced. Broadcasts mix both kinds.
_LEAST_INTERLACED = 0.25


def read(path: Path, max_megapixels: float, yuv: bool = False) -> Contents:
    """Read the frames as grey or RGB of 8 or 16 bits. Native metadata: the file, and their times.

    With ``yuv``, a video that is stored so gives two pages for each frame: see ``YuvPages``.
    """
    data = spool.contents(path)
    check_claims(data, max_megapixels)
    rasters, times, side_data, interlaced_frames = list[Raster](), [], set[str](), 0
    with Source(data) as source:
        for count, frame in enumerate(source.frames(), 1):
            # The header may have understated the size of the frames.
            stacks.check_limit(count, count * frame.width * frame.height, 0, max_megapixels)
            if frame.is_corrupt:
                raise EOFError(f"frame {count} is not whole")
            if not rasters:
                pixel_format, size = PixelFormat.of(frame), (frame.width, frame.height)
                yuv &= pixel_format.model == "YUV"
            if (frame.width, frame.height) != size:
                raise unsupported("frames of several sizes", "Cut it where the size changes.")
            planes = read_planes(frame, pixel_format)
            if yuv:
                rasters += [raster.kept() for raster in _yuv_rasters(planes, pixel_format)]
            else:
                rasters.append(Raster.of(colour.to_page(planes, pixel_format)).kept())
            times.append((frame.pts, frame.duration))
            side_data |= summary.describe_side_data(frame)
            interlaced_frames += frame.interlaced_frame or source.declares_fields
    check_size(len(rasters), np.inf)
    return rasters, Metadata(
        "video",
        native=(data, times),
        native_names=("times of the frames, and any sound", *sorted(side_data)),
        axes=stacks.page_axes([len(times)], "T"),
        yuv=_describe(pixel_format) if yuv else None,
        is_interlaced=interlaced_frames >= _LEAST_INTERLACED * len(times),
    )


def to_rgb(rasters: list[Raster], metadata: Metadata) -> Contents:
    """What :func:`read` gives without ``yuv``, from what it gave with it, or from some frames of that."""
    assert metadata.yuv is not None
    opaque, pictures = replace(metadata.yuv.pixel_format, has_alpha=False), []
    for luma, chroma in zip(rasters[::2], rasters[1::2], strict=True):
        page = colour.to_page(_yuv_planes(luma, chroma), opaque)
        pictures.append(Raster(np.dstack([page, luma.samples[..., 1:]]), luma.alphas).kept())
    return pictures, replace(metadata, yuv=None)


def check_writable(
    path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None
) -> None:
    """Raise now what :func:`write` would raise. Nothing is written."""
    _plan(path, rasters, metadata, quality)


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write the video in the container that its name asks for, with its old codec if that fits."""
    plan = _plan(path, rasters, metadata, quality)

    def new_planes(number: int, old_planes: Planes) -> Planes:
        spool.release()
        new_format, old_format = plan.encoding.pixel_format, plan.video.pixel_format
        if not metadata.yuv:
            return colour.from_page(rasters[number].samples, new_format, old_planes, old_format)
        planes = _yuv_planes(*rasters[2 * number : 2 * number + 2]) + old_planes[3:]
        return colour.convert(planes, new_format, old_format)

    try:
        with path.open("wb") as file:
            muxing.write(file, plan, new_planes)
        with path.open("rb") as written:
            return summary.losses(plan, written)
    except av.FFmpegError as error:
        raise ValueError(
            f"FFmpeg wrote the first frames with {plan.encoding.encoder}, but failed on a later one "
            f"({error.strerror}). Write another container, such as MKV, or TIFF."
        ) from error


def _plan(
    path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None
) -> muxing.Plan:
    video = planning.inspect(*metadata.native, is_interlaced=metadata.is_interlaced)
    if not metadata.yuv:  # such pages never pass through a user's hands
        _check_pages(rasters, video)
    return planning.plan(video, path.suffix, quality)


def _check_pages(rasters: list[Raster], video: Video) -> None:
    channels, dtype = colour.page_layout(video.pixel_format)
    if len(rasters) != len(video.timeline.times) or any(
        (*raster.samples.shape[:2], raster.channels) != (video.height, video.width, channels)
        for raster in rasters
    ):
        raise ValueError(
            f"This video has {len(video.timeline.times)} frames of {video.width}×{video.height}×"
            f"{channels}. Keep the number and size that were read, or write the .pixels as TIFF."
        )
    for raster in rasters:
        if raster.samples.dtype != dtype:
            raise ValueError(f"This video holds {dtype}, not {raster.samples.dtype}. Write TIFF.")


def _describe(pixel_format: PixelFormat) -> YuvPages:
    title = f"{pixel_format}, {'full' if pixel_format.full_range else 'limited'} range"
    return YuvPages(pixel_format, title, *colour.noise_gains(pixel_format))


def _yuv_rasters(planes: Planes, pixel_format: PixelFormat) -> list[Raster]:
    luma, u, v, *alphas = planes
    alphas = [colour.to_page_alpha(alpha, pixel_format) for alpha in alphas]
    return [Raster(np.dstack([luma, *alphas]), len(alphas)), Raster(np.dstack([u, v]))]


def _yuv_planes(luma: Raster, chroma: Raster) -> Planes:
    return [luma.samples[..., 0], chroma.samples[..., 0], chroma.samples[..., 1]]
