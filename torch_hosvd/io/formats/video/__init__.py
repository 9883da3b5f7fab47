"""Video, through PyAV. The frames are encoded anew at their old times, and other streams are copied.

Pages are grey or RGB, and only this module and ``colour`` know that. The others work on the planes
that a video stores: ``source`` decodes them, ``planning`` finds by trial how they can be written,
``muxing`` writes them, and ``summary`` names what the new file lacks.
"""

import io
from pathlib import Path

import av
import numpy as np

from torch_hosvd.io import spool, stacks
from torch_hosvd.io.formats.video import colour, muxing, planning, summary
from torch_hosvd.io.formats.video.planes import PixelFormat, Planes, read_planes
from torch_hosvd.io.formats.video.source import Source, check_claims
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import check_size, unsupported


def read(path: Path, max_megapixels: float) -> Contents:
    """Read the frames as grey or RGB of 8 or 16 bits. Native metadata: the file, and their times."""
    data = path.read_bytes()
    check_claims(data, max_megapixels)
    rasters, times, side_data = list[Raster](), [], set[str]()
    with Source(io.BytesIO(data)) as source:
        for frame in source.frames():
            count = len(rasters) + 1  # the header may have understated the size of the frames
            stacks.check_limit(count, count * frame.width * frame.height, 0, max_megapixels)
            if frame.is_corrupt:
                raise EOFError(f"frame {count} is not whole")
            if not rasters:
                pixel_format, size = PixelFormat.of(frame), (frame.width, frame.height)
            if (frame.width, frame.height) != size:
                raise unsupported("frames of several sizes", "Cut it where the size changes.")
            page = colour.to_page(read_planes(frame, pixel_format), pixel_format)
            rasters.append(Raster.of(page).kept())
            times.append((frame.pts, frame.duration))
            side_data |= summary.describe_side_data(frame)
    check_size(len(rasters), np.inf)
    return rasters, Metadata(
        "video",
        native=(data, times),
        native_names=("times of the frames, and any sound", *sorted(side_data)),
        axes=stacks.page_axes([len(rasters)], "T"),
    )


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
        return colour.from_page(
            rasters[number].samples, plan.encoding.pixel_format, old_planes, plan.video.pixel_format
        )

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
    video = planning.inspect(*metadata.native)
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
    return planning.plan(video, path.suffix, quality)
