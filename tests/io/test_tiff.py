"""TIFF's layouts, pages and tags."""

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image
from PIL.ExifTags import IFD, Base

from tests.io.files import COLOUR, STACK, TIFFS, camera_exif, copy
from torch_hosvd.io import read_image


@pytest.mark.parametrize("kind", TIFFS)
def test_tiff_keeps_its_layout(tmp_path, kind):
    pixels, options = TIFFS[kind]
    source = tmp_path / "in.tif"
    tifffile.imwrite(source, pixels, resolution=(12.5, 25), resolutionunit="centimeter", **options)
    assert sum(page.numel() for page in read_image(source).pages) == pixels.size
    with tifffile.TiffFile(source) as old, tifffile.TiffFile(target := copy(source)) as new:
        np.testing.assert_array_equal(new.asarray(), old.asarray(), strict=True)
        for name in ("byteorder", "is_bigtiff", "imagej_metadata", "ome_metadata"):
            assert getattr(new, name) == getattr(old, name)
        for name in (
            "resolution",
            "resolutionunit",
            "compression",
            "tile",
            "shaped",
            "photometric",
        ):
            assert getattr(new.pages[0], name) == getattr(old.pages[0], name)
        assert new.series[0].axes == old.series[0].axes
        if kind != "one set of tags":
            assert new.pages[0].description == old.pages[0].description
        if "imagej" in kind:
            assert new.series[0].dataoffset is not None  # contiguous, as ImageJ needs
    if kind != "five samples":  # which libtiff's clients do not show
        (_, before), (_, after) = (cv2.imreadmulti(str(p), flags=-1) for p in (source, target))
        assert len(before) > 0
        np.testing.assert_array_equal(after[: len(before)], before)


@pytest.mark.parametrize("options", [{"byteorder": ">"}, {"bigtiff": True}])
def test_tiff_orientation_in_other_layouts(tmp_path, options):
    tifffile.imwrite(
        source := tmp_path / "in.tif", COLOUR, extratags=[(274, 3, 1, 8, True)], **options
    )
    assert Image.open(copy(source, "out.png")).getexif()[Base.Orientation] == 8


def test_a_jpeg_compressed_tiff_is_not_compressed_lossily_again(tmp_path):
    tifffile.imwrite(source := tmp_path / "in.tif", COLOUR, compression="jpeg")
    np.testing.assert_array_equal(Image.open(copy(source)), tifffile.imread(source))


def test_what_would_show_the_old_pixels_is_left_out(tmp_path):
    with tifffile.TiffWriter(source := tmp_path / "in.tif") as writer:
        writer.write(COLOUR, subifds=1, extratags=[(37724, 7, 6, b"layers", True)])
        writer.write(COLOUR[::2, ::2], subfiletype=1)
    with pytest.warns(UserWarning, match="layers"), pytest.warns(UserWarning, match="SubIFDs"):
        result = Image.open(copy(source))
    assert not {330, 37724} & set(result.tag_v2)
    np.testing.assert_array_equal(result, COLOUR)


def test_pages_without_tags_are_never_dropped(tmp_path):
    for _ in range(2):
        tifffile.imwrite(tmp_path / "a.tif", STACK, photometric=1, truncate=True, append=True)
    with pytest.raises(ValueError, match="several stacks"):
        read_image(tmp_path / "a.tif")


def test_exif_directories_in_a_bigtiff(tmp_path):
    Image.fromarray(COLOUR).save(source := tmp_path / "in.tif", exif=camera_exif(), big_tiff=True)
    assert Image.open(copy(source)).getexif().get_ifd(IFD.Exif)[Base.ISOSpeedRatings] == 6400


def test_pages_of_different_sizes(tmp_path):
    pages = [Image.fromarray(COLOUR), Image.fromarray(STACK[0, :9, :7])]
    pages[0].save(source := tmp_path / "in.tif", save_all=True, append_images=pages[1:])
    with pytest.raises(ValueError, match="one by one"):
        _ = read_image(source).pixels
    result = Image.open(copy(source))
    for number, page in enumerate(pages):
        result.seek(number)
        np.testing.assert_array_equal(result, page)
