"""Video keeps its codec, its samples, its times and its other streams, or names what it loses."""

import pickle
from contextlib import nullcontext
from fractions import Fraction

import av
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.files import STACK, changed, copy, smooth, write_video
from torch_hosvd.io import read_image, spool, stacks, write_image
from torch_hosvd.io.formats import video
from torch_hosvd.io.formats.video import colour
from torch_hosvd.io.formats.video.planes import PixelFormat
from torch_hosvd.io.formats.video.timing import Timeline
from torch_hosvd.io.image import to_rasters

pytestmark = pytest.mark.filterwarnings("error")  # a warning that no test expects is a false loss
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


# Samples


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    name=st.sampled_from(
        [
            "yuv420p",
            "yuvj422p",
            "yuv411p",
            "yuv410p",
            "yuv440p",
            "yuva420p10le",
            "yuv444p12le",
            "yuv422p16le",
            "gray10le",
            "ya8",
            "gbrap12le",
        ]
    ),
    full_range=st.booleans(),
    matrix=st.sampled_from([1, 2, 4, 7, 8, 9]),
    is_interlaced=st.booleans(),
    shape=st.tuples(st.integers(1, 17), st.integers(1, 17)),
)
def test_any_planes_survive_their_page(name, full_range, matrix, is_interlaced, shape):
    format, rng = (
        PixelFormat.named(name, full_range, matrix, is_interlaced),
        np.random.default_rng(0),
    )
    planes = [
        rng.integers(2**format.bits, size=s, dtype=format.dtype)
        for s in format.plane_shapes(*shape)
    ]
    result = colour.from_page(colour.to_page(planes, format), format, planes, format)
    for new, old in zip(result, planes, strict=True):
        np.testing.assert_array_equal(new, old)


@pytest.mark.parametrize("pix_fmt", ["yuv420p", "yuv444p10le"])
@pytest.mark.parametrize(("matrix", "name"), [(1, "itu709"), (6, "itu601"), (9, "bt2020")])
@pytest.mark.parametrize("color_range", [1, 2])
def test_pages_show_the_colours_that_were_encoded(tmp_path, pix_fmt, matrix, name, color_range):
    frame = av.VideoFrame.from_ndarray(FRAMES[0], "rgb24").reformat(
        format=pix_fmt, dst_colorspace=name, dst_color_range=color_range
    )
    tags = {"colorspace": matrix, "color_range": color_range}
    pixels = read_image(encode(tmp_path / "in.mkv", "ffv1", pix_fmt, frames=[frame], **tags)).pixels
    assert pixels.dtype == (torch.uint16 if "10" in pix_fmt else torch.uint8)
    shown = pixels.permute(1, 2, 0).numpy() / (257 if "10" in pix_fmt else 1)
    assert np.abs(shown - FRAMES[0]).mean() < 1


def test_each_field_has_its_own_chroma():
    format = PixelFormat.named("yuv420p", False, 1, is_interlaced=True)
    chroma = np.uint8([[100], [160], [100], [160]])
    page = colour.to_page([np.full((8, 2), 128, "u1"), chroma, chroma], format)
    assert (page[::2] == page[0]).all()
    assert (page[1::2] == page[1]).all()
    assert page[0, 0, 0] < 100 < 160 < page[1, 0, 0]


def test_highlights_keep_their_levels_but_peaks_of_noise_do_not(tmp_path):
    luma = np.tile(np.repeat([250, 200, 5], 4), (2, 4, 1))
    luma[:, 1, 5] = 250
    image = read_image(encode(tmp_path / "in.mkv", "ffv1", "yuv444p", frames=yuv_frames(luma)))
    for page in image.pages:
        page[:, 1, 5] = page[:, 1, 6]
    write_image(tmp_path / "out.mkv", image)
    luma[:, 1, 5] = 200
    np.testing.assert_array_equal(decode(tmp_path / "out.mkv", "yuv444p")[0][:, 0], luma)


# Codecs


@pytest.mark.parametrize(
    ("suffix", "codec", "pix_fmt"),
    [
        ("mp4", "libx264", "yuv420p"),
        ("mp4", "libx264", "yuv420p10le"),
        ("mp4", "libx264rgb", "rgb24"),
        ("mp4", "mpeg4", "yuv420p"),
        ("mov", "prores_ks", "yuv422p10le"),
        ("webm", "libvpx-vp9", "yuv420p"),
        ("avi", "mjpeg", "yuvj420p"),
        ("avi", "rawvideo", "bgr24"),
        ("ts", "libx264", "yuv420p"),
        ("m2ts", "libx264", "yuv420p"),
        ("flv", "libx264", "yuv420p"),
        ("vob", "mpeg2video", "yuv420p"),
        ("mxf", "mpeg2video", "yuv422p"),
        ("wmv", "wmv2", "yuv420p"),
    ],
)
def test_codec_and_colours_are_kept(tmp_path, suffix, codec, pix_fmt):
    write_video(source := tmp_path / f"in.{suffix}", FRAMES, codec, pix_fmt)
    assert read_image(source).axes == (("T", 6),)
    (old, before), (new, after) = decode(source), decode(changed(source))
    assert after == before
    assert np.abs(new - old[:, ::-1]).mean() < 2.5
    assert read_image(source.rename(tmp_path / "nameless")).format == "video"


@pytest.mark.parametrize(
    ("codec", "pix_fmt", "profile"),
    [
        ("dnxhd", "yuv422p", "dnxhr_sq"),
        ("dnxhd", "yuv422p10le", "dnxhr_hqx"),
        ("prores_ks", "yuv422p10le", "1"),
    ],
)
def test_an_editing_codec_keeps_its_profile(tmp_path, codec, pix_fmt, profile):
    frames = [smooth(128, 256)] * 2
    source = encode(tmp_path / "in.mov", codec, pix_fmt, {"profile": profile}, frames=frames)
    (old, before), (new, after) = decode(source), decode(changed(source))
    assert after == before
    assert np.abs(new - old[:, ::-1]).mean() < 1.5


@pytest.mark.parametrize(
    ("suffix", "codec", "options"),
    [
        ("mkv", "ffv1", {}),
        ("mp4", "libx264", {"qp": "0"}),
        ("mp4", "libx265", {"x265-params": "lossless=1:log-level=none"}),
        ("webm", "libvpx-vp9", {"lossless": "1"}),
    ],
)
def test_lossless_yuv_is_copied_exactly_even_out_of_gamut(tmp_path, suffix, codec, options):
    noise = np.random.default_rng(0).integers(256, size=(3, 72, 64), dtype="u1")
    frames = [av.VideoFrame.from_ndarray(planes, "yuv420p") for planes in noise]
    source = encode(tmp_path / f"in.{suffix}", codec, "yuv420p", options, frames=frames)
    np.testing.assert_array_equal(decode(copy(source), "yuv420p")[0], noise)


def test_a_lossless_video_stays_lossless(tmp_path):
    write_video(source := tmp_path / "in.mkv", STACK, "ffv1", "gray16le")
    np.testing.assert_array_equal(decode(changed(source), "gray16le")[0], STACK[:, ::-1])


@pytest.mark.parametrize("pix_fmt", ["pal8", "rgb555le"])
def test_a_format_that_the_muxer_would_garble_is_avoided(tmp_path, pix_fmt):
    palette = np.uint8([(255, n, 255 - n, n // 2) for n in range(256)])
    frame = av.VideoFrame.from_ndarray((FRAMES[0][..., 1].copy(), palette), "pal8")
    source = encode(tmp_path / "in.avi", "rawvideo", pix_fmt, frames=[frame])
    assert torch.equal(read_image(changed(source)).pixels, read_image(source).pixels.flip(1))


@pytest.mark.parametrize(
    ("suffix", "codec", "pix_fmt", "options"),
    [
        ("mov", "prores_ks", "yuva444p10le", {"profile": "4"}),
        ("webm", "libvpx-vp9", "yuva420p", {"crf": "4"}),
        ("webm", "libvpx", "yuva420p", {"auto-alt-ref": "0"}),
        ("mov", "qtrle", "argb", {}),
    ],
)
def test_alpha_is_kept(tmp_path, suffix, codec, pix_fmt, options):
    frames = [np.dstack([frame, ALPHA]) for frame in FRAMES[:3]]
    source = encode(tmp_path / f"in.{suffix}", codec, pix_fmt, options, frames=frames)
    decoder = codec if "vpx" in codec else None
    loses_depth = pytest.warns(UserWarning, match="12-bit YUV 4:4:4, which became 10-bit YUV 4:4:4")
    with loses_depth if codec == "prores_ks" else nullcontext():
        target = changed(source)
    (_, before), (new, after) = (decode(path, "rgba", decoder) for path in (source, target))
    assert after == before
    assert np.abs(new[..., 3] - ALPHA).mean() < 1


def test_a_new_codec_and_a_lost_alpha_are_named(tmp_path):
    frames = [np.dstack([FRAMES[0], ALPHA])] * 2
    source = encode(tmp_path / "in.mov", "qtrle", "argb", frames=frames)
    with pytest.warns(UserWarning, match="Left out") as caught:
        target = copy(source, "out.ts")
    messages = " ".join(str(warning.message) for warning in caught)
    for loss in ("codec qtrle, which became h264", "8-bit RGB, which became 8-bit YUV", "alpha"):
        assert loss in messages
    assert np.abs(decode(target)[0] - FRAMES[0]).mean() < 1.5


def test_an_odd_size_finds_an_encoder(tmp_path):
    source = encode(tmp_path / "in.avi", "mjpeg", "yuvj420p", frames=[smooth(33, 47)] * 2)
    with pytest.warns(UserWarning, match="which became"):
        new = read_image(copy(source, "out.flv")).pixels
    assert (new.float() - read_image(source).pixels).abs().mean() < 1.5


def test_a_refusal_is_found_without_writing(tmp_path):
    write_video(source := tmp_path / "in.mp4", FRAMES, times=range(0, 900, 150))
    image = read_image(source)
    with pytest.raises(ValueError, match=r"6\.667 frames a second into MXF\. Write MKV"):
        video.check_writable(tmp_path / "out.mxf", *to_rasters(image), None)
    image.pages = image.pages[:3] * 3
    image._alpha = []
    with pytest.raises(ValueError, match="has 6 frames of 64×48×3"):
        video.check_writable(tmp_path / "out.mp4", *to_rasters(image), None)
    assert list(tmp_path.iterdir()) == [source]


# Times


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_sound_uneven_times_and_rotation_are_kept(tmp_path, suffix):
    options = {"times": UNEVEN, "sound": "aac", "rotation": 90, "matrix": 1}
    write_video(source := tmp_path / f"in.{suffix}", FRAMES, **options)
    (old, before), (new, after) = decode(source), decode(target := copy(source))
    assert after == before
    assert np.abs(new - old).mean() < 2
    assert packets(target) == packets(source) != []
    with av.open(str(target)) as file:
        frame = next(file.decode(video=0))
        assert (frame.rotation, frame.colorspace, file.metadata["title"]) == (90, 1, "Harbour")


@pytest.mark.parametrize(("codec", "pix_fmt"), [("mjpeg", "yuvj420p"), ("mpeg4", "yuv420p")])
def test_an_encoder_of_steady_rates_keeps_uneven_times(tmp_path, codec, pix_fmt):
    write_video(source := tmp_path / "in.mov", FRAMES, codec, pix_fmt, times=UNEVEN)
    assert decode(copy(source))[1][-1] == [time / 1000 for time in UNEVEN]


@pytest.mark.parametrize(
    ("timestamps", "expected"),
    [
        ([500, None, 580, None], [500, 540, 580, 620]),
        ([0, 120, 80, 40, 160], [0, 40, 80, 120, 160]),
        ([0, 40, 40, 80], [0, 40, 41, 80]),
        ([9000, 9040, 0, 40], [9000, 9040, 9080, 9120]),
    ],
)
def test_missing_shuffled_repeated_and_spliced_times_are_mended(timestamps, expected):
    stamps = [(timestamp, None) for timestamp in timestamps]
    assert Timeline.of(stamps, Fraction(1, 1000), Fraction(25)).times == expected


def test_a_recording_may_start_between_key_frames(tmp_path):
    noise = list(np.random.default_rng(0).integers(256, size=(12, 48, 64, 3), dtype="u1"))
    source = encode(
        tmp_path / "in.ts",
        "libx264",
        "yuv420p",
        {"g": "4", "qp": "20", "sc_threshold": "0"},
        frames=noise,
    )
    data = source.read_bytes()
    source.write_bytes(data[: 3 * 188] + data[len(data) // 188 // 6 * 188 :])
    assert len(read_image(copy(source)).pages) == 8


# Tags and other streams


@pytest.mark.parametrize(("suffix", "codec"), [("mov", "mjpeg"), ("mp4", "mpeg4"), ("mkv", "ffv1")])
def test_colour_tags_are_kept(tmp_path, suffix, codec):
    tags = {"color_primaries": 9, "color_trc": 18}
    pix_fmt = "yuvj420p" if codec == "mjpeg" else "yuv420p"
    source = encode(tmp_path / f"in.{suffix}", codec, pix_fmt, flags="write_colr", **tags)
    frame = first_frame(copy(source))
    assert {name: getattr(frame, name) for name in tags} == tags


def test_hdr_levels_interlacing_and_pixel_shape_are_kept(tmp_path):
    display = "G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50)"
    options = {"x264-params": f"mastering-display={display}:cll=1000,400:tff=1"}
    source = encode(
        tmp_path / "in.ts", "libx264", "yuv420p10le", options, sample_aspect_ratio=Fraction(4, 3)
    )
    old, new = first_frame(source), first_frame(target := copy(source))
    for kind in ("MASTERING_DISPLAY_METADATA", "CONTENT_LIGHT_LEVEL"):
        assert bytes(new.side_data[kind]) == bytes(old.side_data[kind])
    assert new.interlaced_frame
    with av.open(str(target)) as file:
        assert file.streams.video[0].sample_aspect_ratio == Fraction(4, 3)


def test_closed_captions_are_kept_or_named(tmp_path):
    captions, first_slice = b"\0\0\1\xb2GA94\3\x41\xff\xfc\x94\x20\xff", b"\0\0\1\1"
    with av.open(str(source := tmp_path / "in.mkv"), "w") as file:
        stream = file.add_stream("mpeg2video", 25, width=64, height=48)
        frames = [av.VideoFrame.from_ndarray(pixels, "rgb24") for pixels in FRAMES]
        coded = [bytes(packet) for frame in (*frames, None) for packet in stream.encode(frame)]
        for number, data in enumerate(coded):
            file.mux(
                packet_of(stream, data.replace(first_slice, captions + first_slice), 40 * number)
            )
    assert bytes(first_frame(copy(source)).side_data["A53_CC"]) == b"\xfc\x94\x20"
    with pytest.warns(UserWarning, match="Left out") as caught:
        copy(source, "out.webm")
    assert "closed captions" in str(caught[-1].message)


def test_timecode_and_phone_tags_are_kept_or_named(tmp_path):
    tags = {"com.apple.quicktime.model": "One", "timecode": "01:02:03:04"}
    source = encode(
        tmp_path / "in.mov", "mpeg4", "yuv420p", flags="use_metadata_tags",
        prepare=lambda file: file.metadata.update(tags),
    )  # fmt: skip
    with av.open(str(copy(source))) as file:
        assert file.metadata["com.apple.quicktime.model"] == "One"
        assert [stream.metadata["timecode"] for stream in file.streams.data] == ["01:02:03:04"]
    with pytest.warns(UserWarning, match=r"tag com\.apple\.quicktime\.model"):
        copy(source, "out.avi")


def test_telemetry_and_chapters_are_kept(tmp_path):
    def prepare(file):
        chapter = {"id": 1, "start": 0, "end": 200, "time_base": Fraction(1, 1000)}
        file.set_chapters([chapter | {"metadata": {"title": "One"}}])
        stream = file.add_data_stream("bin_data")
        stream.time_base = Fraction(1, 1000)
        return [packet_of(stream, b"position", 0)]

    source = encode(tmp_path / "in.mp4", "mpeg4", "yuv420p", prepare=prepare)
    target = copy(source)
    assert packets(target, "data") == [(b"position", 0)]
    with av.open(str(target)) as file:
        assert [chapter["metadata"]["title"] for chapter in file.chapters()] == ["One"]
        assert len(file.streams) == 3


def test_subtitles_and_attachments_are_kept_or_named(tmp_path):
    def prepare(file):
        file.add_attachment("a.ttf", "font/ttf", b"glyphs")
        stream = file.add_mux_stream("subrip", time_base=Fraction(1, 1000))
        return [packet_of(stream, b"Hello", 40), packet_of(stream, b"Hallo", 40)]

    source = encode(tmp_path / "in.mkv", "mpeg4", "yuv420p", prepare=prepare)
    target = copy(source)
    assert packets(target, "subtitles") == packets(source, "subtitles") != []
    with av.open(str(target)) as file:
        assert file.streams.attachments[0].data == b"glyphs"
    with pytest.warns(UserWarning, match="Left out: the (subtitle|attachment) stream") as caught:
        copy(source, "out.mp4")
    assert len(caught) == 2


def test_sound_that_the_container_cannot_take_is_encoded_anew(tmp_path):
    write_video(source := tmp_path / "in.mp4", FRAMES, sound="aac")
    with pytest.warns(UserWarning, match="which became") as caught:
        target = copy(source, "out.webm")
    assert "audio stream 1 (aac), which became opus" in str(caught[-1].message)
    assert decode(target)[0].shape == (6, 48, 64, 3)
    with av.open(str(target)) as file:
        sound = np.concatenate([frame.to_ndarray()[0] for frame in file.decode(audio=0)])
    assert len(sound) / 48000 == pytest.approx(4096 / 8000, abs=0.15)
    assert sound.std() == pytest.approx(8000 / 2**15 / 2**0.5, rel=0.2)


def test_sound_that_fails_only_at_a_later_packet_is_encoded_anew(tmp_path):
    one, two = b"\x3c" + b"\x55" * 31, 2 * (b"\x14" + b"\x55" * 15)  # AMR frames in 32 bytes
    (tmp_path / "sound.amr").write_bytes(b"#!AMR\n" + 12 * one)
    with av.open(str(tmp_path / "sound.amr")) as sound:

        def prepare(file):
            stream = file.add_stream_from_template(sound.streams[0], opaque=True)
            return [packet_of(stream, one, 100 * n) for n in range(12)]

        source = encode(tmp_path / "in.3gp", "mpeg4", "yuv420p", prepare=prepare)
    source.write_bytes(two.join(source.read_bytes().rsplit(one, 1)))
    with pytest.warns(UserWarning, match=r"\(amr_nb\), which became aac"):
        assert packets(copy(source))


# Files


def test_a_long_video_is_limited_by_its_window_once_it_is_spooled(tmp_path):
    write_video(source := tmp_path / "in.mkv", [*STACK] * 10, "ffv1", "gray16le")
    with spool.beside(source):
        assert len(read_image(source, max_megapixels=stacks.WINDOW_PAGES * 0.002).pages) == 30
        with pytest.raises(ValueError, match="max-megapixels"):
            read_image(source, max_megapixels=stacks.WINDOW_PAGES * 0.0019)


def test_a_pickled_video_can_be_written(tmp_path):
    write_video(source := tmp_path / "in.mkv", FRAMES, "ffv1", "bgr0")
    write_image(tmp_path / "out.mkv", pickle.loads(pickle.dumps(read_image(source))))
    np.testing.assert_array_equal(decode(tmp_path / "out.mkv")[0], FRAMES)


def test_a_playlist_is_not_followed(tmp_path):
    write_video(tmp_path / "other.mp4", FRAMES)
    (tmp_path / "in.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with pytest.raises(ValueError, match=r"in\.mp4: It is a damaged"):
        read_image(tmp_path / "in.mp4")
