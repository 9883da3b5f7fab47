"""The containers that are written, and the codecs to fall back on in each."""

from dataclasses import dataclass, field, replace

from torch_hosvd.io.formats.video.source import Video, head_of


@dataclass(frozen=True)
class Container:
    """FFmpeg's names for a container's muxer and demuxer, and for encoders that suit it.

    The encoders stand in for a stream's own, in the order of preference.
    """

    muxer: str
    demuxer: str
    video_encoders: tuple[str, ...]
    audio_encoders: tuple[str, ...]
    lossless_encoders: tuple[str, ...] = ()
    options: dict[str, str] = field(default_factory=dict)

    def with_flag(self, flag: str) -> "Container":
        """The same with one more of the flags of the MP4 and QuickTime muxers."""
        flags = f"{self.options.get('movflags', '')}+{flag}"
        return replace(self, options=self.options | {"movflags": flags})


_H264, _RGB = ("libx264",), ("libx264rgb",)
_MP4 = Container("mp4", "mov", (*_H264, "mpeg4"), ("aac",), _RGB)
_MOV = Container("mov", "mov", (*_H264, "prores_ks", "png"), ("pcm_s24le",), _RGB)
_MKV = Container("matroska", "matroska", (*_H264, "ffv1"), ("flac",), ("ffv1",))
_WEBM = Container("webm", "matroska", ("libvpx-vp9", "libsvtav1"), ("libopus",))
_AVI = Container("avi", "avi", (*_H264, "ffv1"), ("pcm_s16le",), ("ffv1",))
_MPEG = Container("mpeg", "mpeg", ("mpeg2video", *_H264), ("mp2", "ac3"))
_TS = Container("mpegts", "mpegts", _H264, ("aac", "ac3"))
_M2TS = replace(_TS, audio_encoders=("ac3",), options={"mpegts_m2ts_mode": "1"})
_ASF = Container("asf", "asf", ("wmv2", "mpeg4"), ("wmav2",))
_FLV = Container("flv", "flv", (*_H264, "flv"), ("aac",))
_MXF = Container("mxf", "mxf", ("mpeg2video", "ffv1"), ("pcm_s24le",), ("ffv1",))
_BY_SUFFIX = {
    ".mp4": _MP4, ".m4v": _MP4, ".mov": _MOV, ".mkv": _MKV, ".webm": _WEBM, ".avi": _AVI,
    ".3gp": replace(_MP4, muxer="3gp"), ".3g2": replace(_MP4, muxer="3g2"),
    ".mpg": _MPEG, ".mpeg": _MPEG, ".vob": replace(_MPEG, muxer="vob"),
    ".ts": _TS, ".m2t": _TS, ".mts": _M2TS, ".m2ts": _M2TS,
    ".wmv": _ASF, ".asf": _ASF, ".flv": _FLV, ".mxf": _MXF,
}  # fmt: skip


def choose(suffix: str, video: Video) -> Container:
    """The container that a suffix names, or else that of the video."""
    if suffix.lower() in _BY_SUFFIX:
        container = _BY_SUFFIX[suffix.lower()]
    elif video.demuxer == "mov" and not _is_mp4(head_of(video.data)):
        container = _MOV
    else:
        container = next(c for c in _BY_SUFFIX.values() if c.demuxer == video.demuxer)
    if container.demuxer == video.demuxer == "mpegts":  # its packets keep their length
        return _TS if head_of(video.data)[0:377:188] == b"GGG" else _M2TS
    return container


def _is_mp4(data: bytes) -> bool:
    return data[4:8] == b"ftyp" and data[8:12] != b"qt  "
