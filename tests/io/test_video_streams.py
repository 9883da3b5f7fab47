"""Video keeps its times, its tags and its other streams, or names what it loses."""

from fractions import Fraction

import av
import numpy as np
import pytest

from tests.io.files import copy, write_video
from tests.io.videos import FRAMES, UNEVEN, decode, encode, first_frame, packet_of, packets
from torch_hosvd.io import read_image
from torch_hosvd.io.formats.video.timing import Timeline

pytestmark = pytest.mark.filterwarnings("error")  # a warning that no test expects is a false loss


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
