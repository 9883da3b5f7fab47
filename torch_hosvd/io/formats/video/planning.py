"""Finding how a video can be written.

FFmpeg does not say what an encoder or a muxer takes, and some drop what they cannot hold. So each
choice is tried on the first frames, and the result is read back.
"""

import re
from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Any

import av
import numpy as np

from torch_hosvd.io import spool
from torch_hosvd.io.formats.video import containers, encoders, muxing, streams, summary
from torch_hosvd.io.formats.video.muxing import Plan
from torch_hosvd.io.formats.video.planes import UNSPECIFIED, PixelFormat, Planes
from torch_hosvd.io.formats.video.source import Source, Video, side_data
from torch_hosvd.io.formats.video.summary import Summary
from torch_hosvd.io.formats.video.timing import Stamp, Timeline

_TRIAL_FRAMES = 2  # a key frame, and one that is predicted
#: Of the whole range: more than the test pattern loses at the lowest quality, less than if it is flipped.
_LOSSY_TOLERANCE = 0.1
#: What x264 and x265 write into a stream that they encoded without loss.
_LOSSLESS_SETTINGS = re.compile(rb"x264 - core[^\0]* qp=0\b|x265 \(build[^\0]* lossless\b")


def inspect(data: bytes | Path, stamps: list[Stamp], *, is_interlaced: bool) -> Video:
    """Describe a file whose frames were decoded with these timestamps and durations."""
    with Source(data) as source:
        first_packet = bytes(next(source.container.demux(source.stream)))
    with Source(data) as source:
        stream = source.stream
        if source.codec == "vp9":
            source.decoder.options = {"export_side_data": "venc_params"}
        frame = next(source.frames())
        timeline = Timeline.of(stamps, stream.time_base, stream.guessed_rate)
        if source.demuxer == "avi":  # it starts at zero, but FFmpeg adds the decoder's delay
            timeline = replace(
                timeline, times=[time - timeline.times[0] for time in timeline.times]
            )
        return Video(
            data,
            source.demuxer,
            source.codec,
            stream.profile,
            frame.width,
            frame.height,
            PixelFormat.of(frame),
            colour_tags={name: getattr(frame, name) for name in summary.COLOUR_TAGS},
            pixel_aspect_ratio=stream.sample_aspect_ratio,
            is_lossless=_is_lossless(source, frame, first_packet),
            is_interlaced=is_interlaced or frame.interlaced_frame,
            side_data={kind: bytes(value) for kind, value in side_data(frame).items()},
            first_packet=first_packet,
            timeline=timeline,
        )


def plan(video: Video, suffix: str, quality: int | None) -> Plan:
    """The most faithful way to write a video into a file with this suffix."""
    container = containers.choose(suffix, video)
    tags = (code for name, code in video.colour_tags.items() if name != "color_range")
    if container.demuxer == "mov" and any(code != UNSPECIFIED for code in tags):
        container = container.with_flag("write_colr")  # by default it needs all three
    for encoding in encoders.candidates(video, container, quality):
        if _keeps_frames(candidate := Plan(video, container, encoding)):
            return _with_most_tags(_with_other_streams(candidate))
    raise ValueError(
        f"No encoder here can put {video.width}×{video.height} pixels at "
        f"{float(video.timeline.rate):.4g} frames a second into {container.muxer.upper()}. "
        f"Write {'TIFF' if container.muxer == 'matroska' else 'MKV (--format mkv)'}."
    )


def _is_lossless(source: Source, frame: Any, first_packet: bytes) -> bool:
    if parameters := side_data(frame).get("VIDEO_ENC_PARAMS"):
        return bool(parameters.qp == 0)
    codec, header = source.stream.codec, source.stream.codec_context.extradata or b""
    return bool(
        (codec.lossless and not codec.lossy)
        or source.stream.profile == "Lossless"
        or _LOSSLESS_SETTINGS.search(header + first_packet)
    )


def _trial(plan: Plan) -> Summary | None:
    """What a short file written to this plan holds, unless it cannot be written or read."""
    video, pattern = plan.video, _test_pattern(plan)
    try:
        with spool.scratch_file() as file:
            muxing.write(file, plan, lambda *_: pattern, _TRIAL_FRAMES)
            file.seek(0)
            result = summary.summarise(file, plan.container.demuxer)
    except (av.FFmpegError, ValueError):
        return None
    is_whole = len(result.seconds) == len(video.timeline.times[:_TRIAL_FRAMES])
    return result if is_whole and result.size == (video.width, video.height) else None


def _test_pattern(plan: Plan) -> Planes:
    """A gentle ramp at another level in each plane, which shows if planes are flipped or swapped."""
    pixel_format, planes = plan.encoding.pixel_format, []
    for number, shape in enumerate(pixel_format.plane_shapes(plan.video.height, plan.video.width)):
        ramp = np.add.outer(np.linspace(0, 0.3, shape[0]), np.linspace(0, 0.1, shape[1]))
        planes.append(
            ((0.1 + 0.13 * number + ramp) * 2**pixel_format.bits).astype(pixel_format.dtype)
        )
    return planes


def _keeps_frames(plan: Plan) -> bool:
    if (result := _trial(plan)) is None:
        return False
    intended, actual = plan.encoding.pixel_format, result.pixel_format
    if actual.full_range != intended.full_range or actual.has_alpha < intended.has_alpha:
        return False
    codec = av.Codec(plan.encoding.encoder, "w")
    tolerance = 0 if codec.lossless and not codec.lossy else _LOSSY_TOLERANCE
    return all(
        written.shape == read.shape
        and np.abs(written / 2**intended.bits - read / 2**actual.bits).mean() <= tolerance
        for written, read in zip(_test_pattern(plan), result.first_planes, strict=False)
    )  # a decoder may add planes: chroma to grey, or an opaque alpha


def _with_other_streams(plan: Plan) -> Plan:
    """Copy all that can be copied, and encode the rest of the sound anew."""
    with Source(plan.video.data) as source:
        kinds = {
            stream.index: streams.kind_of(stream)
            for stream in source.container.streams
            if stream is not source.stream and not streams.is_derived(stream)
            if streams.codec_of(stream) or stream.type == "attachment"
        }

    def keeps(kept_streams: dict[int, str | None]) -> bool:
        expected = Counter(
            ("audio", av.Codec(encoder, "w").canonical_name) if encoder else kinds[index]
            for index, encoder in kept_streams.items()
        )
        result = _trial(replace(plan, kept_streams=kept_streams))
        return result is not None and expected <= Counter(result.other_streams.values())

    kept: dict[int, str | None] = dict.fromkeys(kinds)
    if kept and not keeps(kept):
        kept = {}
        for index, (kind, _) in kinds.items():
            for encoder in (None, *plan.container.audio_encoders * (kind == "audio")):
                if encoder in (None, *av.codecs_available) and keeps(kept | {index: encoder}):
                    kept[index] = encoder
                    break
    return replace(plan, kept_streams=kept)


def _with_most_tags(plan: Plan) -> Plan:
    """MP4 and QuickTime hold either a fixed set of tags and a cover, or tags of any name."""
    if plan.container.muxer not in ("mp4", "mov"):
        return plan
    with Source(plan.video.data) as source:
        wanted = {key.lower() for key in streams.tags_of(source.container)}
    if not wanted or (usual := _trial(plan)) is None or wanted <= usual.tags:
        return plan
    other_plan = replace(plan, container=plan.container.with_flag("use_metadata_tags"))
    other = _trial(other_plan)
    is_better = (
        other is not None
        and len(other.other_streams) >= len(usual.other_streams)
        and len(wanted & other.tags) > len(wanted & usual.tags)
    )
    return other_plan if is_better else plan
