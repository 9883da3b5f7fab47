"""Small videos to write, and PyAV to read them back."""

from fractions import Fraction

import av
import numpy as np

from tests.io.files import smooth

FRAMES = [np.roll(smooth(48, 64), n, 0) for n in range(6)]
ALPHA = np.broadcast_to(np.repeat(np.uint8([0, 255]), 32), (48, 64))
UNEVEN = [0, 30, 100, 110, 400, 440]


def decode(path, format="rgb24", decoder=None):
    with av.open(str(path)) as file:
        stream = file.streams.video[0]
        context = av.CodecContext.create(decoder, "r") if decoder else stream.codec_context
        frames = [frame for packet in file.demux(stream) for frame in context.decode(packet)]
        times = [round(float((f.pts - frames[0].pts) * stream.time_base), 4) for f in frames]
        facts = context.name, context.pix_fmt, stream.profile, times
        return np.stack([frame.to_ndarray(format=format) for frame in frames]).astype(int), facts


def first_frame(path):
    with av.open(str(path)) as file:
        return next(file.decode(video=0))


def packets(path, kind="audio"):
    with av.open(str(path)) as file:
        return [(bytes(p), p.pts * p.time_base) for p in file.demux(**{kind: 0}) if p.size]


def encode(
    path, codec, pix_fmt, options=None, *, frames=FRAMES, prepare=None, flags=None, **fields
):
    """Write ``frames`` with these ``fields`` of the encoder. ``prepare`` may add to the file."""
    if not isinstance(frames[0], av.VideoFrame):
        kind = "rgba" if frames[0].shape[2] == 4 else "rgb24"
        frames = [av.VideoFrame.from_ndarray(pixels, kind) for pixels in frames]
    with av.open(str(path), "w", container_options={"movflags": flags} if flags else {}) as file:
        size = {"width": frames[0].width, "height": frames[0].height}
        stream = file.add_stream(codec, 25, options or {}, pix_fmt=pix_fmt, **size, **fields)
        other_packets = (prepare and prepare(file)) or []
        for frame in (*frames, None):
            file.mux(stream.encode(frame))
        file.mux(other_packets)
    return path


def packet_of(stream, data, milliseconds):
    packet = av.Packet(data)
    packet.stream, packet.time_base = stream, Fraction(1, 1000)
    packet.pts, packet.dts, packet.duration = milliseconds, milliseconds, 100
    return packet


def yuv_frames(luma):
    return [
        av.VideoFrame.from_ndarray(np.uint8([y, 0 * y + 128, 0 * y + 128]), "yuv444p") for y in luma
    ]


def _views(frame):
    """Each plane of a planar frame, without the padding of its rows."""
    dtype = np.dtype("u1" if frame.format.components[0].bits == 8 else "<u2")
    return [
        np.frombuffer(plane, dtype).reshape(plane.height, -1)[:, : plane.width]
        for plane in frame.planes
    ]


def write_planes(path, planes, pix_fmt, codec="ffv1", options=None, *, fields=None, **more):
    """Write ``(T, H, W)`` for each plane. ``fields`` has "tff", "bff" or "prog" for each frame."""
    count, height, width = planes[0].shape
    frames = [av.VideoFrame(width, height, pix_fmt) for _ in range(count)]
    for number, frame in enumerate(frames):
        for view, plane in zip(_views(frame), planes, strict=True):
            view[...] = plane[number]
        frame.pts, frame.color_range = number, more.get("color_range", 0)
        if fields:
            frames[number] = _filtered(frame, "setfield", fields[number])
    return encode(path, codec, pix_fmt, options, frames=frames, **more)


def read_planes(path):
    """Undo ``write_planes``."""
    with av.open(str(path)) as file:
        frames = [[view.copy() for view in _views(frame)] for frame in file.decode(video=0)]
    return [np.stack(plane) for plane in zip(*frames, strict=True)]


def field_orders(path):
    """Each frame's "tff", "bff" or "prog". PyAV has no attribute for it, but a filter reads it."""
    with av.open(str(path)) as file:
        orders = []
        for frame in file.decode(video=0):
            frame.make_writable()
            _views(frame)[0][0::2], _views(frame)[0][1::2] = 1, 0
            top_first = _views(_filtered(frame, "separatefields"))[0].any()
            orders.append("prog" if not frame.interlaced_frame else "tff" if top_first else "bff")
    return orders


def _filtered(frame, *filter):
    graph = av.filter.Graph()
    size = {"width": frame.width, "height": frame.height}
    source = graph.add_buffer(**size, format=frame.format.name, time_base=Fraction(1, 25))
    graph.link_nodes(source, graph.add(*filter), graph.add("buffersink")).configure()
    graph.push(frame)
    return graph.pull()
