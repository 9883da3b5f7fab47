"""Every format obeys the size limit, notices a cut, and names the extra that it needs."""

import gzip
import shutil
import sys
import tracemalloc

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
import torch
import zarr
from astropy.io import fits
from PIL import Image

from tests.io.files import COLOUR, STACK, write_dicom, write_dng, write_video, write_zarr
from torch_hosvd.io import read_image, spool, stacks, write_image
from torch_hosvd.io.files import check_writable


def by_us(pixels):
    return lambda path: write_image(path, torch.from_numpy(pixels))


#: Each file's pages of 40×48, and how to make it.
FILES = {
    "a.gif": (1, by_us(COLOUR[..., 0])),
    "a.avif": (1, by_us(COLOUR[..., 0])),
    "a.jxl": (1, by_us(COLOUR[..., 0])),
    "a.jpg": (
        1,
        lambda p: p.write_bytes(imagecodecs.jpeg8_encode(STACK[0] >> 4, bitspersample=12)),
    ),
    "a.exr": (1, by_us(STACK[0].astype("f4"))),
    "a.dng": (1, lambda path: write_dng(path, STACK[0] >> 4)),
    "a.fits": (
        3,
        lambda p: fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, STACK)]).writeto(p),
    ),
    "a.fits.gz": (6, by_us(np.tile(STACK, (2, 1, 1))[:, None])),
    "a.nii.gz": (3, by_us(STACK[:, None])),
    "a.mrc": (3, by_us(STACK[:, None])),
    "a.dcm": (3, lambda path: write_dicom(path, STACK >> 4)),
    "a.mp4": (3, lambda path: write_video(path, (STACK >> 8).astype("u1"))),
    "a.mkv": (30, lambda path: write_video(path, [*STACK] * 10, "ffv1", "gray16le")),
    "a.avi": (30, lambda path: write_video(path, [*STACK] * 10, "ffv1", "gray16le")),
    "a.zarr": (3, lambda path: write_zarr(path, STACK)),
}


@pytest.mark.parametrize("name", FILES)
def test_the_limit_counts_all_pages(tmp_path, name):
    pages, make = FILES[name]
    make(path := tmp_path / name)
    assert len(read_image(path, max_megapixels=pages * 0.002).pages) == pages
    with pytest.raises(ValueError, match="max-megapixels"):
        read_image(path, max_megapixels=pages * 0.0019)


@pytest.mark.parametrize("name", [name for name in FILES if name != "a.zarr"])
@pytest.mark.parametrize("kept", [0.1, 0.52, 0.8])
def test_a_cut_file_is_not_taken_for_a_whole_one(tmp_path, name, kept):
    FILES[name][1](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"{name}: It"):
        read_image(path)


LONG = np.tile(STACK, (20, 1, 1))
#: Sixty pages of 40×48 in each format that is streamed.
STREAMED = {
    **dict.fromkeys(["a.tif", "a.npy", "a.nii", "a.nii.gz", "a.mrc", "a.mrc.gz"], by_us(LONG[:, None])),
    "imagej.tif": lambda path: tifffile.imwrite(path, LONG, imagej=True, truncate=True),
    "a.zarr": lambda path: zarr_of(path, LONG.shape).__setitem__(..., LONG),
}  # fmt: skip


def zarr_of(path, shape):
    multiscales = [{"axes": list("zyx"), "datasets": [{"path": "0"}]}]
    group = zarr.open_group(path, mode="w", attributes={"multiscales": multiscales})
    return group.create_array("0", shape=shape, dtype="u2", chunks=(10, 40, 48))


@pytest.mark.parametrize("name", STREAMED)
def test_a_spooled_stack_is_limited_by_its_window_and_by_the_disk(tmp_path, monkeypatch, name):
    STREAMED[name](path := tmp_path / name)
    monkeypatch.setattr(spool, "IN_MEMORY", 10_000)
    window = stacks.WINDOW_PAGES * 0.002
    with pytest.raises(ValueError, match="max-megapixels"):
        read_image(path, max_megapixels=window)
    with spool.beside(path):
        image = read_image(path, max_megapixels=window)
        write_image(target := tmp_path / f"out-{name}", image)
        assert torch.equal(read_image(target).pixels, image.pixels)
        assert len(image.pages) == 60
        with pytest.raises(ValueError, match="max-megapixels"):
            read_image(path, max_megapixels=0.9 * window)
        with pytest.raises(ValueError, match="max-megapixels"):
            check_writable(target, image, "fits", max_megapixels=window)
        usage = shutil.disk_usage(tmp_path)._replace(free=LONG.nbytes - 1)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
        with pytest.raises(ValueError, match="Free some space"):
            read_image(path)
        with pytest.raises(ValueError, match="Free some space"):
            check_writable(target, image, source_size=LONG.nbytes)


def false_npy(path, shape):
    with path.open("wb") as file:
        claim = {"descr": "u1", "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(file, claim)


def false_nifti(path, shape):
    header = nibabel.Nifti1Header()
    header.set_data_shape(shape[::-1])
    path.write_bytes(gzip.compress(header.binaryblock + bytes(5000)))


def false_mrc(path, shape):
    by_us(STACK[:, None])(path)
    path.write_bytes(np.array(shape[::-1], "<i4").tobytes() + path.read_bytes()[12:])


def false_tiff(path, shape):
    tifffile.imwrite(path, LONG, metadata=None)
    with tifffile.TiffFile(path, mode="r+") as tif:
        for page in tif.pages:
            for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
                page.aspage().tags[name].overwrite(4000)


FALSE = {"a.npy": false_npy, "a.nii.gz": false_nifti, "a.mrc": false_mrc, "a.tif": false_tiff,
         "a.zarr": zarr_of}  # fmt: skip


@pytest.mark.parametrize("name", FALSE)
def test_a_false_header_is_refused_even_if_each_page_is_small(tmp_path, name):
    FALSE[name](path := tmp_path / name, (4000, 512, 512))
    with spool.beside(path), pytest.raises(ValueError, match="megapixels, over the limit of 500"):
        read_image(path)


def deflated_dicom(path, zeros):
    dataset = write_dicom(path, zeros)
    dataset.file_meta.TransferSyntaxUID = pydicom.uid.DeflatedExplicitVRLittleEndian
    dataset.save_as(path, enforce_file_format=True)


BOMBS = {
    "a.dcm": deflated_dicom,
    "a.nii.gz": lambda path, zeros: nibabel.Nifti1Image(zeros, None).to_filename(path),
    "a.fits.gz": lambda path, zeros: fits.writeto(path, zeros),
    "a.fits": lambda path, zeros: fits.CompImageHDU(zeros).writeto(path),
    "a.mrc.gz": lambda path, zeros: write_image(path, torch.from_numpy(zeros)),
    "a.jxl": lambda path, zeros: path.write_bytes(imagecodecs.jpegxl_encode(zeros, effort=1)),
    "a.tif": lambda p, zeros: tifffile.imwrite(p, COLOUR[..., 0], tile=(4096, 4096), compression=8),
}


@pytest.mark.parametrize("name", BOMBS)
def test_a_small_file_of_many_pixels_is_refused_before_it_is_unpacked(tmp_path, name):
    BOMBS[name](
        path := tmp_path / name, np.zeros((3000, 3000), "int16" if "jxl" not in name else "u2")
    )
    with pytest.raises(ValueError, match="max-megapixels"):
        read_image(path, max_megapixels=0.1)  # the first call imports
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="max-megapixels"):
            read_image(path, max_megapixels=0.1)
        assert tracemalloc.get_traced_memory()[1] < 12e6  # the pixels take 18 MB
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "library", "extra"),
    [
        ("a.fits", "astropy", "fits"), ("a.nii.gz", "nibabel", "nifti"), ("a.dcm", "pydicom", "dicom"),
        ("a.exr", "OpenEXR", "exr"), ("a.mrc", "mrcfile", "mrc"), ("a.zarr", "zarr", "zarr"),
        ("a.mp4", "av", "video"), ("a.dng", "rawpy", "raw"),
    ],
)  # fmt: skip
def test_a_missing_extra_is_named(tmp_path, monkeypatch, name, library, extra):
    FILES[name][1](path := tmp_path / name)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(ValueError, match=rf'pip install "torch-hosvd\[{extra}\]"'):
        read_image(path)


def retagged(path, code, value):
    tifffile.imwrite(path, STACK[0].view("int16"))
    with tifffile.TiffFile(path, mode="r+") as tif:
        tif.pages.first.tags[code].overwrite(value)


def other_jpeg(path):
    Image.fromarray(COLOUR).save(path, "JPEG")
    path.write_bytes(path.read_bytes().replace(b"\xff\xc0", b"\xff\xf7", 1))


@pytest.mark.parametrize(
    ("make", "what"),
    [
        (lambda path: retagged(path, 259, 32809), "THUNDERSCAN"),
        (lambda path: retagged(path, 259, 12345), "12345"),
        (lambda path: retagged(path, 258, 12), "12-bit INT"),
        (lambda path: retagged(path, 262, 8), "CIELAB"),
        (other_jpeg, "JPEG-LS"),
        (lambda path: path.write_bytes(b"\0\0\0\x18ftypheic\0\0\0\0mif1heic"), "HEIF"),
    ],
)
def test_an_unsupported_encoding_is_called_that(tmp_path, make, what):
    make(path := tmp_path / "a")
    with pytest.raises(ValueError, match=f"{what}.* not supported"):
        read_image(path)


def test_gzip_is_told_by_content(tmp_path):
    FILES["a.fits"][1](tmp_path / "a.fits")
    (tmp_path / "b").write_bytes(gzip.compress((tmp_path / "a.fits").read_bytes()))
    np.testing.assert_array_equal(read_image(tmp_path / "b").pixels[:, 0], STACK)
