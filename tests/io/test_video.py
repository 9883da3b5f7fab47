"""Video keeps its samples and its codec, or names what it loses."""

import pickle
from contextlib import nullcontext

import av
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.io.files import STACK, changed, copy, smooth, write_video
from tests.io.videos import (
    ALPHA,
    FRAMES,
    decode,
    encode,
    yuv_frames,
)
from torch_hosvd.io import read_image, spool, stacks, write_image
from torch_hosvd.io.formats import video
from torch_hosvd.io.formats.video import colour
from torch_hosvd.io.formats.video.planes import PixelFormat
from torch_hosvd.io.image import to_rasters

pytestmark = pytest.mark.filterwarnings("error")  # a warning that no test expects is a false loss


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
