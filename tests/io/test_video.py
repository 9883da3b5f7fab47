"""Video keeps its codec, its times and its other streams."""

import av
import numpy as np
import pytest

from tests.io.files import STACK, changed, copy, smooth, write_video
from torch_hosvd.io import read_image

FRAMES = [np.roll(smooth(48, 64), n, 0) for n in range(6)]


def decode(path, format="rgb24"):
    with av.open(str(path)) as file:
        frames = list(file.decode(video=0))
        context = file.streams.video[0].codec_context
        facts = context.name, context.pix_fmt, [round(frame.time, 4) for frame in frames]
        return np.stack([frame.to_ndarray(format=format) for frame in frames]).astype(int), facts


def packets(path):
    with av.open(str(path)) as file:
        return [(bytes(p), p.pts * p.time_base) for p in file.demux(audio=0) if p.size]


@pytest.mark.parametrize(
    ("suffix", "codec", "pix_fmt"),
    [
        ("mp4", "libx264", "yuv420p"),
        ("mp4", "libx264", "yuv420p10le"),
        ("mp4", "mpeg4", "yuv420p"),
        ("mov", "prores_ks", "yuv422p10le"),
        ("webm", "libvpx-vp9", "yuv420p"),
        ("avi", "mjpeg", "yuvj420p"),
        ("avi", "rawvideo", "bgr24"),
    ],
)
def test_codec_and_colours_are_kept(tmp_path, suffix, codec, pix_fmt):
    write_video(source := tmp_path / f"in.{suffix}", FRAMES, codec, pix_fmt)
    assert read_image(source).axes == (("T", 6),)
    (old, before), (new, after) = decode(source), decode(changed(source))
    assert after == before
    assert np.abs(new - old[:, ::-1]).mean() < 2.5


@pytest.mark.parametrize("suffix", ["mp4", "mkv"])
def test_sound_uneven_times_and_rotation_are_kept(tmp_path, suffix):
    options = {"times": [0, 30, 100, 110, 400, 440], "sound": "aac", "rotation": 90, "matrix": 1}
    write_video(source := tmp_path / f"in.{suffix}", FRAMES, **options)
    (old, before), (new, after) = decode(source), decode(target := copy(source))
    assert after == before
    assert np.abs(new - old).mean() < 2
    assert packets(target) == packets(source) != []
    with av.open(str(target)) as file:
        frame = next(file.decode(video=0))
        assert (frame.rotation, frame.colorspace, file.metadata["title"]) == (90, 1, "Harbour")


def test_a_lossless_video_stays_lossless(tmp_path):
    write_video(source := tmp_path / "in.mkv", STACK, "ffv1", "gray16le")
    np.testing.assert_array_equal(decode(changed(source), "gray16le")[0], STACK[:, ::-1])


def test_a_stream_that_the_container_cannot_take_is_named(tmp_path):
    write_video(source := tmp_path / "in.mp4", FRAMES, sound="aac")
    with pytest.warns(UserWarning, match="audio stream"):
        assert decode(copy(source, "out.webm"))[0].shape == (6, 48, 64, 3)


def test_a_playlist_is_not_followed(tmp_path):
    write_video(tmp_path / "other.mp4", FRAMES)
    (tmp_path / "in.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with pytest.raises(ValueError, match=r"in\.mp4: It is a damaged"):
        read_image(tmp_path / "in.mp4")
