"""FITS, NIfTI, DICOM, OpenEXR, MRC and OME-Zarr, read back by their own libraries."""

import io

import imagecodecs
import mrcfile
import nibabel
import numpy as np
import OpenEXR
import pydicom
import pytest
import torch
import zarr
from astropy.io import fits
from pydicom import uid

from tests.io.files import COLOUR, STACK, changed, random, smooth, write_dicom, write_zarr
from torch_hosvd.io import read_image, write_image


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16", "uint32", "float32"])
@pytest.mark.parametrize("suffix", ["fits", "fits.gz"])
def test_fits_keeps_its_type_and_its_header(tmp_path, dtype, suffix):
    pixels, header = random(9, 11, dtype=dtype), fits.Header({"OBJECT": "M 31", "BAYERPAT": "GRBG"})
    fits.writeto(source := tmp_path / f"in.{suffix}", pixels, header, checksum=True)
    assert read_image(source).cfa == "GRBG"
    np.testing.assert_array_equal(read_image(source).pixels[0], pixels, strict=True)
    with fits.open(changed(source, f"out.{suffix}")) as (hdu,):
        assert (hdu.verify_checksum(), hdu.header["OBJECT"]) == (1, "M 31")
        assert "torch-hosvd" in str(hdu.header["HISTORY"])
        assert hdu.data.dtype.name == dtype
        np.testing.assert_array_equal(hdu.data, pixels[::-1])


def test_fits_extensions(tmp_path):
    scaled = fits.ImageHDU(random(4, 9, 11, dtype="int16"), name="SCI")
    scaled.header.update(BSCALE=0.5, BZERO=7, BLANK=-5)
    hdus = [fits.PrimaryHDU(), scaled, fits.ImageHDU(STACK[0], name="DQ")]
    hdus += [fits.CompImageHDU(x) for x in (STACK[1], random(20, 30, dtype="float32"))]
    hdus.append(fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1, 2])]))
    fits.HDUList(hdus).writeto(source := tmp_path / "in.fits")
    assert (len(read_image(source).pages), read_image(source).nodata) == (6, -5)
    with fits.open(source) as old, fits.open(changed(source)) as new:
        for n in (1, 3, 4):
            np.testing.assert_array_equal(new[n].data, old[n].data[..., ::-1, :])
        for n in (2, 5):
            np.testing.assert_array_equal(new[n].data, old[n].data)


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
@pytest.mark.parametrize("order", "<>")
def test_nifti_keeps_its_header_and_its_scale(tmp_path, kind, order):
    affine = np.array([[0, -0.5, 0, 20], [0.5, 0, 0, -16], [0, 0, 3, 7], [0, 0, 0, 1]])
    voxels = random(9, 11, 3, 2, dtype="int16")
    image = kind(voxels, affine, kind.header_class(endianness=order), dtype="int16")
    image.header.set_slope_inter(0.25, 10)
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"a phantom"))
    image.to_filename(source := tmp_path / "in.nii.gz")
    (tmp_path / "in.bval").write_text("0 1000")
    assert read_image(source).axes == (("T", 2), ("Z", 3))
    old, new = nibabel.load(source), nibabel.load(changed(source, "out.nii.gz"))
    assert (type(new), new.header, new.header.extensions) == (
        kind,
        old.header,
        old.header.extensions,
    )
    np.testing.assert_array_equal(new.get_fdata(), old.get_fdata()[:, ::-1])
    assert (tmp_path / "out.bval").read_text() == "0 1000"


def test_nifti_of_colours(tmp_path):
    voxels = random(9, 11, 2, 3).view([(name, "u1") for name in "RGB"])[..., 0]
    nibabel.Nifti1Image(voxels, np.eye(4)).to_filename(source := tmp_path / "in.nii")
    np.testing.assert_array_equal(nibabel.load(changed(source)).dataobj, voxels[:, ::-1])


def test_a_dicom_series_becomes_one_new_derived_series(tmp_path):
    kept = {"StudyInstanceUID": "2.25.1", "RescaleIntercept": -1024, "PixelPaddingValue": 0}
    sources, results = [], []
    for n, pixels in enumerate(STACK >> 4):
        more = {"SeriesInstanceUID": "2.25.2", "ImageType": ["ORIGINAL", "PRIMARY", "AXIAL"]}
        sources.append(write_dicom(path := tmp_path / f"IM{n}", pixels, **kept, **more))
        assert read_image(path).nodata == 0
        results.append(result := pydicom.dcmread(changed(path, f"out{n}")))
        np.testing.assert_array_equal(result.pixel_array, pixels[::-1], strict=True)
        assert {key: result.get(key) for key in kept} == kept
        assert (result.ImageType, result.BitsStored) == (["DERIVED", "PRIMARY", "AXIAL"], 12)
        assert result.SourceImageSequence[0].ReferencedSOPInstanceUID == sources[n].SOPInstanceUID
    assert len({dataset.SOPInstanceUID for dataset in sources + results}) == 6
    assert len({dataset.SeriesInstanceUID for dataset in results} - {"2.25.2"}) == 1


@pytest.mark.parametrize(
    ("syntax", "encode"),
    [
        (
            uid.JPEGLosslessSV1,
            lambda x: imagecodecs.jpeg8_encode(x, lossless=True, bitspersample=12),
        ),
        (uid.JPEGLSLossless, imagecodecs.jpegls_encode),
        (uid.JPEG2000Lossless, lambda x: imagecodecs.jpeg2k_encode(x, codecformat="j2k")),
    ],
)
def test_compressed_dicom_frames(tmp_path, syntax, encode):
    dataset = write_dicom(source := tmp_path / "in.dcm", STACK >> 4, FrameTime=40)
    dataset.PixelData = pydicom.encaps.encapsulate([bytes(encode(x)) for x in STACK >> 4])
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(source, enforce_file_format=True)
    assert read_image(source).axes == (("T", 3),)
    np.testing.assert_array_equal(pydicom.dcmread(changed(source)).pixel_array, STACK[:, ::-1] >> 4)


def test_dicom_colour_becomes_rgb(tmp_path):
    write_dicom(source := tmp_path / "in.dcm", COLOUR, "YBR_FULL", 8)
    expected = pydicom.dcmread(source).pixel_array[::-1]
    np.testing.assert_array_equal(pydicom.dcmread(changed(source)).pixel_array, expected)


@pytest.mark.parametrize("compression", ["PIZ", "DWAA", "B44", "LJ2K", "HTJ2K32"])
def test_openexr_changes_only_the_colours_of_its_layers(tmp_path, compression):
    if not hasattr(OpenEXR, f"{compression}_COMPRESSION"):
        pytest.skip(f"this OpenEXR lacks {compression}")
    colours = [f"{layer}{c}" for layer in ("", "diffuse.") for c in "RGB"]
    others = ["A", "Z", "normal.X", "normal.Y", "Crypto00.R"]
    planes = {
        name: smooth(channels=1, top=n + 9, dtype="float16").T.copy()
        for n, name in enumerate(colours + others)
    }
    header = {"compression": getattr(OpenEXR, f"{compression}_COMPRESSION"), "owner": "Ann"}
    parts = [
        OpenEXR.Part(dict(header), planes, "beauty"),
        OpenEXR.Part(dict(header), {"Y": random(48, 40, dtype="float32")}, "grey"),
    ]
    OpenEXR.File(parts).write(str(source := tmp_path / "in.exr"))
    old, new = (OpenEXR.File(str(p), separate_channels=True) for p in (source, changed(source)))
    assert new.header()["owner"] == "Ann"
    for before, after in zip(old.parts, new.parts, strict=True):
        for name, channel in before.channels.items():
            expected = channel.pixels if name in others else channel.pixels[::-1]
            np.testing.assert_array_equal(after.channels[name].pixels, expected, strict=True)


@pytest.mark.parametrize("dtype", ["int8", ">i2", "uint16", "float32"])
@pytest.mark.parametrize("suffix", ["mrc", "map.gz"])
def test_mrc_keeps_its_headers(tmp_path, dtype, suffix):
    values = random(3, 9, 11, dtype=np.dtype(dtype).name).astype(dtype)
    packing = "gzip" if "gz" in suffix else None
    with mrcfile.new(source := tmp_path / f"in.{suffix}", values, packing) as mrc:
        mrc.voxel_size, mrc.header.origin.x, mrc.header.exttyp = (1.25, 1.25, 4), 7, b"SERI"
        mrc.set_extended_header(np.frombuffer(b"tilt", "V1"))
    assert read_image(source).axes == (("Z", 3),)
    with mrcfile.open(source) as old, mrcfile.open(changed(source, f"out.{suffix}")) as new:
        np.testing.assert_array_equal(new.data, values[:, ::-1], strict=True)
        assert new.validate(io.StringIO())
        assert (new.voxel_size, new.header.origin) == (old.voxel_size, old.header.origin)
        assert new.extended_header.tobytes() == b"tilt"


def test_imods_unsigned_bytes_stay_bytes(tmp_path):
    values = random(3, 9, 11)
    mrcfile.write(source := tmp_path / "in.mrc", values.view("int8"))
    data = source.read_bytes()
    source.write_bytes(data[:152] + b"IMOD" + data[156:])
    np.testing.assert_array_equal(read_image(source).pixels[:, 0], values, strict=True)
    with mrcfile.open(changed(source)) as new:
        np.testing.assert_array_equal(new.data.view("uint8"), values[:, ::-1])
        assert (new.header.dmin, new.header.dmax) == (values.min(), values.max())


@pytest.mark.parametrize("shape", [(1, 1), (1, 3), (5, 1), (2, 3)])
def test_pages_and_channels_of_other_formats_become_leading_axes(tmp_path, shape):
    pixels = random(*shape, 9, 11)
    for name in ("a.mrc", "a.nii", "a.fits"):
        write_image(tmp_path / name, torch.from_numpy(pixels))
    assert mrcfile.validate(tmp_path / "a.mrc", io.StringIO())
    np.testing.assert_array_equal(mrcfile.read(tmp_path / "a.mrc"), pixels.squeeze())
    np.testing.assert_array_equal(nibabel.load(tmp_path / "a.nii").get_fdata().T, pixels.squeeze())
    np.testing.assert_array_equal(fits.getdata(tmp_path / "a.fits"), pixels.squeeze())


@pytest.mark.parametrize("version", [2, 3])
def test_ome_zarr_gets_new_levels_and_keeps_its_labels(tmp_path, version):
    write_zarr(source := tmp_path / "in.zarr", STACK, version)
    write_zarr(tmp_path / "out.zarr", STACK[:1])
    assert read_image(source).axes == (("Z", 3),)
    new = zarr.open_group(changed(source), mode="r")
    assert dict(new.attrs) == dict(zarr.open_group(source, mode="r").attrs)
    np.testing.assert_array_equal(new["0"], STACK[:, ::-1], strict=True)
    np.testing.assert_allclose(
        new["1"], STACK[:, ::-1].reshape(3, 20, 2, 24, 2).mean((2, 4)), atol=0.5
    )
    np.testing.assert_array_equal(new["labels/cells/0"], STACK % 2)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.zarr", "out.zarr"]


@pytest.mark.parametrize("suffix", ["fits", "nii.gz", "mrc", "exr"])
def test_a_tensor_is_written_and_may_change_its_dtype_but_not_its_size(tmp_path, suffix):
    pixels = torch.from_numpy(random(1, 9, 11, dtype="uint16", top=2000))
    pixels = pixels.half() if suffix == "exr" else pixels
    write_image(path := tmp_path / f"a.{suffix}", pixels)
    image = read_image(path)
    assert torch.equal(image.pixels, pixels)
    image.pixels = pixels.float() + 0.25
    write_image(path, image)
    assert torch.equal(read_image(path).pixels, pixels.float() + 0.25)
    image.pixels = image.pixels[:, :5]
    with pytest.raises(ValueError, match="Keep the size"):
        write_image(path, image)
