"""Opening a video, and decoding its first stream of moving pictures."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import IO, Any, Self

import av
from av.sidedata.sidedata import SideDataContainer

from torch_hosvd.io import spool, stacks
from torch_hosvd.io.formats.video.planes import PixelFormat
from torch_hosvd.io.formats.video.timing import Timeline
from torch_hosvd.io.refusals import Refusal, unsupported

#: Containers that are whole in one file. A playlist could name any file or address.
_DEMUXERS = "mov,matroska,avi,mpeg,mpegts,asf,flv,mxf"
#: FFmpeg's own decoders of these codecs drop alpha.
_ALPHA_DECODERS = {"vp8": "libvpx", "vp9": "libvpx-vp9"}
_PROGRESSIVE = (
    1  # FFmpeg's code for a field order; 0 is unknown, and the higher ones are interlaced
)


@dataclass(frozen=True)
class Video:
    """A file's bytes or its path, and what a writer must know of its frames.

    Attributes:
        demuxer: FFmpeg's name for its family of containers, such as ``"mov"``.
        colour_tags: FFmpeg's codes, by the names of a frame's attributes.
        is_interlaced: Whether it is so as a whole, even if its first frame is not.
        side_data: That of the first frame, by FFmpeg's names for its kinds.
        first_packet: The first frame's bytes, in which some encoders record their settings.
    """

    data: bytes | Path
    demuxer: str
    codec: str
    profile: str | None
    width: int
    height: int
    pixel_format: PixelFormat
    colour_tags: dict[str, int]
    pixel_aspect_ratio: Fraction | None
    is_lossless: bool
    is_interlaced: bool
    side_data: dict[str, bytes]
    first_packet: bytes
    timeline: Timeline


class Source:
    """An open video: its ``container``, the ``stream`` to denoise, and that stream's ``decoder``."""

    def __init__(
        self, file: bytes | Path | IO[bytes], demuxer: str | None = None, **options: str
    ) -> None:
        with ExitStack() as open_files:
            if isinstance(file, bytes | Path):
                file = open_files.enter_context(spool.opened(file))
            self.container: Any = av.open(
                file,
                "r",
                demuxer,
                container_options={"format_whitelist": _DEMUXERS, **options},
                metadata_errors="surrogateescape",
            )
            open_files.callback(self.container.close)
            self.stream = _moving_pictures(self.container)
            self._open_files = open_files.pop_all()
        self.demuxer: str = self.container.format.name.split(",")[0]
        self.codec: str = self.stream.codec.canonical_name
        self.decoder = self.stream.codec_context
        #: Some codecs have no flag for interlaced frames, and leave it to the container.
        self.declares_fields: bool = self.decoder.field_order > _PROGRESSIVE
        self._has_begun = False
        tags = {key.lower(): value for key, value in self.stream.metadata.items()}
        if self.codec in _ALPHA_DECODERS and tags.get("alpha_mode") == "1":
            self.decoder = av.CodecContext.create(_ALPHA_DECODERS[self.codec], "r")
            for attribute in ("color_primaries", "color_trc"):  # only the container has these
                setattr(self.decoder, attribute, getattr(self.stream.codec_context, attribute))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._open_files.close()

    def decode(self, packet: Any) -> list[Any]:
        """The frames that a packet of the stream completes. The demuxer's last one flushes."""
        if not packet.size and packet.dts is not None:  # an empty packet repeats the last frame
            return []
        try:
            frames = list(self.decoder.decode(packet))
        except av.InvalidDataError:
            if self._has_begun or self.demuxer not in ("mpeg", "mpegts"):
                raise
            return []  # a recording of a broadcast starts anywhere, and not at a key frame
        self._has_begun |= bool(frames)
        return frames

    def frames(self) -> Iterator[Any]:
        """All frames, in the order in which they are shown."""
        for packet in self.container.demux(self.stream):
            yield from self.decode(packet)


def side_data(frame: Any) -> dict[str, Any]:
    """By kind. ``frame.side_data`` would keep the frame's memory in a reference cycle."""
    by_kind = SideDataContainer(frame)  # type: ignore[call-arg]
    return {kind.name: data for kind, data in by_kind.items()}


def head_of(data: bytes | Path) -> bytes:
    """The first bytes of a file, in which its container describes itself."""
    with spool.opened(data) as file:
        return file.read(512)


def check_claims(data: bytes | Path, max_megapixels: float) -> None:
    """Count the frames without decoding any. FFmpeg takes the end of a cut file as its true end."""
    with Source(data) as source:
        stream = source.stream
        sizes = [packet.size for packet in source.container.demux(stream) if not packet.is_corrupt]
        count = sum(size > 0 for size in sizes)
        pixel_bytes = 1 if stream.format is None else _page_bytes(stream.format)
        pixels = max(count, 1) * stream.width * stream.height
        stacks.check_limit(count, pixels, pixels * pixel_bytes, max_megapixels)
        if source.demuxer == "mov" and count < len(stream.index_entries):
            raise EOFError(f"it has {count} of its {len(stream.index_entries)} frames")
    with spool.opened(data) as file:
        length = file.seek(0, os.SEEK_END)
    if length < (stated_length := _stated_length(head_of(data))):
        raise EOFError(f"it has {length} of its {stated_length} bytes")


def _page_bytes(format: Any) -> int:
    """The bytes of one pixel, once it is decoded and has as many samples as any other."""
    samples = 3 if format.has_palette else len(format.components)
    return samples * (1 if format.components[0].bits <= 8 else 2)


def _moving_pictures(container: Any) -> Any:
    for stream in container.streams.video:
        if not stream.disposition & stream.disposition.attached_pic:
            if stream.codec_context is None:
                raise unsupported("a codec that FFmpeg lacks here", "Convert it to H.264 or FFV1.")
            return stream
    raise Refusal("It holds no moving picture.")


def _stated_length(data: bytes) -> int:
    """The length that an AVI or a Matroska file gives itself, unless it was written as a stream."""
    if data.startswith(b"RIFF") and data[4:8] != b"\xff" * 4:
        return 8 + int.from_bytes(data[4:8], "little")
    start = data.find(b"\x18\x53\x80\x67", 0, 128) + 4  # Matroska's segment
    if start < 4:
        return 0
    width = 9 - data[start].bit_length()
    unknown = 2 ** (7 * width) - 1
    size = int.from_bytes(data[start : start + width]) & unknown
    return 0 if size == unknown else start + width + size
