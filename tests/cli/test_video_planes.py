"""Video is denoised in the planes that it stores, and an interlaced one by fields."""

import json
import os
import tracemalloc
from pathlib import Path

import av
import numpy as np
import pytest
import tifffile
from av.codec.context import Flags

from tests.cli.pictures import gain, report
from tests.helpers import photo
from tests.io.videos import field_orders, read_planes, write_planes
from torch_hosvd import NoiseModel, denoise, estimate_noise
from torch_hosvd.folders.method import Method
from torch_hosvd.io import read_image, spool
from torch_hosvd.pipeline import streaming
from torch_hosvd.pipeline.frames import Report, Result

FAST = ("--preset", "fast")
BT601 = np.array([[65.481, 128.553, 24.966], [-37.797, -74.203, 112], [112, -93.786, -18.214]])


def pan(count=5, side=64):
    """``(T, 3, H, W)`` in [0, 1]."""
    scene = photo(3, side + 2 * count)[0].numpy()
    return np.stack([scene[:, n : n + side, 2 * n : 2 * n + side] for n in range(count)])


def to_420(rgb):
    luma, *chroma = np.einsum("pc,tchw->pthw", BT601, rgb)
    count, half = len(luma), luma.shape[1] // 2
    return [luma + 16, *(p.reshape(count, half, 2, half, 2).mean((2, 4)) + 128 for p in chroma)]


def with_noise(planes, sigmas, bits=8):
    rng = np.random.default_rng(0)
    noisy = (rng.normal(plane, sigma) for plane, sigma in zip(planes, sigmas, strict=True))
    return [(plane * 2 ** (bits - 8)).round().clip(0, 2**bits - 1) for plane in noisy]


def gains(path, clean, noisy):
    return np.array([gain(*each) for each in zip(read_planes(path), clean, noisy, strict=True)])


def random_planes(pix_fmt, count, height, width):
    frame, rng = av.VideoFrame(width, height, pix_fmt), np.random.default_rng(0)
    top = 2 ** frame.format.components[0].bits
    return [rng.integers(top, size=(count, plane.height, plane.width)) for plane in frame.planes]


@pytest.fixture
def windows(monkeypatch):
    """Replace the denoiser by one that mirrors each frame, and list what it was given."""
    given = []

    def mirror(self, source, sensor):
        given.append(source.image.numpy().copy())
        image = source.image[..., np.arange(source.image.shape[-1])[::-1].copy()]
        return Result(image, [Report(1.0)] * len(image))

    monkeypatch.setattr(Method, "__call__", mirror)
    return given


def test_luma_gains_beside_noisy_chroma_and_a_saved_model_does_as_well(run):
    noisy = with_noise(clean := to_420(pan(6, 96)), (3, 12, 12))
    write_planes("a.mkv", noisy, "yuv420p")
    assert run("denoise", "a.mkv", "-o", "b.mkv", *FAST).code == 0
    blind = gains("b.mkv", clean, noisy)
    assert (blind > (3, 11, 11)).all(), blind

    luma, chroma = run("estimate", "a.mkv", "--save", "noise.json").out.splitlines()
    assert (luma.split(":")[0], chroma.split(":")[0]) == ("a.mkv, luma", "a.mkv, chroma")
    assert NoiseModel.from_json(Path("noise.json").read_text()).channels == 3
    saved = json.loads(Path("noise.json").read_text())["planes"]
    sigmas = [NoiseModel.from_json(json.dumps(saved[name])).sigma for name in ("luma", "chroma")]
    assert sigmas == pytest.approx([3, 12], rel=0.2)
    assert run("denoise", "a.mkv", "-o", "c.mkv", "--noise-model", "noise.json", *FAST).code == 0
    assert gains("c.mkv", clean, noisy) == pytest.approx(blind, abs=0.5)


@pytest.mark.parametrize(
    ("pix_fmt", "color_range"),
    [("yuv420p", 1), ("yuv420p", 2), ("yuv411p", 1), ("yuv410p", 1), ("yuv440p", 1),
     ("yuv422p10le", 1), ("yuv444p16le", 2), ("yuva420p", 1), ("yuva444p10le", 1),
     ("gray12le", 2), ("gbrp10le", 2), ("gbrap12le", 2)],
)  # fmt: skip
@pytest.mark.parametrize("fields", [None, ["tff"] * 3])
def test_exactly_the_denoisers_samples_are_stored(run, windows, pix_fmt, color_range, fields):
    planes = random_planes(pix_fmt, 3, 19, 23)
    write_planes("a.mkv", planes, pix_fmt, color_range=color_range, fields=fields)
    assert run("denoise", "a.mkv", "-o", "b.mkv", "-q") == (0, "", "")
    for number, (new, old) in enumerate(zip(read_planes("b.mkv"), planes, strict=True)):
        np.testing.assert_array_equal(new, old if number == 3 else old[..., ::-1])
    assert len(windows) == (2 if "yuv" in pix_fmt else 1) * (2 if fields else 1)


@pytest.mark.parametrize(
    ("name", "codec", "fields"),
    [
        ("a.mkv", "ffv1", ["bff"] * 4),
        ("a.mkv", "ffv1", ["prog", "tff", "tff", "tff"]),
        ("a.mp4", "libx264", ["tff"] * 4),
        ("a.mpg", "mpeg2video", ["bff"] * 4),
        ("a.mpg", "mpeg2video", ["tff"] * 4),
    ],
)
def test_fields_are_denoised_apart_and_keep_their_order(run, windows, name, codec, fields):
    def interlace(file):
        if codec != "ffv1":
            file.streams[0].codec_context.flags |= Flags.interlaced_dct | Flags.interlaced_me
        else:
            file.streams[0].codec_context.field_order = 3 if "bff" in fields else 0

    planes = random_planes("yuv420p", 4, 32, 32)
    write_planes(name, planes, "yuv420p", codec, fields=fields, prepare=interlace)
    assert run("denoise", name, "-o", "out", "-q") == (0, "", "")
    assert field_orders(f"out/{name}") == field_orders(name) == fields
    luma, *chroma = read_planes(name)
    expected = [x[:, :, row::2] for x in (luma[:, None], np.stack(chroma, 1)) for row in (0, 1)]
    for window, field in zip(windows, expected, strict=True):
        np.testing.assert_array_equal(window, field)


def test_a_container_may_be_alone_in_declaring_fields(run, windows):
    def declare(file):
        file.streams[0].codec_context.field_order = 3

    planes = random_planes("yuvj422p", 2, 32, 32)
    write_planes("a.mov", planes, "yuvj422p", "mjpeg", color_range=2, prepare=declare)
    assert run("denoise", "a.mov", "-o", "b.mov").code == 0
    assert [window.shape[2] for window in windows] == [16] * 4
    with av.open("b.mov") as file:
        assert file.streams[0].codec_context.field_order == 3


@pytest.mark.parametrize(("bits", "sigma"), [(8, 16), (10, 16 * 257)])
def test_sigma_is_that_of_the_rgb_frames(run, windows, monkeypatch, bits, sigma):
    noise = np.random.default_rng(0).normal(0.5, 16 / 255, (3, 3, 64, 64))
    planes = with_noise(to_420(noise), (0, 0, 0), bits)
    write_planes("a.mkv", planes, "yuv420p" + "10le" * (bits == 10))
    given, mirror = [], Method.__call__
    monkeypatch.setattr(
        Method, "__call__", lambda s, x, sensor: given.append(x.sigma) or mirror(s, x, sensor)
    )
    arguments = "--sigma", sigma, "--report", "report.jsonl", "-q"
    assert run("denoise", "a.mkv", "-o", "b.mkv", *arguments) == (0, "", "")
    assert given == pytest.approx([planes[0].std(), np.std(planes[1:])], rel=0.03)
    assert report()[0]["sigma"] == sigma
    for line in run("estimate", "a.mkv", "--region", "8:,:-8").out.splitlines():
        assert float(line.partition("as from --sigma ")[2]) == pytest.approx(sigma, rel=0.1)


def test_grain_goes_into_luma_only(run):
    write_planes("a.mkv", noisy := with_noise(to_420(pan(2, 32)), (8, 8, 8)), "yuv420p")
    for name, grain in (("b.mkv", 0), ("c.mkv", 0.5)):
        assert run("denoise", "a.mkv", "-o", name, "--grain", grain, *FAST).code == 0
    smooth, grainy = read_planes("b.mkv"), read_planes("c.mkv")
    assert np.abs(smooth[0] - noisy[0]).mean() > 3
    np.testing.assert_allclose(grainy[0], (smooth[0] + noisy[0]) / 2, atol=1)
    np.testing.assert_array_equal(grainy[1:], smooth[1:])


@pytest.mark.parametrize("flag", ["--noise-model", "--nodata"])
def test_options_about_the_pictures_are_applied_to_them(run, flag):
    write_planes("a.mkv", with_noise(to_420(pan(2, 48)), (8, 4, 4)), "yuv420p")
    pixels = read_image("a.mkv").pixels
    Path("noise.json").write_text((model := estimate_noise(pixels, axes="TCYX")).to_json())
    value, argument = ("noise.json", {"noise": model}) if "model" in flag else (0, {"nodata": 0})
    assert run("denoise", "a.mkv", "-o", "b.npy", flag, value, *FAST).code == 0
    expected = denoise(pixels, axes="TCYX", preset="fast", **argument)
    np.testing.assert_array_equal(np.load("b.npy"), expected.movedim(1, -1))


@pytest.mark.parametrize("pix_fmt", ["yuv420p", "yuva422p10le"])
def test_another_format_gets_the_pictures_of_the_denoised_planes(run, windows, pix_fmt):
    write_planes("a.mkv", random_planes(pix_fmt, 3, 19, 23), pix_fmt)
    for output in (["b.mkv"], ["b.tif"], ["c.tif", "--dtype", "float32"]):
        assert run("denoise", "a.mkv", "-o", *output).code == 0
    video, pictures, floats = map(read_image, ("b.mkv", "b.tif", "c.tif"))
    np.testing.assert_array_equal(pictures.pixels, video.pixels)
    np.testing.assert_array_equal(pictures._alpha, video._alpha)
    np.testing.assert_allclose(floats.pixels, video.pixels, atol=0.51)
    assert (tifffile.imread("c.tif") % 1).any()
    calls = len(windows)
    assert "cannot hold 3 pages" in run("denoise", "a.mkv", "-o", "b.png").err
    assert len(windows) == calls


def test_planes_are_converted_if_the_container_needs_another_pixel_format(run):
    planes = [np.full((2, 16, side), level) for side, level in ((16, 90), (4, 100), (4, 170))]
    write_planes("a.mkv", planes, "yuv411p")
    code, _, err = run("denoise", "a.mkv", "-o", "b.webm", "--sigma", 0)
    assert (code, "4:1:1, which became" in err) == (0, True)
    assert [np.unique(plane).tolist() for plane in read_planes("b.webm")] == [[90], [100], [170]]


def test_memory_does_not_grow_with_the_length(run, monkeypatch):
    def keep(self, source, sensor):
        return Result(source.image, [Report(1.0)] * len(source.image))

    monkeypatch.setattr(Method, "__call__", keep)
    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    monkeypatch.setattr(streaming, "WINDOW", 1)
    peaks = []
    for count in (2, 30, 90):  # the first run imports the codec
        write_planes(
            f"{count}.avi", random_planes("yuv420p", count, 192, 256), "yuv420p", "rawvideo"
        )
        tracemalloc.start()
        assert run("denoise", f"{count}.avi", "-o", "out", "--sigma", 5).code == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.2 * (os.path.getsize("90.avi") - os.path.getsize("30.avi"))


def test_typescript_is_not_taken_for_a_transport_stream(run, windows):
    Path("in").mkdir()
    write_planes("in/a.ts", random_planes("yuv420p", 2, 48, 48), "yuv420p", "libx264")
    for name in ("index.ts", "module.mts"):
        Path("in", name).write_text("export const answer: number = 42;\n")
    code, out, _ = run("denoise", "in", "-o", "out")
    assert (code, out) == (0, "1 denoised, 0 skipped, 0 failed. Other files, left alone: 2.\n")


@pytest.mark.parametrize(
    ("count", "axes", "frames"), [(3, "TYXC", 3), (3, "TYX", 3), (3, "BYX", 1), (1, "TYX", 1)]
)
def test_the_users_axes_apply_to_each_plane(run, windows, count, axes, frames):
    write_planes("a.mkv", random_planes("yuv420p", count, 16, 16), "yuv420p")
    assert run("denoise", "a.mkv", "-o", "b.mkv", "--axes", axes, "--batch-size", 1).code == 0
    assert {window.shape for window in windows} == {(frames, 1, 16, 16), (frames, 2, 8, 8)}


@pytest.mark.parametrize("planes", [7, {}, {"luma": 1, "chroma": 2, "format": ""}])
def test_a_damaged_model_of_the_planes_is_refused(run, planes):
    fields = json.loads(NoiseModel("white", [[4]]).to_json()) | {"planes": planes}
    Path("noise.json").write_text(json.dumps(fields))
    write_planes("a.mkv", random_planes("yuv420p", 1, 16, 16), "yuv420p")
    code, _, err = run("denoise", "a.mkv", "-o", "b.mkv", "--noise-model", "noise.json")
    assert (code, "Measure it again" in err) == (2, True)
