"""Complex values in files come back complex, and magnitudes may lose their noise floor."""

import os

import mrcfile
import nibabel
import numpy as np
import pytest
import tifffile
import zarr

from tests.cli.pictures import gain
from tests.stacks.scenes import noisy, volume
from torch_hosvd import denoise

FAST = ("--preset", "fast", "--sigma", 20)
CLEAN = volume(6, 24, 28) * np.exp(0.1j * np.arange(28))
Y = (noisy(CLEAN.real, 20) + 1j * noisy(CLEAN.imag, 20, 1)).astype(np.complex64)


def write_zarr(name, y):
    group = zarr.open_group(name, mode="w", zarr_format=2)
    for level, values in enumerate((y, y[:, ::2, ::2])):
        group.create_array(str(level), data=values)
    datasets = [{"path": "0"}, {"path": "1"}]
    group.attrs["multiscales"] = [{"axes": list("zyx"), "datasets": datasets}]


FORMATS = {
    "nii.gz": (
        lambda name, y: nibabel.save(nibabel.Nifti1Image(y.T, np.eye(4)), name),
        lambda name: np.asarray(nibabel.load(name).dataobj).T,
    ),
    "npy": (np.save, np.load),
    "mrc": (mrcfile.write, mrcfile.read),
    "tif": (tifffile.imwrite, tifffile.imread),
    "zarr": (write_zarr, lambda name: zarr.open(name)["0"][:]),
}


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("dtype", ["complex64", "complex128"])
def test_complex_values_come_back_complex(run, suffix, dtype):
    write, read = FORMATS[suffix]
    write(f"a.{suffix}", y := Y.astype("complex64" if suffix == "mrc" else dtype))
    assert run("denoise", f"a.{suffix}", "-o", "out", "--axes", "ZYX", "-q", *FAST) == (0, "", "")
    result = read(f"out/a.{suffix}")
    assert result.dtype == y.dtype
    np.testing.assert_allclose(result, denoise(y, 20, preset="fast", axes="ZYX"), atol=0.1)
    assert np.abs(result - CLEAN).mean() < 0.5 * np.abs(Y - CLEAN).mean()
    if suffix == "zarr":
        means = result.reshape(6, 12, 2, 14, 2).mean((2, 4))
        np.testing.assert_allclose(zarr.open("out/a.zarr")["1"][:], means, atol=1e-3)
    if suffix == "mrc":
        assert mrcfile.validate("out/a.mrc")


@pytest.mark.parametrize("suffix", ["nii.gz", "mrc", "tif"])
def test_they_are_converted_between_formats_and_to_single_precision(run, suffix):
    np.save("a.npy", Y[0].astype(">c16"))
    assert (
        run("denoise", "a.npy", "-o", f"b.{suffix}", "--sigma", 0, "--dtype", "float32").code == 0
    )
    result = FORMATS[suffix][1](f"b.{suffix}")
    assert result.dtype == np.complex64
    np.testing.assert_array_equal(result, Y[0])


def test_a_tiff_of_complex_integers_is_written_with_floats(run):
    parts = np.dstack([Y[0].real, Y[0].imag]).astype("<i2")
    tifffile.imwrite("a.tif", parts.view("<i4")[..., 0], metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+") as file:
        file.pages[0].tags["SampleFormat"].overwrite(5)
    assert run("denoise", "a.tif", "-o", "b.tif", "--sigma", 0).code == 0
    np.testing.assert_array_equal(tifffile.imread("b.tif"), parts @ [1, 1j])


@pytest.mark.parametrize("suffix", ["png", "fits", "exr", "jxl"])
def test_a_format_without_complex_values_is_refused(run, suffix):
    np.save("a.npy", Y[0])
    code, _, err = run("denoise", "a.npy", "-o", f"b.{suffix}")
    assert (code, "cannot hold complex (complex64) values. Write TIFF." in err) == (1, True)
    assert os.listdir() == ["a.npy"]


def test_the_other_commands_measure_or_explain(run):
    np.save("a.npy", np.random.default_rng(0).normal(0, 20, (64, 64, 2)) @ [1, 1j])
    out = run("estimate", "a.npy", "--save", "noise.json", "--plot", "noise.png").out
    assert float(out.split("sigma ")[1].split(";")[0]) == pytest.approx(20, rel=0.1)
    assert (
        run("denoise", "a.npy", "-o", "b.npy", *FAST[:2], "--noise-model", "noise.json").code == 0
    )
    assert np.abs(np.load("b.npy")).mean() < 5
    for line in ("demo a.npy", "evaluate a.npy --sigma 5", "denoise a.npy -o c.npy --rician"):
        code, _, err = run(*line.split())
        assert (code, "is complex" in err) == (1, True)


def test_rician_removes_the_floor_of_a_magnitude_volume(run):
    clean = (np.abs(CLEAN) + 100) * (np.arange(28) < 12)
    magnitude = np.abs(clean + (Y - CLEAN)).astype(np.float32)
    write, read = FORMATS["nii.gz"]
    write("a.nii", magnitude)
    assert run("denoise", "a.nii", "-o", "plain.nii", *FAST).code == 0
    assert run("denoise", "a.nii", "-o", "b.nii", "--rician", *FAST).code == 0
    assert read("b.nii")[..., 16:].mean() < 0.5 * read("plain.nii")[..., 16:].mean()
    assert gain(read("b.nii"), clean, read("plain.nii")) > 2
