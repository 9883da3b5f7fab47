import errno
import os
import signal
from pathlib import Path

import cv2
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image, ImageOps

import torch_hosvd
from tests.cli.pictures import gain, pair, report, save, tree
from torch_hosvd.folders.method import Method
from torch_hosvd.learned.files import build, save_network
from torch_hosvd.pipeline.frames import Input


def test_formats_are_told_by_content_and_kept(run):
    names = {
        "a.png": "PNG", "b.JPG": "JPEG", "c d [1].Tiff": "TIFF", "夜空.webp": "WEBP",
        "e.bmp": "BMP", "f.ppm": "PPM", "wrong.jpg": "PNG", "no suffix": "PNG",
    }  # fmt: skip
    for name, format in names.items():
        options = {"JPEG": {"quality": 100, "subsampling": 0}, "WEBP": {"lossless": True}}
        save(f"in/{name}", format=format, **options.get(format, {}))
    clean, noisy = pair()
    np.save("in/g.npy", noisy)
    assert run("denoise", "in", "-o", "out").code == 0
    assert gain(np.load("out/g.npy"), clean, noisy) > 3
    for name, format in names.items():
        assert Image.open(f"out/{name}").format == format
        result = cv2.imdecode(np.fromfile(f"out/{name}", np.uint8), cv2.IMREAD_COLOR_RGB)
        assert gain(result, clean, noisy) > 3


@pytest.mark.parametrize(
    ("flags", "settings"),
    [
        ([], {}),
        (["--strength", 1.5], {"strength": 1.5}),
        (["--sigma", 10, "--strength", 2, "--preset", "fast"], {"sigma": 20, "preset": "fast"}),
    ],
)
def test_it_does_as_the_function(run, flags, settings):
    save("a.png", size=96)
    assert run("denoise", "a.png", "-o", "b.bmp", *flags).code == 0
    assert Image.open("b.bmp").format == "BMP"
    expected = torch_hosvd.denoise(Image.open("a.png"), **settings)
    np.testing.assert_array_equal(Image.open("b.bmp"), expected)


def test_own_weights_are_used(run):
    save("a.png")
    save_network(
        "idle", build(torch_hosvd.LearnedHOSVD("fast").steps.plan), {}
    )  # all zero: they change nothing
    flags = ["denoise", "a.png", "-o", "b.png", "--weights", "idle"]
    assert run(*flags).code == 2  # they lack the default preset's second step
    assert run(*flags, "--preset", "fast", "--method", "hosvd").code == 2
    assert run(*flags, "--preset", "fast").code == 0
    np.testing.assert_array_equal(Image.open("b.png"), Image.open("a.png"))


def test_another_method(run):
    save("a.png")
    assert run("denoise", "a.png", "-o", "out/", "--method", "hosvd", "--format", "npy").code == 0
    pages = torch.from_numpy(pair()[1]).permute(2, 0, 1)[None]
    expected = (
        Method.of("hosvd", "fast", torch.device("cpu"))(Input(pages)).image[0].permute(1, 2, 0)
    )
    np.testing.assert_array_equal(np.load("out/a.npy"), expected)


@pytest.mark.parametrize(
    ("name", "channels", "dtype", "top"),
    [
        ("a.png", 1, "uint16", 65535),
        ("a.png", 3, "uint16", 65535),
        ("a.tif", 3, "uint16", 4095),
        ("a.tif", 1, "int16", -3000),
        ("a.tif", 1, "float32", 1e6),
    ],
)
def test_depth_and_units_are_kept(run, name, channels, dtype, top):
    clean, noisy = pair(channels, top=top, dtype=dtype)
    noisy[:12, :12] = clean[:12, :12] = top  # a saturated corner, which a denoiser overshoots
    cv2.imwrite(name, noisy)
    assert run("denoise", name, "-o", "out", "--report", "report.jsonl").code == 0
    result = cv2.imread(f"out/{name}", cv2.IMREAD_UNCHANGED)
    assert result.dtype == dtype
    assert gain(result, clean, noisy) > 3
    assert top != 4095 or result.max() <= 4095
    assert report()[0]["sigma"] == pytest.approx(0.06 * abs(top), rel=0.3)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_every_page_of_a_stack_is_denoised(run, kind):
    clean = pair(1, top=4095, dtype="uint16")[0]
    noisy = np.stack([pair(1, seed=i, top=4095, dtype="uint16")[1] for i in range(4)])
    tifffile.imwrite(
        "a.tif", noisy.reshape(2, 2, 40, 40), metadata={"axes": "ZCYX"}, **{kind: True}
    )
    assert run("denoise", "a.tif", "-o", "b.tif", "--batch-size", 3).code == 0
    result = Image.open("b.tif")
    assert result.tag_v2[270] == Image.open("a.tif").tag_v2[270]
    for number, page in enumerate(noisy):
        result.seek(number)
        assert gain(result, clean, page) > 3


def test_alpha_palette_cmyk_and_equal_channels(run):
    (clean, noisy), (grey_clean, grey) = pair(), pair(1)
    os.mkdir("in")
    Image.fromarray(np.dstack([noisy, grey])).save("in/rgba.png")
    Image.fromarray(np.dstack([grey, grey])).save("in/la.png")
    Image.fromarray(noisy).quantize(256).save("in/palette.png")
    Image.fromarray(noisy).convert("CMYK").save("in/cmyk.tif")
    Image.fromarray(grey).convert("RGB").save("in/equal.png")
    assert run("denoise", "in", "-o", "out", "--batch-size", 4).code == 0
    out = {path.stem: Image.open(path) for path in Path("out").iterdir()}
    for name in ("rgba", "la"):
        np.testing.assert_array_equal(out[name].getchannel("A"), grey)
    for name in ("rgba", "palette", "cmyk"):
        assert gain(out[name].convert("RGB"), clean, noisy) > 3
    for name in ("la", "equal"):
        assert gain(out[name].convert("L"), grey_clean, grey) > 3
    assert np.ptp(out["equal"], axis=2).max() == 0


def test_a_photograph_shows_the_same_way_up_at_high_quality(run):
    (clean, noisy), exif = pair(), Image.Exif()
    exif[274] = 6
    Image.fromarray(noisy[:24]).save("a.jpg", exif=exif, quality=100, subsampling=0)
    run("denoise", "a.jpg", "-o", "high.jpg")
    run("denoise", "a.jpg", "-o", "low.jpg", "--quality", 50)
    before = np.array(ImageOps.exif_transpose(Image.open("a.jpg")))
    after = cv2.imread("high.jpg", cv2.IMREAD_COLOR_RGB)  # which applies the orientation
    assert gain(after, np.rot90(clean[:24], -1), before) > 3
    assert [Image.open(f"{n}.jpg").quantization[0][0] for n in ("high", "low")] == [2, 16]


def test_the_tree_is_mirrored_and_its_own_outputs_are_never_inputs(run):
    for name in ("a.png", "x/y/b.png", ".hidden.png", ".cache/c.png"):
        save(f"in/{name}")
    Path("in/x/sizes.csv").write_text("40,40")
    Path("in/notes.txt").write_text("P2 1 is the second plate")
    Path("in/x/loop").symlink_to("..")
    first = run("denoise", "in", "-o", "in/out")
    assert first.out == "2 denoised, 0 skipped, 0 failed. Other files, left alone: 2.\n"
    assert first.err.startswith("[1/2] in/a.png: white noise, sigma ")
    assert run("denoise", "in", "-o", "in/out").out.startswith("0 denoised, 2 skipped")
    assert run("denoise", "in/a.png", "in/out", "-o", "in/out").out.startswith("0 denoised, 1 skip")
    assert set(tree("in/out")) == {"a.png", "x/y/b.png"}


def test_an_output_is_replaced_only_when_asked(run):
    save("a.png")
    Path("b.png").write_bytes(b"mine")
    assert "--overwrite" in run("denoise", "a.png", "-o", "b.png").out
    assert Path("b.png").read_bytes() == b"mine"
    assert run("denoise", "a.png", "-o", "b.png", "--overwrite", "--quiet") == (0, "", "")
    assert Image.open("b.png").size == (40, 40)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("in -o out --format tif", "would both be written"),
        ("in/a.png other/a.png -o out", "would both be written"),
        ("in -o in --overwrite", "also the input"),
        ("in -o link", "also the input"),
        ("in/a.png -o in", "also an input"),
        ("in/a.png -o link/a.png --overwrite", "also an input"),
        ("other -o .", "an input next time"),
        ("in -o out --report in/a.png", "would replace an image"),
        ("in -o out.png", "must be a folder"),
        ("in/a.png -o a.heic", "not a format"),
        ("in/a.png -o a.jpg --format png", "contradicts"),
        ("missing.png -o out", "does not exist"),
        ("in/*.gif -o out", "matches no file"),
        ("in -o -", "takes one file"),
        ("- in -o out", "the only input"),
        ("in -o out --report -", "standard output"),
        ("empty -o out", "holds no"),
        ("in -o out --sigma -1", "--sigma"),
        ("in -o out --sigma nan", "--sigma"),
        ("in -o out --method bm3d", "nl-means"),
        ("in -o out --device cuda:99", "not available"),
        ("in -o out --device gpu", "not known"),
        ("in", "--output"),
    ],
)
def test_wrong_usage_is_refused_before_any_work(run, arguments, cause):
    for name in ("in/a.png", "in/a.jpg", "other/a.png", "other/other/b.png"):
        save(name)
    os.symlink("in", "link")
    os.mkdir("empty")
    before = tree(".")
    code, _, err = run("denoise", *arguments.split())
    assert (code, err.count("\n"), cause in err) == (2, 1, True), err
    assert tree(".") == before


def test_failures_are_listed_and_the_others_go_on(run):
    for name in ("a.png", "cut.png", "z.png"):
        save(f"in/{name}", channels=1)
    save("in/large.png", size=64)
    os.truncate("in/cut.png", 300)
    os.symlink("nowhere", "in/gone.png")
    Image.new("I;16", (8, 8)).save("in/deep.png")
    flags = "--format jpg --max-megapixels 0.002 --report report.jsonl -q"
    code, _, err = run("denoise", "in", "-o", "out", *flags.split())
    assert code == 1
    assert set(tree("out")) == {"a.jpg", "z.jpg"}
    causes = {"cut": "truncated", "deep": "16-bit", "gone": "No such file", "large": "limit"}
    failed = [line for line in report() if line["outcome"] == "failed"]
    for (name, cause), text, line in zip(causes.items(), err.splitlines(), failed, strict=True):
        assert text == f"error: in/{name}.png: {line['error']}"
        assert cause in text
    line = report()[0]
    assert list(line) == [
        "version",
        "file",
        "output",
        "outcome",
        "noise",
        "sigma",
        "seconds",
        "error",
        "warnings",
    ]
    assert (line["version"], line["output"], line["noise"]) == (2, "out/a.jpg", "white")


def test_a_full_disk_stops_the_work_and_a_second_run_does_the_rest(run, monkeypatch):
    for i in range(8):
        save(f"in/{i}.png", 1, 16)
    room = iter(range(2))

    def sync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        code, _, err = run("denoise", "in", "-o", "out")
    assert code == 1
    assert "in/2.png: Cannot write out/2.png: No space left" in err
    assert "in/7.png: Not tried" in err
    assert set(tree("out")) == {"0.png", "1.png"}
    assert run("denoise", "in", "-o", "out").out.startswith("6 denoised, 2 skipped, 0 failed")


@pytest.mark.parametrize("name", [n for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)])
def test_a_signal_leaves_whole_files_and_their_report(run, monkeypatch, request, name):
    number = getattr(signal, name)
    usual = signal.default_int_handler if name == "SIGINT" else signal.SIG_DFL
    inherited = signal.signal(number, usual)  # a job in the background ignores some
    request.addfinalizer(lambda: signal.signal(number, inherited))
    for i in range(5):
        save(f"in/{i}.png", 1, 16)
    calls, original = iter(range(3)), Method.__call__

    def interrupted(*arguments):
        if next(calls, None) is None:
            signal.raise_signal(number)
        return original(*arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Method, "__call__", interrupted)
        assert run("denoise", "in", "-o", "out", "--report", "report.jsonl").code == 128 + number
    assert signal.getsignal(number) == usual
    assert set(tree("out")) == {"0.png", "1.png", "2.png"}
    assert [line["outcome"] for line in report()] == ["denoised"] * 3
    assert run("denoise", "in", "-o", "out").out.startswith("2 denoised, 3 skipped")


def test_names_stay_plain_text(run):
    names = ["=SUM(1)[bold red]<b>.png", "a\x1b[2J\nb.png", os.fsdecode(b"caf\xe9.png")]
    for name in names:
        save(f"in/{name}", 1, 16)
    code, _, err = run("denoise", "in", "-o", "out", "--report", "report.jsonl")
    assert code == 0
    for shown in (names[0], r"a\x1b[2J\nb.png", r"caf\udce9.png"):
        assert f"in/{shown}: " in err
    assert [line["file"] for line in report()] == [f"in/{name}" for name in names]
