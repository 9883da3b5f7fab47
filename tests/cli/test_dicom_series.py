"""The slices of a DICOM series, and the frames of an enhanced file, are denoised as a volume."""

import os
import shutil
from pathlib import Path

import numpy as np
import pydicom
import pytest

from tests.cli.pictures import gain, report, tree
from tests.io.files import write_dicom, write_slice
from tests.stacks.scenes import noisy, volume
from torch_hosvd import denoise
from torch_hosvd.folders.method import Method
from torch_hosvd.io import read_image, spool

FAST = ("--preset", "fast", "--sigma", 20)
CLEAN = volume(8, 32, 32) + 500
Y = noisy(CLEAN, 20).round().astype(np.uint16)
SHUFFLED = [5, 0, 3, 7, 1, 6, 2, 4]


def expected(y, axes="ZYX", sigma=20):
    return denoise(y, sigma, preset="fast", axes=axes)


def write_series(slices=Y, prefix="", **elements):
    """Neither the names nor the instance numbers are in the order of the positions."""
    for depth, (pixels, number) in enumerate(zip(slices, SHUFFLED, strict=True)):
        write_slice(f"in/{prefix}{number}.dcm", pixels, depth, InstanceNumber=number, **elements)


def read_series(prefix="", folder="out"):
    return np.stack([pydicom.dcmread(f"{folder}/{prefix}{n}.dcm").pixel_array for n in SHUFFLED])


def item(**elements):
    dataset = pydicom.Dataset()
    dataset.update(elements)
    return dataset


def test_a_series_is_one_volume_and_each_file_keeps_its_header(run):
    write_series()
    assert (
        run("denoise", "in", "-o", "out", "--preset", "fast", "--report", "report.jsonl").code == 0
    )
    np.testing.assert_array_equal(read_series(), expected(Y, sigma=None))
    assert gain(read_series(), CLEAN, expected(Y, "BYX", None)) > 1
    assert [line["file"] for line in report()] == [f"in/{n}.dcm" for n in range(8)]
    assert [line["sigma"] for line in report()] == pytest.approx([20] * 8, rel=0.2)
    results = [pydicom.dcmread(f"out/{n}.dcm") for n in SHUFFLED]
    assert [(r.InstanceNumber, r.ImagePositionPatient[2]) for r in results] == [
        (number, depth) for depth, number in enumerate(SHUFFLED)
    ]
    assert len({result.SeriesInstanceUID for result in results}) == 1
    assert len({result.SOPInstanceUID for result in results}) == 8


def test_a_resumed_series_has_the_bytes_of_an_unbroken_run(run, monkeypatch):
    write_series()
    assert run("denoise", "in", "-o", "whole", *FAST).code == 0
    shutil.copytree("whole", "out")
    for number in (1, 4, 5):
        os.remove(f"out/{number}.dcm")
    before = os.stat("out/0.dcm").st_ino
    monkeypatch.setattr(spool, "IN_MEMORY", 3000)
    assert run("denoise", "in", "-o", "out", *FAST).out.startswith(
        "3 denoised, 5 skipped, 0 failed"
    )
    assert (tree("out"), os.stat("out/0.dcm").st_ino) == (tree("whole"), before)


def test_other_series_localisers_copies_and_damaged_files_leave_a_volume_as_it_is(run):
    write_series()
    write_series(other := Y[::-1, ::-1].copy(), "b", SeriesInstanceUID="2.25.7")
    write_slice("in/localiser", Y[0].T.copy(), 3, ImageOrientationPatient=[0, 1, 0, 0, 0, -1])
    write_slice("in/small.dcm", Y[0, :20].copy(), 3)
    write_slice("in/nowhere.dcm", Y[1], 3, ImagePositionPatient=None)
    write_slice("in/cut.dcm", Y[0], 8)
    os.truncate("in/cut.dcm", 1500)
    shutil.copy("in/3.dcm", "in/3 (copy).dcm")
    code, out, err = run("denoise", "in", "-o", "out", *FAST)
    assert (code, out) == (1, "20 denoised, 0 skipped, 1 failed.\n")
    assert "cut.dcm: It is a damaged" in err
    np.testing.assert_array_equal(read_series(), expected(Y))
    np.testing.assert_array_equal(read_series("b"), expected(other))
    assert tree("out")["3 (copy).dcm"] == tree("out")["3.dcm"]
    for name in ("localiser", "small.dcm", "nowhere.dcm"):
        new, old = (pydicom.dcmread(Path(folder, name)).pixel_array for folder in ("out", "in"))
        np.testing.assert_array_equal(new, expected(old, None))


@pytest.mark.parametrize(
    ("keyword", "values"),
    [
        ("EchoTime", [4.5, 12]),
        ("TemporalPositionIdentifier", [9, 10]),
        ("AcquisitionTime", ["095959.5", "100001"]),
    ],
)
def test_times_and_echoes_are_a_further_axis(run, keyword, values):
    y = Y.reshape(2, 4, 32, 32)
    for (time, depth), number in zip(np.ndindex(2, 4), SHUFFLED, strict=True):
        elements = {keyword: values[time], "InstanceNumber": 8 - time}
        write_slice(f"in/{number}.dcm", y[time, depth], depth, **elements)
    assert run("denoise", "in", "-o", "out", *FAST).code == 0
    np.testing.assert_array_equal(read_series().reshape(y.shape), expected(y, "TZYX"))


def test_slices_with_scales_of_their_own_meet_in_the_scanners_units(run):
    slopes = np.array([1, 0.25, 0.5, 2, 1, 0.3, 0.4, 0.5]).reshape(8, 1, 1)
    intercepts = np.array([0, -100, 0, 50, 0, 0, -30, 0]).reshape(8, 1, 1)
    stored = ((Y - intercepts) / slopes).round().astype(np.uint16)
    stored[:, :4, :4] = 7
    for depth, number in enumerate(SHUFFLED):
        rescale = {"RescaleSlope": slopes.flat[depth], "RescaleIntercept": intercepts.flat[depth]}
        write_slice(f"in/{number}.dcm", stored[depth], depth, PixelPaddingValue=7, **rescale)
    assert (
        run("denoise", "in", "-o", "out", "--preset", "fast", "--report", "report.jsonl").code == 0
    )
    np.testing.assert_array_equal(read_series() == 7, stored == 7)
    result, plain = read_series() * slopes + intercepts, expected(Y, sigma=None)
    assert gain(result[:, 4:], CLEAN[:, 4:], plain[:, 4:]) > -0.3
    sigmas = np.array([line["sigma"] for line in report()])[SHUFFLED]
    assert sigmas * slopes.ravel() == pytest.approx([20] * 8, rel=0.2)
    assert run("denoise", "in", "-o", "same", "--sigma", 0).code == 0
    np.testing.assert_array_equal(read_series(folder="same"), stored)


@pytest.mark.parametrize(("times", "axes"), [(1, "ZYX"), (2, "TZYX")])
def test_the_frames_of_an_enhanced_file_are_a_volume(run, times, axes):
    depths = 8 // times
    frames = [
        item(
            PlanePositionSequence=[item(ImagePositionPatient=[0, 2 * (n % depths), 0])],
            FrameContentSequence=[item(StackID="1", TemporalPositionIndex=1 + n // depths)],
        )
        for n in SHUFFLED
    ]
    plane = item(ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    write_dicom(
        "a.dcm", Y[SHUFFLED], PerFrameFunctionalGroupsSequence=frames,
        SharedFunctionalGroupsSequence=[item(PlaneOrientationSequence=[plane])],
    )  # fmt: skip
    assert run("denoise", "a.dcm", "-o", "b.dcm", *FAST).code == 0
    result = expected(Y.reshape(times, depths, 32, 32).squeeze(), axes).reshape(Y.shape)
    np.testing.assert_array_equal(pydicom.dcmread("b.dcm").pixel_array, result[SHUFFLED])
    np.testing.assert_array_equal(read_image("a.dcm").pixels[:, 0], Y[SHUFFLED])


@pytest.mark.parametrize("axes", ["BYX", "TYX"])
def test_the_users_axes_count(run, axes):
    write_series()
    assert run("denoise", "in", "-o", "out", "--axes", axes, *FAST).code == 0
    np.testing.assert_allclose(read_series(), expected(Y, axes), atol=1)


def test_a_series_has_one_noise_model(run):
    write_series()
    (line,) = run("estimate", "in", "--save", "noise.json").out.splitlines()
    assert line.startswith("in/0.dcm and 7 more: ")
    assert run("denoise", "in", "-o", "out", *FAST[:2], "--noise-model", "noise.json").code == 0
    assert gain(read_series(), CLEAN, expected(Y, sigma=None)) > -0.3


def test_a_volume_that_fails_leaves_the_rest_of_its_series(run, monkeypatch):
    def fail_on_stacks(self, source, sensor):
        if source.stack_axis:
            raise RuntimeError("Out of memory.")
        return original(self, source, sensor)

    original = Method.__call__
    monkeypatch.setattr(Method, "__call__", fail_on_stacks)
    write_series()
    write_slice("in/scout.dcm", Y[0], 3, ImageOrientationPatient=[0, 1, 0, 0, 0, -1])
    assert run("denoise", "in", "-o", "out", "--report", "report.jsonl", *FAST).code == 1
    assert [line["error"] for line in report()] == ["Out of memory."] * 8 + [None]
    assert os.listdir("out") == ["scout.dcm"]
