"""Volumes, video and spectra through the command."""

import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

from tests.cli.pictures import save
from tests.io.files import write_video, write_zarr
from tests.stacks.scenes import GREY, gain, noisy, pan, volume
from torch_hosvd import denoise
from torch_hosvd.cli import progress
from torch_hosvd.io import read_image, spool
from torch_hosvd.pipeline import streaming

FAST = ("--preset", "fast", "--sigma", 20)
Y = noisy(volume(12, 20, 24), 20)


def expected(y, axes, **arguments):
    return denoise(y, 20, preset="fast", axes=axes, **arguments)


@pytest.mark.parametrize(
    ("shape", "stated", "taken"),
    [
        ((12,), "Z", "Z"),
        ((12,), "T", "T"),
        ((12,), "Q", "B"),
        ((12,), "C", "C"),
        ((6, 2), "ZC", "ZB"),
        ((2, 3, 2), "TZC", "TZB"),
    ],
)
def test_the_axes_come_from_the_file(run, shape, stated, taken):
    y = Y.reshape(*shape, 20, 24)
    tifffile.imwrite("a.tif", y, metadata={"axes": stated + "YX"}, photometric="minisblack")
    assert run("denoise", "a.tif", "-o", "b.tif", *FAST).code == 0
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected(y, taken + "YX"), atol=0.05)


@pytest.mark.parametrize("suffix", ["tif", "npy"])
@pytest.mark.parametrize(("shape", "axes"), [((12,), "ZYX"), ((2, 6), "TZYX"), ((6, 2), "TCYX")])
def test_the_axes_can_be_given(run, suffix, shape, axes):
    y = Y.reshape(*shape, 20, 24)
    write, read = (np.save, np.load) if suffix == "npy" else (tifffile.imwrite, tifffile.imread)
    write(f"a.{suffix}", y)
    assert run("denoise", f"a.{suffix}", "-o", f"b.{suffix}", "--axes", axes, *FAST).code == 0
    np.testing.assert_allclose(read(f"b.{suffix}"), expected(y, axes), atol=0.05)


def test_axes_that_do_not_fit_are_explained(run):
    tifffile.imwrite("a.tif", Y)
    code, _, err = run("denoise", "a.tif", "-o", "b.tif", "--axes", "TZYX")
    assert (code, "does not fit its shape, 12 × 20 × 24" in err) == (1, True)
    for flag in (("--axes", "NHW"), ("--cfa", "RGB")):
        assert run("denoise", "a.tif", "-o", "b.tif", *flag).code == 2
    assert not os.path.exists("b.tif")


@pytest.mark.parametrize("flags", [("--cfa", "RGGB"), ("--nodata", "nan"), ("--despeckle",)])
def test_the_flags_are_the_functions_arguments(run, flags):
    y = noisy(GREY[:40, :40], 20)
    y[9, 9] = np.nan if "nan" in flags else 5000
    np.save("a.npy", y)
    assert run("denoise", "a.npy", "-o", "b.npy", *flags, *FAST).code == 0
    value = {"--cfa": "RGGB", "--nodata": np.nan, "--despeckle": True}[flags[0]]
    np.testing.assert_allclose(
        np.load("b.npy"), expected(y, None, **{flags[0][2:]: value}), atol=1e-3
    )


def test_a_stack_has_one_noise_model(run):
    y = noisy(clean := pan(GREY, 6, 64), 15)
    tifffile.imwrite("a.tif", y, imagej=True, metadata={"axes": "TYX"})
    assert run("estimate", "a.tif", "--save", "noise.json").out.count("sigma") == 1
    assert run("denoise", "a.tif", "-o", "b.tif", "--noise-model", "noise.json").code == 0
    assert gain(tifffile.imread("b.tif"), denoise(y, axes="BYX"), clean) > 1


WRITERS = {
    "a.tif": lambda name, y: tifffile.imwrite(name, y, metadata={"axes": "TYX"}, compression="zlib"),
    "b.tif": lambda name, y: tifffile.imwrite(name, y, imagej=True, truncate=True),
    "c.npy": np.save,
    "d.mkv": lambda name, y: write_video(name, list(y), "ffv1", "gray"),
    "e.zarr": write_zarr,
}  # fmt: skip


@pytest.mark.parametrize("name", WRITERS)
def test_a_large_stack_lies_on_disk_and_tells_its_progress(run, name, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY", 1000)
    monkeypatch.setattr(streaming, "WINDOW", 1)
    monkeypatch.setattr(progress, "DETAIL_INTERVAL", -1)
    mapped, original = [], spool._mapped
    monkeypatch.setattr(spool, "_mapped", lambda *a: mapped.append(a) or original(*a))
    WRITERS[name](name, y := noisy(volume(30, 16, 16), 20).clip(0, 255).astype(np.uint8))
    code, _, err = run("denoise", name, "-o", "out", "--axes", "TYX", *FAST)
    assert code == 0
    assert "frame 15 of 30" in err
    assert sum(size for _, size in mapped) >= y.nbytes - 1500
    assert os.listdir("out") == [name]
    assert np.array_equal(read_image(Path("out", name)).pixels[:, 0], expected(y, "TYX"))


@pytest.mark.parametrize("axes", ["ZYX", "BYX"])
def test_a_pictures_colours_stay_together_whatever_the_axes(run, axes):
    save("a.png")
    assert run("denoise", "a.png", "-o", "b.png", *FAST).code == 0
    assert run("denoise", "a.png", "-o", "c.png", "--axes", axes, *FAST).code == 0
    assert Path("b.png").read_bytes() == Path("c.png").read_bytes()


def test_series_of_one_shape_are_stacks_of_their_own(run):
    y = Y.reshape(2, 6, 20, 24)
    with tifffile.TiffWriter("a.ome.tif") as file:
        for stack in y:
            file.write(stack, metadata={"axes": "ZYX"})
    assert run("denoise", "a.ome.tif", "-o", "out", *FAST).code == 0
    result = read_image("out/a.ome.tif").pixels.view(y.shape)
    np.testing.assert_allclose(result, expected(y, "BZYX"), atol=0.05)
