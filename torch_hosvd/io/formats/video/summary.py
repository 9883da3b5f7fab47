"""What a video holds, so that a new file can be compared with the old, and each loss named."""

import struct
from dataclasses import dataclass, replace
from fractions import Fraction
from pathlib import Path
from typing import IO, Any

from torch_hosvd.io.formats.video import streams
from torch_hosvd.io.formats.video.muxing import Plan
from torch_hosvd.io.formats.video.planes import UNSPECIFIED, PixelFormat, Planes, read_planes
from torch_hosvd.io.formats.video.source import Source, side_data

COLOUR_TAGS = ("colorspace", "color_range", "color_primaries", "color_trc")

#: A user's words for the kinds of side data that matter, by a part of FFmpeg's names for them.
_SIDE_DATA = {
    "A53_CC": "closed captions",
    "AFD": "active format description",
    "AMBIENT": "HDR viewing environment",
    "CONTENT_LIGHT": "HDR light levels",
    "DOVI": "Dolby Vision metadata",
    "DYNAMIC_HDR": "dynamic HDR metadata",
    "ICC_PROFILE": "ICC profile",
    "MASTERING": "HDR mastering display",
    "S12M_TIMECODE": "timecodes of the frames",
    "SPHERICAL": "spherical projection",
    "STEREO3D": "stereo layout",
}
#: Tags that only some containers have, and that their muxers fill in themselves.
_STRUCTURAL_TAGS = {"handler_name", "filename", "mimetype"}
_BT601_CODES = {5: 6}  # one matrix has two
_TIME_TOLERANCE = Fraction(1, 1000)  # seconds; many containers count no finer


@dataclass(frozen=True)
class Summary:
    """What FFmpeg finds in a file.

    Attributes:
        seconds: The time of each frame after the first frame's, where it has one.
        properties: Values that should not change, by a user's words for them.
        tags: The names of the tags, in lower case.
        other_streams: The type and the codec of each, by its index.
    """

    codec: str
    size: tuple[int, int]
    pixel_format: PixelFormat
    first_planes: Planes
    seconds: list[Fraction | None]
    properties: dict[str, object]
    tags: set[str]
    other_streams: dict[int, tuple[str, str | None]]


def describe_side_data(frame: Any) -> set[str]:
    """A user's words for what a frame carries beside its pixels."""
    kinds = side_data(frame)
    return {words for part, words in _SIDE_DATA.items() if any(part in kind for kind in kinds)}


def summarise(file: bytes | Path | IO[bytes], demuxer: str) -> Summary:
    """Decode a whole video."""
    # With these options the demuxer also lists the tags that no muxer can write, such as a camera's.
    options = {"export_all": "1", "export_xmp": "1"} if demuxer == "mov" else {}
    with Source(file, demuxer, **options) as source:
        first, timestamps, carried = None, [], set[str]()
        for frame in source.frames():
            first = first or frame
            timestamps.append(frame.dts if demuxer == "avi" else frame.pts)  # AVI has no other
            carried |= describe_side_data(frame)
        if first is None:
            raise ValueError("It holds no frame.")
        start, time_base = timestamps[0] or 0, source.stream.time_base
        others = [
            stream
            for stream in source.container.streams
            if stream is not source.stream and not streams.is_derived(stream)
        ]
        return Summary(
            source.codec,
            (first.width, first.height),
            pixel_format := PixelFormat.of(first),
            read_planes(first, pixel_format),
            [None if time is None else (time - start) * time_base for time in timestamps],
            _properties(source, first) | dict.fromkeys(sorted(carried), True),
            _tags(source),
            {stream.index: streams.kind_of(stream) for stream in others},
        )


def losses(plan: Plan, file: IO[bytes]) -> list[str]:
    """Read back a file that was written to ``plan``, and name what it lacks of the old one."""
    old = summarise(plan.video.data, plan.video.demuxer)
    new = summarise(file, plan.container.demuxer)
    if len(new.seconds) != len(old.seconds):
        raise ValueError(
            f"Only {len(new.seconds)} of its {len(old.seconds)} frames could be read back. "
            "Write MKV (--format mkv) or TIFF."
        )
    # ProRes 4444 is decoded to more bits than its encoder takes.
    written = replace(
        new.pixel_format, bits=min(new.pixel_format.bits, plan.encoding.pixel_format.bits)
    )
    lost = [
        f"{name} {before}, which became {after}"
        for name, before, after in (
            ("codec", old.codec, new.codec),
            ("pixel format", str(old.pixel_format), str(written)),
        )
        if before != after
    ]
    if old.pixel_format.has_alpha and not new.pixel_format.has_alpha:
        lost.append("alpha channel, which MOV, MKV and WebM can hold")
    lost += [name for name, value in old.properties.items() if new.properties.get(name) != value]
    if not _has_times(new, plan):
        lost.append("exact times of the frames")
    if tags := sorted(old.tags - new.tags):
        lost.append(f"tag{'s' * (len(tags) > 1)} {', '.join(tags)}")
    return lost + _lost_streams(old, plan)


def _properties(source: Source, frame: Any) -> dict[str, object]:
    stream, pixel_format = source.stream, PixelFormat.of(frame)
    matrix = _BT601_CODES.get(frame.colorspace, frame.colorspace)
    codes = {
        "colour matrix tag": matrix if pixel_format.model == "YUV" else UNSPECIFIED,
        "colour primaries tag": frame.color_primaries,
        "transfer function tag": frame.color_trc,
    }
    aspect_ratio = round(float(stream.sample_aspect_ratio or 1), 2)
    properties = {
        "rotation": _orientation(frame),
        f"pixel aspect ratio of {aspect_ratio:g}": aspect_ratio != 1,
        "interlacing": frame.interlaced_frame,
        "chapters": len(source.container.chapters()),
        "further views or layers": bool(stream.disposition & stream.disposition.multilayer),
    }
    return {name: code for name, code in codes.items() if code != UNSPECIFIED} | {
        name: value for name, value in properties.items() if value
    }


def _orientation(frame: Any) -> tuple[int, bool] | None:
    """The degrees by which a frame is turned and whether it is mirrored, unless it is neither."""
    if (matrix := side_data(frame).get("DISPLAYMATRIX")) is None:
        return None
    a, b, _, c, d = struct.unpack_from("5i", matrix)
    orientation = frame.rotation % 360, a * d < b * c
    return orientation if any(orientation) else None


def _tags(source: Source) -> set[str]:
    names = {key.lower() for key in streams.tags_of(source.container)}
    for stream in source.container.streams:
        for key, value in streams.tags_of(stream).items():
            if (key := key.lower()) in ("timecode", "creation_time"):  # a file has one in all
                names.add(key)
            elif key not in _STRUCTURAL_TAGS and value != "und" and not streams.is_derived(stream):
                names.add(f"{key} of a stream")
    return {"".join(c if c.isprintable() else "?" for c in name) for name in names}


def _has_times(new: Summary, plan: Plan) -> bool:
    intended = plan.video.timeline.seconds()
    return all(
        actual is None or abs(actual - (time - intended[0])) <= _TIME_TOLERANCE
        for actual, time in zip(new.seconds, intended, strict=False)
    )


def _lost_streams(old: Summary, plan: Plan) -> list[str]:
    lost = []
    for index, (kind, codec) in old.other_streams.items():
        name = f"{kind} stream {index}" + (f" ({codec})" if codec else "")
        if index not in plan.kept_streams:
            lost.append(name)
        elif encoder := plan.kept_streams[index]:
            lost.append(f"codec of {name}, which became {encoder.removeprefix('lib')}")
        elif kind == "video":
            lost.append(f"denoising of {name}, which is copied as it was")
    return lost
