"""Video, through PyAV. The frames are encoded anew at their old times, and other streams are copied."""

import io
from collections.abc import Iterator
from contextlib import suppress
from fractions import Fraction
from pathlib import Path
from typing import Any

import av
import numpy as np
from av.video.reformatter import Interpolation

from torch_hosvd.io import formats, stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import Refusal, check_size, unsupported

#: Containers that are whole in one file. A playlist could name any file or address.
_CONTAINERS = "mov,matroska,avi,mpeg,mpegts,asf,flv,mxf"
_ENCODERS = {"h264": "libx264", "hevc": "libx265", "vp8": "libvpx", "vp9": "libvpx-vp9",
             "av1": "libsvtav1", "prores": "prores_ks"}  # fmt: skip
_COLOUR = ("colorspace", "color_range", "color_primaries", "color_trc")
_EXACTLY = (
    Interpolation.BICUBIC | Interpolation.ACCURATE_RND
    | Interpolation.FULL_CHR_H_INT | Interpolation.FULL_CHR_H_INP
)  # fmt: skip
_MATRICES = {1: "itu709", 4: "fcc", 7: "smpte240m", 9: "bt2020"}  # by FFmpeg's codes; else BT.601


def read(path: Path, max_megapixels: float) -> Contents:
    """Read the frames as grey or RGB of 8 or 16 bits. Native metadata: the file, and their times."""
    data = path.read_bytes()
    _check_claims(data, max_megapixels)
    rasters, times, left_out = list[Raster](), [], set()
    with _open(data) as source:
        for frame in source.decode(_picture(source)):
            check_size((len(rasters) + 1) * frame.width * frame.height, max_megapixels)
            if frame.is_corrupt:
                raise EOFError(f"frame {len(rasters) + 1} is not whole")
            samples = _convert(frame, _working_format(frame), frame).to_ndarray()
            rasters.append(Raster.of(samples).kept())
            times.append((frame.pts, frame.duration))
            left_out |= _side_data(frame)
    check_size(len(rasters), np.inf)
    if len({raster.samples.shape for raster in rasters}) > 1:
        raise unsupported("frames of several sizes", "Cut it where the size changes.")
    return rasters, Metadata(
        "video",
        native=(data, times),
        native_names=("times of the frames, and any sound",),
        left_out=tuple(sorted(left_out)),
        axes=stacks.page_axes([len(rasters)], "T"),
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write the video in the container that its name asks for, with its old codec if that fits."""
    data, times = metadata.native
    with _open(data) as source:
        first = next(source.decode(_picture(source)))
    with _open(data) as source, path.open("wb") as file:
        named = formats.by_path(path) == formats.NAMED["video"] and path.suffix.lower() != ".m4v"
        kind = None if named else source.format.name.split(",")[0].replace("mov", "mp4")
        with av.open(file, "w", kind, container_options={"fflags": "+bitexact"}) as target:
            old, copies, left_out = _picture(source), {}, []
            target.metadata.update(source.metadata)
            target.set_chapters(source.chapters())
            for stream in source.streams:
                if stream is old:
                    new = _add_encoder(target, old, first, quality or 95)
                elif _can_copy(stream, target.format.name):
                    copies[stream.index] = _add_copy(target, stream)
                else:
                    left_out.append(f"{stream.type} stream {stream.index}")
            frames = _frames(rasters, times, first, old, new)
            for packet in source.demux():
                if packet.stream is old:
                    if frame := next(frames, None):
                        target.mux(new.encode(frame))
                elif packet.stream.index in copies and packet.size:
                    packet.stream = copies[packet.stream.index]
                    target.mux(packet)
            for frame in (*frames, None):
                target.mux(new.encode(frame))
    return left_out


def _open(data: bytes) -> Any:
    options = {"format_whitelist": _CONTAINERS}
    return av.open(io.BytesIO(data), "r", container_options=options, metadata_errors="replace")


def _picture(source: Any) -> Any:
    """The first stream of moving pictures."""
    for stream in source.streams.video:
        if not stream.disposition & stream.disposition.attached_pic:
            if stream.codec_context is None:
                raise unsupported("a codec that FFmpeg lacks here", "Convert it to H.264 or FFV1.")
            return stream
    raise Refusal("It holds no moving picture.")


def _check_claims(data: bytes, max_megapixels: float) -> None:
    """Count the frames without decoding any. FFmpeg takes the end of a cut file as its true end."""
    with _open(data) as source:
        stream = _picture(source)
        sizes = [packet.size for packet in source.demux(stream) if not packet.is_corrupt]
        count = sum(size > 0 for size in sizes)
        check_size(max(count, 1) * stream.width * stream.height, max_megapixels)
        if "mov" in source.format.name and count < len(stream.index_entries):
            raise EOFError(f"it has {count} of its {len(stream.index_entries)} frames")
    if len(data) < (stated := _stated_length(data)):
        raise EOFError(f"it has {len(data)} of its {stated} bytes")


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


def _working_format(frame: Any) -> str:
    parts = frame.format.components
    deep, alpha = parts[0].bits > 8, any(part.is_alpha for part in parts)
    if len(parts) == 1 and not frame.format.has_palette:
        return "gray16le" if deep else "gray"
    if alpha and not frame.format.has_palette:
        return "rgba64le" if deep else "rgba"
    return "rgb48le" if deep else "rgb24"


def _convert(frame: Any, format: str, like: Any) -> Any:
    """Change the pixel format, to or from the matrix and range that the frame ``like`` has."""
    if frame.format.name == format:
        return frame
    matrix = _MATRICES.get(like.colorspace, "itu601")
    full = like.color_range == 2 or like.format.name.startswith("yuvj")
    old, new = (
        "MPEG"
        if name.startswith(("yuv", "nv", "uyvy", "yuyv")) and "j" not in name and not full
        else "JPEG"
        for name in (frame.format.name, format)
    )
    return frame.reformat(
        format=format, src_colorspace=matrix, dst_colorspace=matrix, src_color_range=old,
        dst_color_range=new, interpolation=_EXACTLY,
    )  # fmt: skip


def _side_data(frame: Any) -> set[str]:
    kinds = {getattr(data, "type", data).name for data in frame.side_data}  # PyAV gives either
    names = {
        "interlacing": frame.interlaced_frame,
        "closed captions": "A53_CC" in kinds,
        "HDR light levels": any(word in k for k in kinds for word in ("MASTERING", "HDR", "DOVI")),
        "spherical or stereo layout": kinds & {"SPHERICAL", "STEREO3D"},
    }
    return {name for name, present in names.items() if present}


def _add_encoder(target: Any, old: Any, first: Any, quality: int) -> Any:
    name = old.codec.canonical_name
    name = "libx264rgb" if name == "h264" and first.format.is_rgb else _ENCODERS.get(name, name)
    try:
        new = target.add_stream(name, old.guessed_rate or 25)
    except ValueError:  # there is no such encoder, or none for this container
        new = target.add_stream(target.default_video_codec, old.guessed_rate or 25)
    name = new.codec.name
    context, known = new.codec_context, [f.name for f in new.codec.video_formats or ()]
    wanted = "bgr24" if first.format.has_palette else first.format.name
    context.pix_fmt = wanted if wanted in known or not known else known[0]
    context.width, context.height, context.options = first.width, first.height, _rate(name, quality)
    if name in (*_ENCODERS.values(), "libx264rgb", "ffv1") and target.format.name != "avi":
        context.time_base = new.time_base = old.time_base  # the others need a steady rate
    if old.sample_aspect_ratio:
        context.sample_aspect_ratio = old.sample_aspect_ratio
    for attribute in _COLOUR:
        setattr(context, attribute, getattr(first, attribute))
    if name == "libx265" and target.format.name in ("mp4", "mov"):
        context.codec_tag = "hvc1"  # Apple's players take no other
    if matrix := first.side_data.get("DISPLAYMATRIX"):
        new.set_display_matrix(np.frombuffer(matrix, np.int32).tolist())
    new.metadata.update(old.metadata)
    return new


def _rate(encoder: str, quality: int) -> dict[str, str]:
    """An encoder's options for a quality from 1 to 100. Lossless ones ignore them."""
    if encoder.startswith("lib"):
        crf = str(round(10 + 0.41 * (100 - quality)))
        return {
            "crf": crf,
            "b": "1G" if encoder == "libvpx" else "0",
            "x265-params": "log-level=none",
        }
    step = str(max(1, round(0.31 * (100 - quality))))
    return {"qmin": step, "qmax": step}


def _add_copy(target: Any, stream: Any) -> Any:
    copy = target.add_stream_from_template(stream, opaque=True)
    copy.metadata.update(stream.metadata)
    copy.disposition = stream.disposition
    return copy


def _can_copy(stream: Any, container: str) -> bool:
    """Only a trial tells whether a container takes a stream."""
    with suppress(ValueError, av.FFmpegError), av.open(io.BytesIO(), "w", container) as trial:
        _add_copy(trial, stream)
        trial.start_encoding()
        return True
    return False


def _frames(
    rasters: list[Raster], times: list[Any], first: Any, old: Any, new: Any
) -> Iterator[Any]:
    format = _working_format(first)
    model = np.atleast_3d(_convert(first, format, first).to_ndarray())
    stamps = [pts for pts, _ in times]
    is_timed = None not in stamps and stamps == sorted(set(stamps))
    for number, (raster, (pts, duration)) in enumerate(zip(rasters, times, strict=True)):
        samples = stacks.join([raster], model.shape, "YXS")
        if samples.dtype != model.dtype:
            raise ValueError(f"This video holds {model.dtype}, not {samples.dtype}. Write TIFF.")
        plain = av.VideoFrame.from_ndarray(samples[..., 0] if "gray" in format else samples, format)
        frame = _convert(plain, new.codec_context.pix_fmt, first)
        for attribute in _COLOUR:
            setattr(frame, attribute, getattr(first, attribute))
        if is_timed:
            frame.pts, frame.duration, frame.time_base = pts, duration, old.time_base
        else:
            frame.pts, frame.time_base = number, 1 / Fraction(old.guessed_rate or 25)
        yield frame
