"""Each format keeps its depth, alpha and metadata."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageOps, PngImagePlugin
from PIL.ExifTags import GPS, IFD, Base

from tests.io.files import (
    ICC,
    XMP,
    camera_exif,
    channels_last,
    copy,
    opencv,
    opencv_write,
    random,
)
from torch_hosvd.io import read_image, write_image


@pytest.mark.parametrize(
    ("suffix", "dtype", "channels"),
    [
        *((s, d, c) for s in ("png", "tif") for d in ("uint8", "uint16") for c in (1, 3)),
        *((s, d, c) for s, c in (("pgm", 1), ("ppm", 3)) for d in ("uint8", "uint16")),
        *(("tif", d, 1) for d in ("int16", "int32", "float32", "float64")),
        ("bmp", "uint8", 1),
        ("bmp", "uint8", 3),
        ("webp", "uint8", 3),
    ],
)
def test_depth_and_values_survive(tmp_path, suffix, dtype, channels):
    pixels = random(13, 17, channels, dtype=dtype).squeeze()
    opencv_write(source := tmp_path / f"in.{suffix}", pixels)
    np.testing.assert_array_equal(channels_last(read_image(source)), pixels, strict=True)
    np.testing.assert_array_equal(opencv(copy(source)), pixels, strict=True)
    np.testing.assert_array_equal(opencv(copy(source, "other.TIFF")), pixels, strict=True)


@given(
    st.sampled_from(["png", "tif", "pnm", "npy"]),
    st.sampled_from(["uint8", "uint16"]),
    st.tuples(st.sampled_from([1, 3]), st.integers(5, 9), st.integers(1, 9)),
)
def test_a_tensor_comes_back(tmp_path_factory, suffix, dtype, shape):
    pixels, path = random(*shape, dtype=dtype), tmp_path_factory.mktemp("t") / f"a.{suffix}"
    write_image(path, torch.from_numpy(pixels))
    np.testing.assert_array_equal(read_image(path).pixels.numpy(), pixels, strict=True)


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [("png", "RGBA"), ("png", "LA"), ("tif", "RGBA"), ("tif", "LA"), ("webp", "RGBA")],
)
@pytest.mark.parametrize("target", ["png", "tif", "webp", "bmp"])
def test_alpha_is_set_aside_and_put_back(tmp_path, suffix, mode, target):
    pixels = random(9, 11, len(mode))
    Image.fromarray(pixels).save(source := tmp_path / f"in.{suffix}")
    image = read_image(source)
    assert len(image.pixels) == len(mode) - 1
    image.pixels = torch.full_like(image.pixels, 7)
    write_image(tmp_path / f"out.{target}", image)
    result = np.array(Image.open(tmp_path / f"out.{target}"))
    np.testing.assert_array_equal(result[..., -1], pixels[..., -1])
    assert np.abs(result[..., :-1].astype(int) - 7).max() <= (suffix == target == "webp")


def test_sixteen_bit_alpha(tmp_path):
    opencv_write(source := tmp_path / "in.png", pixels := random(9, 11, 4, dtype="uint16"))
    np.testing.assert_array_equal(opencv(copy(source)), pixels, strict=True)


@pytest.mark.parametrize(
    ("suffix", "options"),
    [("png", {}), ("png", {"bits": 4}), ("png", {"transparency": 3}), ("tif", {}), ("bmp", {})],
)
def test_a_palette_is_read_as_what_it_shows(tmp_path, suffix, options):
    Image.fromarray(random(9, 11, 3)).quantize(16).save(
        source := tmp_path / f"in.{suffix}", **options
    )
    expected = Image.open(source).convert("RGBA" if "transparency" in options else "RGB")
    np.testing.assert_array_equal(opencv(copy(source)), np.array(expected))


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_a_transparent_colour_becomes_alpha(tmp_path, mode):
    image = Image.fromarray(random(9, 11, 3)).convert(mode)
    image.save(source := tmp_path / "in.png", transparency=image.getpixel((0, 0)))
    np.testing.assert_array_equal(opencv(copy(source)), Image.open(source).convert("RGBA"))


@pytest.mark.parametrize("suffix", ["jpg", "tif"])
@pytest.mark.parametrize("target", ["out.jpg", "out.tif"])
def test_cmyk_stays_cmyk(tmp_path, suffix, target):
    Image.new("CMYK", (16, 16), (200, 100, 20, 40)).save(source := tmp_path / f"in.{suffix}")
    result = Image.open(copy(source, target))
    assert result.mode == "CMYK"
    np.testing.assert_allclose(result.getpixel((8, 8)), (200, 100, 20, 40), atol=2)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("target", ["jpg", "png", "tif", "webp"])
def test_metadata_is_kept_between_formats(tmp_path, suffix, target):
    options = {"exif": camera_exif(), "icc_profile": ICC, "dpi": (300, 300)}
    Image.fromarray(random(16, 24, 3)).save(source := tmp_path / f"in.{suffix}", **options)
    result = Image.open(copy(source, f"out.{target}"))
    exif = result.getexif()
    assert (exif[Base.Orientation], exif[Base.Make]) == (6, "Acme")
    assert exif.get_ifd(IFD.Exif)[Base.ISOSpeedRatings] == 6400
    assert exif.get_ifd(IFD.GPSInfo)[GPS.GPSLatitude] == (48, 51, 30.5)
    assert result.info["icc_profile"] == ICC
    if "webp" not in (suffix, target):  # it has no field for this
        assert tuple(map(float, result.info["dpi"])) == pytest.approx((300, 300), abs=0.01)
    assert ImageOps.exif_transpose(result).size == (16, 24)


@pytest.mark.parametrize("target", ["jpg", "png", "tif", "webp"])
def test_xmp_is_kept(tmp_path, target):
    Image.fromarray(random(8, 8, 3)).save(source := tmp_path / "in.jpg", xmp=XMP)
    assert Image.open(copy(copy(source, f"out.{target}"), "back.jpg")).info["xmp"] == XMP


def test_captions_are_kept(tmp_path):
    image, text = Image.fromarray(random(8, 8, 3)), PngImagePlugin.PngInfo()
    text.add_itxt("Title", "夜空", zip=True)
    image.save(tmp_path / "in.png", pnginfo=text)
    image.save(tmp_path / "in.jpg", comment="a caption")
    assert Image.open(copy(tmp_path / "in.png")).info["Title"] == "夜空"
    assert Image.open(copy(tmp_path / "in.jpg")).info["comment"] == b"a caption"


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_format_without_exif_is_turned_upright(tmp_path, orientation):
    Image.fromarray(random(5, 7, 3)).save(
        source := tmp_path / "in.png", exif=camera_exif(orientation)
    )
    with pytest.warns(UserWarning, match="BMP has no room for the EXIF"):
        target = copy(source, "out.bmp")
    np.testing.assert_array_equal(opencv(target), ImageOps.exif_transpose(Image.open(source)))


@pytest.mark.parametrize(
    ("shape", "read_as"),
    [
        ((9, 11), (1, 9, 11)),
        ((9, 11, 4), (4, 9, 11)),
        ((9, 11, 31), (31, 9, 11)),
        ((3, 9, 11), (3, 9, 11)),
        ((5, 16, 16), (5, 1, 16, 16)),
        ((5, 9, 70), (5, 1, 9, 70)),
        ((2, 9, 11, 3), (2, 3, 9, 11)),
        ((2, 3, 9, 11), (2, 3, 9, 11)),
    ],
)
def test_npy_keeps_its_layout(tmp_path, shape, read_as):
    np.save(source := tmp_path / "in.npy", array := np.asfortranarray(random(*shape, dtype=">f4")))
    assert read_image(source).pixels.shape == read_as
    np.testing.assert_array_equal(np.load(copy(source)), array, strict=True)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_plain_pgm_keeps_its_levels(tmp_path, newline):
    text = "P2\n# scan 1\n3 2 # size\n1000\n0 1 2\n\n 998\t999 1000"
    (source := tmp_path / "in.pgm").write_bytes(text.replace("\n", newline).encode())
    assert read_image(source).pixels.tolist() == [[[0, 1, 2], [998, 999, 1000]]]
    assert copy(source).read_bytes().startswith(b"P5\n# scan 1\n# size\n3 2\n1000\n\0\0\0\1")
