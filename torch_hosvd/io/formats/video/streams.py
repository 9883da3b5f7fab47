"""The tags of a video, and the streams beside its frames: sound, subtitles, data and attachments."""

import re
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import av

from torch_hosvd.io.formats.video.timing import Clock

#: Tags that describe how the old file was made, and would be false of the new one.
_STALE_TAGS = re.compile(
    r"major_brand|minor_version|compatible_brands|encoder|software|vendor_id|alpha_mode"
    r"|(duration|bps|number_of_\w+|_statistics_\w+)(-\w+)?",
    re.IGNORECASE,
)
_BIT_RATE_PER_CHANNEL = 96_000  # at which lossy sound is hard to tell from its source
_USUAL_SAMPLE_RATE = 48_000


def tags_of(owner: Any) -> dict[str, str]:
    """The tags of a container or a stream that are to be kept."""
    tags = {key: value for key, value in owner.metadata.items() if not _STALE_TAGS.fullmatch(key)}
    if isinstance(owner, av.stream.Stream) and "name" in tags:  # MP4's muxer takes it as "title"
        tags.setdefault("title", tags.pop("name"))
    return tags


def timecode_tags(container: Any) -> dict[str, str]:
    """The tags of a file's data streams from which a muxer makes a new timecode track."""
    return {
        key: value
        for stream in container.streams.data
        for key, value in stream.metadata.items()
        if key in ("timecode", "reel_name")
    }


def codec_of(stream: Any) -> str | None:
    """FFmpeg's name for a stream's codec, if it has one."""
    if stream.codec_context is not None:
        return str(stream.codec_context.codec.canonical_name)
    return getattr(stream, "name", None) if stream.type == "data" else None


def kind_of(stream: Any) -> tuple[str, str | None]:
    """A stream's type, such as ``"audio"`` or ``"cover"``, and its codec."""
    return "cover" if is_cover(stream) else stream.type, codec_of(stream)


def is_cover(stream: Any) -> bool:
    """Whether a stream is a single picture that stands for the file."""
    return bool(stream.disposition & stream.disposition.attached_pic)


def is_derived(stream: Any) -> bool:
    """Whether it is a timecode or chapter track, which the muxer makes from tags and chapters."""
    if stream.type != "data" or not stream.container.format.name.startswith("mov"):
        return False
    if codec_of(stream) is None:
        return "timecode" in stream.metadata and stream.frames <= 1
    return bool(stream.container.chapters()) and stream.discard == av.stream.Discard.all


class Copy:
    """Carries a stream's packets into ``target`` as they are, but ``start`` seconds earlier."""

    def __init__(self, target: Any, stream: Any, start: Fraction) -> None:
        self._stream = self._add_stream(target, stream)
        self._stream.metadata.clear()
        self._stream.metadata.update(tags_of(stream))
        self._stream.disposition = stream.disposition
        self._start = start
        self._clock = Clock(stream.time_base or Fraction(1))

    def packets(self, packet: Any) -> Iterator[Any]:
        """What to write for a packet of the old stream."""
        if packet.size:
            if packet.stream.type in ("audio", "video"):  # subtitles may share a time
                timestamp = packet.pts if packet.dts is None else packet.dts
                delay = 0 if packet.pts is None else max(packet.pts - timestamp, 0)
                packet.dts = self._clock.next(timestamp, packet.duration or 0)
                packet.pts = packet.dts + delay
            if shift := round(self._start / packet.time_base):
                packet.pts, packet.dts = (
                    None if time is None else time - shift for time in (packet.pts, packet.dts)
                )
            packet.stream = self._stream
            yield packet

    def _add_stream(self, target: Any, stream: Any) -> Any:
        return target.add_stream_from_template(stream, opaque=True)


class Transcode(Copy):
    """Encodes sound anew, for a container that does not take it as it is."""

    def __init__(self, target: Any, stream: Any, start: Fraction, encoder: str) -> None:
        self._encoder = encoder
        super().__init__(target, stream, start)

    def packets(self, packet: Any) -> Iterator[Any]:
        """What to write for a packet of the old stream. The demuxer's last one flushes."""
        for frame in packet.decode():
            duration = round(Fraction(frame.samples, frame.sample_rate) / packet.time_base)
            frame.pts = self._clock.next(frame.pts, duration) - round(
                self._start / packet.time_base
            )
            frame.time_base = packet.time_base
            yield from self._stream.encode(frame)
        if not packet.size and packet.dts is None:
            yield from self._stream.encode(None)

    def _add_stream(self, target: Any, stream: Any) -> Any:
        codec = av.Codec(self._encoder, "w")
        rates = codec.audio_rates or [stream.sample_rate]
        keeps_rate = stream.sample_rate in rates and target.format.name != "mxf"
        rate = stream.sample_rate if keeps_rate else _USUAL_SAMPLE_RATE
        layout = f"{stream.channels}c"  # the usual one for so many channels, which encoders take
        formats = [format.name for format in codec.audio_formats or ()]
        format = (
            "s32" if stream.format and stream.format.bytes > 2 and "s32" in formats else formats[0]
        )
        bit_rate = min(_BIT_RATE_PER_CHANNEL, 4 * rate) * stream.channels
        return target.add_stream(
            self._encoder, rate, layout=layout, format=format, bit_rate=bit_rate
        )
