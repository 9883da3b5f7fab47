"""Writing a video: new frames at the old times, interleaved with the streams that are kept."""

import itertools
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fractions import Fraction
from typing import IO, Any

import av
from av.codec.context import Flags
from av.video.frame import PictureType

from torch_hosvd.io.formats.video import streams
from torch_hosvd.io.formats.video.containers import Container
from torch_hosvd.io.formats.video.encoders import Encoding
from torch_hosvd.io.formats.video.planes import Planes, read_planes, with_planes
from torch_hosvd.io.formats.video.source import Source, Video
from torch_hosvd.io.formats.video.timing import MAX_REORDERING

#: Gives a frame's new planes, in the encoding's pixel format, from its number and its old planes.
FrameFilter = Callable[[int, Planes], Planes]


@dataclass(frozen=True)
class Plan:
    """How to write a video.

    Attributes:
        kept_streams: For the index of each other stream to write, its new encoder, or None to copy.
    """

    video: Video
    container: Container
    encoding: Encoding
    kept_streams: dict[int, str | None] = field(default_factory=dict)


def write(file: IO[bytes], plan: Plan, new_planes: FrameFilter, limit: int | None = None) -> None:
    """Write the video, with no more than ``limit`` frames but the whole of its other streams."""
    video, container = plan.video, plan.container
    count = len(video.timeline.times[:limit])
    options = {"fflags": "+bitexact", **container.options}
    with (
        Source(video.data) as source,
        av.open(
            file, "w", container.muxer, container_options=options, metadata_errors="surrogateescape"
        ) as target,
    ):
        # A broadcast's clock starts anywhere, which another container would take for a long pause.
        start = Fraction(max(source.container.start_time or 0, 0), av.time_base)
        start = start if container.demuxer != video.demuxer else Fraction(0)
        target.metadata.update(streams.tags_of(source.container))
        target.set_chapters(source.container.chapters())
        carriers: dict[int, streams.Copy] = {}
        for stream in source.container.streams:
            if stream is source.stream:
                video_stream, context = _add_video_stream(target, source, plan)
            elif stream.index not in plan.kept_streams:
                continue
            elif audio_encoder := plan.kept_streams[stream.index]:
                carriers[stream.index] = streams.Transcode(target, stream, start, audio_encoder)
            elif streams.is_cover(stream) and container.muxer == "matroska":
                _attach_cover(target, video, stream.index)
            else:
                carriers[stream.index] = streams.Copy(target, stream, start)
        target.start_encoding()  # in which the muxer may change the time base
        encoder, number = _FrameEncoder(video_stream, context, plan, start), 0
        for packet in source.container.demux():
            if packet.stream.index in carriers:
                target.mux(list(carriers[packet.stream.index].packets(packet)))
            elif packet.stream is source.stream and number < count:
                for frame in source.decode(packet)[: count - number]:
                    planes = new_planes(number, read_planes(frame, video.pixel_format))
                    frame = with_planes(frame, planes, plan.encoding.pixel_format)
                    target.mux(encoder.encode(frame, number))
                    number += 1
                if number == count:
                    target.mux(encoder.flush())
            elif number == count and not carriers:
                break


class _FrameEncoder:
    """Many encoders need a steady rate, so they get numbered frames, and the packets get the times."""

    def __init__(self, stream: Any, context: Any, plan: Plan, start: Fraction) -> None:
        self._stream, self._context, self._encoding = stream, context, plan.encoding
        timeline = plan.video.timeline
        if plan.container.muxer == "avi" and timeline.seconds()[0] - start < 1 / timeline.rate:
            start = timeline.seconds()[0]  # its first frame is always at zero
        self._times = timeline.ticks(stream.time_base, start)
        self._decoding_order: Iterator[int] | None = None

    def encode(self, frame: Any, number: int) -> list[Any]:
        """The packets that are ready once this frame has been given."""
        frame.pts, frame.duration, frame.time_base = number, 1, self._context.time_base
        frame.pict_type = PictureType.NONE  # or else the old encoder's choice is forced on the new
        self._encoding.tag(frame)
        return [self._timed(packet) for packet in self._context.encode(frame)]

    def flush(self) -> list[Any]:
        """The last packets."""
        return [self._timed(packet) for packet in self._context.encode(None)]

    def _timed(self, packet: Any) -> Any:
        if self._decoding_order is None:
            # Decoding starts early if frames are reordered. In the shortest clips x265 gives garbage.
            is_early = -MAX_REORDERING <= (packet.dts or 0) < 0
            self._decoding_order = itertools.count(packet.dts if is_early else 0)
        times, shown, decoded = self._times, packet.pts, next(self._decoding_order)
        packet.stream, packet.time_base = self._stream, self._stream.time_base
        packet.pts, packet.duration = times[shown], times[shown + 1] - times[shown]
        packet.dts = times[decoded] if decoded >= 0 else times[0] + decoded * (times[1] - times[0])
        return packet


def _add_video_stream(target: Any, source: Source, plan: Plan) -> tuple[Any, Any]:
    """The stream for the new frames, and its open encoder."""
    video, encoding, timeline = plan.video, plan.encoding, plan.video.timeline
    context: Any
    if inherits := _can_inherit(source, plan):
        stream = target.add_stream_from_template(source.stream, opaque=True)
        context = av.CodecContext.create(encoding.encoder, "w")
        if target.format.flags & av.format.Flags.global_header.value:
            context.flags |= Flags.global_header
    else:
        stream = target.add_stream(encoding.encoder, timeline.rate)
        context = stream.codec_context
    encoding.configure(context, video)
    context.field_order = source.stream.codec_context.field_order
    context.open()
    if inherits:
        _update_header(stream.codec_context, context)
        encoding.tag(stream.codec_context)
    if encoding.encoder == "libx265" and plan.container.demuxer == "mov":
        stream.codec_context.codec_tag = "hvc1"  # Apple's players take no other
    if matrix := video.side_data.get("DISPLAYMATRIX"):
        stream.set_display_matrix(struct.unpack("9i", matrix))
    counts_frames = plan.container.muxer in ("avi", "mxf") and timeline.is_steady
    stream.time_base = 1 / timeline.rate if counts_frames else timeline.time_base
    stream.disposition = source.stream.disposition
    stream.metadata.update(streams.timecode_tags(source.container) | streams.tags_of(source.stream))
    if encoding.pixel_format.has_alpha and encoding.encoder.startswith("libvpx"):
        stream.metadata["alpha_mode"] = "1"
    return stream, context


def _update_header(header: Any, encoder: Any) -> None:
    """Overwrite what an inherited header says of the old encoder."""
    for attribute in (
        "width", "height", "pix_fmt", "framerate", "extradata", "codec_tag", "reorder_depth",
        "bits_per_coded_sample",
    ):  # fmt: skip
        setattr(header, attribute, getattr(encoder, attribute))
    header.bit_rate = encoder.bit_rate or 0
    if encoder.sample_aspect_ratio:
        header.sample_aspect_ratio = encoder.sample_aspect_ratio


def _can_inherit(source: Source, plan: Plan) -> bool:
    """Whether the old stream's header stays true.

    Only by inheriting it does PyAV pass on cropping, ICC profiles, HDR levels and stereo layouts.
    Dolby Vision's header, and that of a stream with several views, promise data that are dropped.
    """
    video, stream = plan.video, source.stream
    return (
        av.Codec(plan.encoding.encoder, "w").canonical_name == video.codec
        and plan.encoding.pixel_format.name == video.pixel_format.name
        and not any("DOVI" in kind for kind in video.side_data)
        and not stream.disposition & stream.disposition.multilayer
    )


def _attach_cover(target: Any, video: Video, index: int) -> None:
    """Matroska keeps a cover as an attached file, though FFmpeg reads it as a stream."""
    with Source(video.data) as source:
        stream = source.container.streams[index]
        kind = (streams.codec_of(stream) or "").replace("mjpeg", "jpeg")
        attachment = target.add_attachment(
            f"cover.{kind}", f"image/{kind}", bytes(next(source.container.demux(stream)))
        )
        attachment.metadata.update(
            {"filename": f"cover.{kind}", "mimetype": f"image/{kind}"} | streams.tags_of(stream)
        )
