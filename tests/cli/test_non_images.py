"""Labels, masks, doses, vector fields and error planes are copied, and images still denoised."""

import os
from pathlib import Path

import nibabel
import numpy as np
import OpenEXR
import pydicom
import pytest
import tifffile
import zarr
from astropy.io import fits
from PIL import Image

from tests.cli.pictures import gain, pair, report, tree
from tests.io.files import cells, write_dicom, write_zarr
from torch_hosvd.io import read_image
from torch_hosvd.io.files import load

FAST = ("--preset", "fast", "--sigma", 15)
CLEAN, NOISY = pair(1, dtype="float32")
LABELS = cells(40, 30, depth=3).astype("uint8")
DRAWING = 255 * (LABELS[0] % 2)


def write_nifti(path, voxels, intent="none"):
    image = nibabel.Nifti1Image(voxels.T, np.eye(4))
    image.header.set_intent(intent)
    image.to_filename(path)


def write_structure_set(path):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = pydicom.uid.RTStructureSetStorage, "2.25.1"
    dataset.save_as(path, implicit_vr=True, enforce_file_format=True)


def write_zarr_labels(path):
    write_zarr(path, NOISY[None].astype("uint16"))
    zarr.open_group(path).attrs["image-label"] = {}


def directions():
    vectors = np.random.default_rng(0).normal(size=(3, 2, 9, 9))
    return vectors / np.linalg.norm(vectors, axis=0)


FILES = {
    "a.nii.gz": lambda path: write_nifti(path, LABELS),
    "b.nii": lambda path: write_nifti(path, np.where(LABELS % 3, 1, np.nan)),
    "c.nii": lambda path: write_nifti(path, NOISY, "vector"),
    "d.nii": lambda path: write_nifti(path, NOISY, "symmetric matrix"),
    "e.nii": lambda path: write_nifti(path, directions()),
    "sub-01_probseg.nii": lambda path: write_nifti(path, NOISY),
    "f.dcm": lambda path: write_dicom(path, NOISY.astype("uint16"), Modality="RTDOSE"),
    "g.dcm": lambda path: write_dicom(path, NOISY.astype("uint16"), Modality="SEG"),
    "h.dcm": write_structure_set,
    "i.fits": lambda path: fits.writeto(path, NOISY, fits.Header({"PRODTYPE": "wtmap"})),
    "m31.weight.fits": lambda path: fits.writeto(path, NOISY),
    "j.exr": lambda path: OpenEXR.File({}, {"Z": NOISY}).write(str(path)),
    "k.tif": lambda path: tifffile.imwrite(path, 255 * (LABELS % 2), photometric="minisblack"),
    "l.png": lambda path: Image.fromarray(LABELS[0]).save(path),
    "cat_mask.png": lambda path: Image.fromarray(DRAWING).convert("RGB").save(path),
    "n.npy": lambda path: np.save(path, DRAWING > 0),
    "o.zarr": write_zarr_labels,
}


def test_data_beside_the_images_are_copied_and_named(run):
    os.mkdir("in")
    for name, write in FILES.items():
        write(Path("in", name))
    Path("in/a.json").write_text("{}")
    flags = (*FAST, "--dtype", "float32", "--report", "report.jsonl")
    tifffile.imwrite("in/photo.tif", NOISY)
    code, out, err = run("denoise", "in", "-o", "out", *flags)
    assert (code, out) == (
        0,
        "1 denoised, 0 skipped, 0 failed. Copied unchanged, as no images: 17.\n",
    )
    before, after = tree("in"), tree("out")
    assert [name for name in before if before[name] != after[name]] == ["photo.tif"]
    assert {Path(line["file"]).name for line in report() if line["outcome"] == "copied"} == {*FILES}
    assert all(f"{name}: It holds" in err for name in FILES)
    assert run("denoise", "in", "-o", "out").out.startswith("0 denoised, 18 skipped")


@pytest.mark.filterwarnings("ignore:.*no picture")
@pytest.mark.parametrize("name", ["a.nii.gz", "c.nii", "f.dcm", "i.fits", "j.exr"])
def test_a_flag_has_them_denoised(run, name):
    FILES[name](Path(name))
    assert run("denoise", name, "-o", "out/", *FAST, "--denoise-all", "-q") == (0, "", "")
    old, new = (load(Path(folder, name), 1, all_data=True).pixels for folder in (".", "out"))
    assert (old.numpy() != new.numpy()).mean() > 0.3


def test_reading_them_from_python_warns(tmp_path):
    FILES["f.dcm"](path := tmp_path / "a.dcm")
    with pytest.warns(UserWarning, match="dose"):
        assert read_image(path).pixels.shape == (1, 40, 40)


def test_labels_are_converted_exactly_or_not_at_all(run):
    write_nifti("a.nii", LABELS)
    for name in ("b.nii.gz", "b.tif"):
        assert run("denoise", "a.nii", "-o", name, *FAST).code == 0
        np.testing.assert_array_equal(read_image(name).pixels[:, 0], LABELS)
    assert Path("b.nii.gz").read_bytes()[:2] == b"\x1f\x8b"
    Image.fromarray(LABELS[0]).save("a.png")
    code, _, err = run("denoise", "a.png", "-o", "b.jpg")
    assert (code, "cannot be converted" in err, os.path.exists("b.jpg")) == (1, True, False)


def test_error_planes_are_copied_and_named(run):
    names = ["INVVAR", "STDDEV", "UNC", "EXPOSURE", "COVERAGE", "CONTEXT", "BADPIX", "SCI_ERR"]
    images = ["SCI", "CONTINUUM", "CCD1"]
    planes = [fits.ImageHDU(NOISY, name=name) for name in names + images]
    fits.HDUList([fits.PrimaryHDU(), *planes]).writeto("a.fits")
    assert ", ".join(names) in run("denoise", "a.fits", "-o", "b.fits", *FAST).err
    with fits.open("b.fits", memmap=False) as hdus:
        assert [hdu.name for hdu in hdus[1:] if (hdu.data != NOISY).any()] == images


@pytest.mark.parametrize("options", [{"metadata": None}, {"imagej": True}])
def test_a_mask_among_the_pages_or_channels_stays(run, options):
    pages = np.stack([[NOISY, 99 * (labels % 2)] for labels in LABELS[:2]])
    tifffile.imwrite("a.tif", pages, photometric="minisblack", **options)
    assert "page 2, 4." in run("denoise", "a.tif", "-o", "b.tif", *FAST).err
    result = tifffile.imread("b.tif").reshape(pages.shape)
    np.testing.assert_array_equal(result[:, 1], pages[:, 1])
    assert gain(result[0, 0], CLEAN, NOISY) > 3


def test_drawings_and_photon_counts_are_denoised(run):
    rng = np.random.default_rng(0)
    os.mkdir("masks")
    Image.fromarray(DRAWING).save("drawing.png")
    Image.fromarray(rng.normal(DRAWING / 2 + 60, 9).astype("uint8")).save("masks/noisy.png")
    write_nifti("masks/photons.nii", rng.poisson(CLEAN / 200).astype("int16"))
    code, out, err = run("denoise", "drawing.png", "masks", "-o", "out", *FAST)
    assert (code, out) == (0, "3 denoised, 0 skipped, 0 failed.\n")
    (warning,) = (line for line in err.splitlines() if "labels" in line)
    assert warning.startswith("warning: drawing.png: It was denoised")
