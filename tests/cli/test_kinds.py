"""Missing samples, mosaics, sidecars and the formats of the extras, through the command."""

import os
from pathlib import Path

import mrcfile
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from astropy.io import fits
from PIL import Image

from tests.cli.pictures import gain, pair, report, save, tree
from tests.io.files import write_dicom, write_dng, write_video, write_zarr
from torch_hosvd.io import read_image


def holes():
    """A margin, a block and lone samples; and what lies within two pixels of them."""
    hole = np.zeros((64, 64), bool)
    hole[:, :9] = hole[40:52, 20:40] = hole[5::16, 37::9] = True
    around = [np.roll(hole, (y - 2, x - 2), (0, 1)) for y, x in np.ndindex(5, 5)]
    return hole, np.any(around, axis=0) & ~hole


@pytest.mark.parametrize(
    ("dtype", "value", "text"),
    [
        ("float32", -9999, "-9999"),
        ("float32", np.nan, "nan"),
        ("float32", np.finfo("f4").min, "-3.40282e+38"),
        ("int16", -32768, "-32768"),
        ("uint16", 65535, "65535"),
        ("uint16", 0, "0"),
    ],
)
def test_no_data_keeps_its_bits_and_pulls_nothing(run, dtype, value, text):
    clean, noisy = (x + 1 for x in pair(1, 64, top=1000, dtype=dtype))
    hole, near = holes()
    noisy[hole] = value
    tifffile.imwrite("a.tif", noisy, extratags=[(42113, "s", 0, text, True)])
    assert run("denoise", "a.tif", "-o", "b.tif", "--report", "report.jsonl").code == 0
    result = tifffile.imread("b.tif")
    assert result[hole].tobytes() == noisy[hole].tobytes()
    assert not (result[~hole] == value).any()
    for part in (~hole, near):
        assert gain(result[part], clean[part], noisy[part]) > 3
    assert report()[0]["sigma"] == pytest.approx(60, rel=0.3)


def test_a_page_that_is_all_missing_is_copied(run):
    clean, noisy = pair(1, dtype="float32")
    fits.writeto("a.fits", np.stack([noisy, noisy * np.nan]))
    assert run("denoise", "a.fits", "-o", "b.fits").code == 0
    first, second = fits.getdata("b.fits", memmap=False)
    assert gain(first, clean, noisy) > 3
    assert np.isnan(second).all()
    assert run("estimate", "a.fits").out.count("sigma") == 2


def test_a_mosaic_of_odd_size_keeps_its_colours_apart(run):
    levels = np.tile([[400, 2000], [2000, 1000]], (32, 32))[:63, :61]
    clean = levels + np.linspace(0, 500, 61)
    noisy = np.random.default_rng(0).normal(clean, 40).astype("uint16")
    fits.writeto("a.fits", noisy, fits.Header({"BAYERPAT": "RGGB"}))
    assert run("denoise", "a.fits", "-o", "b.fits").code == 0
    assert gain(fits.getdata("b.fits", memmap=False), clean, noisy) > 10


def test_a_raw_file_is_developed_beside_its_twin(run):
    save("in/a.tif")
    mosaic = np.random.default_rng(0).normal(1000, 60, (64, 64)).astype("uint16")
    write_dng("in/a.dng", mosaic)
    assert run("denoise", "in", "-o", "out").code == 0
    assert run("denoise", "in/a.dng", "-o", "noisy.tif", "--strength", 0).code == 0
    assert set(tree("out")) == {"a.tif", "a.dng.tif"}
    result, noisy = map(tifffile.imread, ("out/a.dng.tif", "noisy.tif"))
    assert (result.shape, result.dtype) == ((64, 64, 3), "uint16")
    assert result[8:-8, 8:-8].std() < noisy[8:-8, 8:-8].std() / 3


def test_a_mosaic_of_six_by_six(run):
    pattern = ["RGB".index(colour) for colour in "GGRGGBGGBGGRBRGRBGGGBGGRGGRGGBRBGBRG"]
    for side in (516, 66):  # LibRaw develops none below 512
        mosaic = np.random.default_rng(0).normal(1000, 60, (side, side)).astype("uint16")
        write_dng(f"{side}.dng", mosaic, pattern)
    flags = ["--preset", "fast", "--sigma", 60]
    assert "LibRaw cannot develop it" in run("denoise", "66.dng", "-o", "a.tif", *flags).err
    assert run("denoise", "516.dng", "-o", "a.tif", *flags).code == 0
    assert run("denoise", "516.dng", "-o", "noisy.tif", *flags, "--strength", 0).code == 0
    result, noisy = (tifffile.imread(name)[16:-16, 16:-16] for name in ("a.tif", "noisy.tif"))
    assert result.std() < noisy.std() / 3


def test_a_report_replaces_an_old_report_but_no_sidecar(run):
    nibabel.Nifti1Image(pair(1)[1], np.eye(4)).to_filename("a.nii")
    command = ["denoise", "a.nii", "-o", "out", "--report", "a.json"]
    assert [run(*command).code, run(*command).code] == [0, 0]
    Path("a.json").write_text(echo := '{"EchoTime": 0.03}')
    assert run(*command).code == 2
    assert Path("a.json").read_text() == echo


def test_a_folder_of_every_kind_comes_back_in_kind_and_resumes(run):
    os.mkdir("in")
    clean, noisy = pair(1)
    stack = np.stack([noisy, noisy]).astype("uint16")
    fits.writeto("in/a.fits.gz", stack)
    nibabel.Nifti1Image(stack.T, np.eye(4)).to_filename("in/b.nii.gz")
    mrcfile.write("in/c.mrc", stack)
    write_dicom("in/IM0001", stack)
    write_zarr("in/d.ome.zarr", stack)
    write_video("in/e.mkv", [noisy] * 2, "ffv1", "gray")
    Image.fromarray(noisy).save("in/f.gif")
    assert run("denoise", "in", "-o", "out", "-q") == (0, "", "")
    assert sorted(os.listdir("out")) == sorted(os.listdir("in"))
    for path in Path("in").iterdir():
        before, after = read_image(path), read_image(Path("out", path.name))
        assert (after.format, after.pixels.shape) == (before.format, before.pixels.shape)
        assert gain(after.pages[-1][0].numpy(), clean, noisy) > 3, path
    assert run("denoise", "in", "-o", "out").out.startswith("0 denoised, 7 skipped")


def test_other_settings_make_another_dicom_series(run):
    write_dicom("a.dcm", pair(1, dtype="uint16")[1], SeriesInstanceUID="2.25.1")
    for name, sigma in (("b", 10), ("c", 10), ("d", 20)):
        assert run("denoise", "a.dcm", "-o", f"{name}.dcm", "--sigma", sigma).code == 0
    a, b, c, d = (pydicom.dcmread(f"{name}.dcm").SeriesInstanceUID for name in "abcd")
    assert a != b == c != d


def test_unread_images_are_named_and_sidecars_are_not_counted(run):
    save("in/a.tif")
    for name in ("a.tfw", "b.heic", "c.NEF", "notes.txt"):
        Path("in", name).write_text("30\n")
    code, out, err = run("denoise", "in", "-o", "out")
    assert (code, out) == (1, "1 denoised, 0 skipped, 2 failed. Other files, left alone: 1.\n")
    assert "error: in/b.heic: Its format, .heic, is not supported." in err
    assert "error: in/c.NEF: " in err
    assert set(tree("out")) == {"a.tif", "a.tfw"}


def test_a_loss_is_named_for_each_file(run):
    for name in "ab":
        save(f"in/{name}.jpg", comment="Harbour")
    code, _, err = run("denoise", "in", "-o", "out", "--format", "bmp", "-q")
    lines = [f"warning: in/{name}.jpg: BMP has no room for the comment." for name in "ab"]
    assert (code, err.splitlines()) == (0, lines)
