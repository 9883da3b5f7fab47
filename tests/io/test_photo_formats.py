"""AVIF, JPEG XL, GIF, deep JPEG and cameras' raw files."""

import imagecodecs
import numpy as np
import pytest
import rawpy
import tifffile
import torch
from PIL import Image, ImageOps
from PIL.ExifTags import Base

from tests.io.files import (
    COLOUR,
    ICC,
    XMP,
    camera_exif,
    changed,
    channels_last,
    copy,
    random,
    smooth,
    write_dng,
)
from torch_hosvd.io import read_image, write_image
from torch_hosvd.io.formats import jxl, jxl_header


@pytest.mark.parametrize("suffix", ["jpg", "webp", "avif", "jxl"])
def test_quality_decides_the_size(tmp_path, suffix):
    sizes = []
    for quality in (20, 90):
        write_image(
            path := tmp_path / f"a.{suffix}", torch.tensor(COLOUR).movedim(2, 0), quality=quality
        )
        sizes.append(path.stat().st_size)
    assert sizes[0] < 0.7 * sizes[1]


def test_avif_keeps_its_metadata_and_its_alpha(tmp_path):
    pixels = np.dstack([smooth(), COLOUR[..., 0]])
    options = {"exif": camera_exif(), "icc_profile": ICC, "xmp": XMP, "quality": 100}
    Image.fromarray(pixels).save(source := tmp_path / "in.avif", **options)
    result = Image.open(changed(source))
    assert (result.info["icc_profile"], result.info["xmp"]) == (ICC, XMP)
    assert (result.getexif()[Base.Make], result.getexif()[Base.Orientation]) == ("Acme", 6)
    np.testing.assert_array_equal(np.array(result)[..., 3], pixels[..., 3])
    np.testing.assert_allclose(np.array(result)[..., :3], smooth()[::-1].astype(int), atol=8)


@pytest.mark.parametrize("bits", [8, 10, 12])
def test_avif_keeps_its_depth_and_its_colour_space(tmp_path, bits):
    pixels = smooth(top=2**bits - 1, dtype="uint8" if bits == 8 else "uint16")
    data = imagecodecs.avif_encode(pixels, 100, bitspersample=bits)
    start = data.index(b"nclx") + 4
    (source := tmp_path / "in.avif").write_bytes(data[:start] + b"\0\x09\0\x10" + data[start + 4 :])
    result = changed(source).read_bytes()
    assert b"nclx\0\x09\0\x10" in result
    np.testing.assert_allclose(
        imagecodecs.avif_decode(result), pixels[::-1] + 0.0, atol=2**bits / 50
    )


@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize(
    ("dtype", "bits"), [("uint8", None), ("uint16", None), ("uint16", 10), ("float32", None)]
)
def test_jpeg_xl_keeps_its_values_and_its_header(tmp_path, channels, dtype, bits):
    pixels = random(16, 24, channels, dtype=dtype, top=bits and 2**bits - 1).squeeze()
    data = imagecodecs.jpegxl_encode(pixels, lossless=True, bitspersample=bits)
    (source := tmp_path / "in.jxl").write_bytes(data)
    result = copy(source).read_bytes()
    np.testing.assert_array_equal(imagecodecs.jpegxl_decode(result), pixels, strict=True)
    old, new = (jxl_header.parse(jxl._unpack(x)[0]) for x in (data, result))
    assert (new.pixels, new.bits, new.colour) == (16 * 24, bits or 8 * pixels.itemsize, old.colour)


@pytest.mark.parametrize("channels", [1, 3])
def test_sixteen_bits_in_jpeg_xl_are_not_called_linear(tmp_path, channels):
    pixels = torch.from_numpy(random(channels, 9, 11, dtype="uint16"))
    write_image(path := tmp_path / "a.jxl", pixels)
    assert jxl_header.parse(jxl._unpack(path.read_bytes())[0]).colour is None
    assert torch.equal(read_image(path).pixels, pixels)


def test_jpeg_xl_carries_exif_and_shows_the_same_way_up(tmp_path):
    Image.fromarray(COLOUR).save(source := tmp_path / "in.png", exif=camera_exif())
    result = Image.open(copy(copy(source, "a.jxl"), "b.png"))
    assert result.getexif()[Base.Make] == "Acme"
    shown, expected = map(ImageOps.exif_transpose, (result, Image.open(source)))
    np.testing.assert_array_equal(shown, expected)


@pytest.mark.parametrize("mode", ["L", "RGB"])
@pytest.mark.parametrize("options", [{}, {"transparency": 2}])
def test_gif_keeps_what_it_shows(tmp_path, mode, options):
    image = Image.fromarray(COLOUR).convert(mode).quantize(200)
    image.save(source := tmp_path / "in.gif", **options)
    assert len(read_image(source).pixels) == len(mode)
    old, new = (np.array(Image.open(path).convert("RGBA")) for path in (source, copy(source)))
    np.testing.assert_array_equal(new[..., 3], old[..., 3])
    np.testing.assert_array_equal(new[old[..., 3] > 0], old[old[..., 3] > 0])


def test_gif_says_what_it_cannot_hold(tmp_path):
    Image.fromarray(COLOUR).save(source := tmp_path / "in.png")
    with pytest.warns(UserWarning, match="colours beyond the 256"):
        copy(source, "out.gif")
    Image.fromarray(random(8, 8, 4)).save(source)
    with pytest.raises(ValueError, match="partial transparency"):
        copy(source, "out.gif")


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp"])
def test_a_palette_of_greys_is_grey(tmp_path, suffix):
    image = Image.fromarray(255 - COLOUR[..., 0])
    image.putpalette([255 - index for index in range(256) for _ in "RGB"])
    image.save(source := tmp_path / f"in.{suffix}")
    np.testing.assert_array_equal(Image.open(copy(source)), COLOUR[..., 0], strict=True)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("bits", "lossless"), [(12, False), (16, True), (8, True)])
def test_deep_and_lossless_jpeg(tmp_path, channels, bits, lossless):
    pixels = smooth(channels=channels, top=2**bits - 1, dtype="uint16" if bits > 8 else "uint8")
    options = {"lossless": True} if lossless else {"level": 100, "subsampling": "444"}
    (source := tmp_path / "in.jpg").write_bytes(
        imagecodecs.jpeg8_encode(pixels, bitspersample=bits, **options)
    )
    np.testing.assert_allclose(channels_last(read_image(source)), pixels + 0.0, atol=4)
    result = imagecodecs.jpeg8_decode(changed(source).read_bytes())
    np.testing.assert_allclose(result, pixels[::-1] + 0.0, atol=2**bits / 60)


@pytest.mark.parametrize(("pattern", "cfa"), [((0, 1, 1, 2), "RGGB"), ((1, 2, 0, 1), "GBRG")])
def test_a_raw_file_gives_its_mosaic_and_is_developed_from_the_new_one(tmp_path, pattern, cfa):
    mosaic = smooth(40, 48, 1, 4095, "uint16")
    write_dng(source := tmp_path / "in.dng", mosaic, pattern)
    image = read_image(source)
    assert (image.format, image.cfa) == ("raw", cfa)
    np.testing.assert_array_equal(image.pixels[0], mosaic)
    image.pixels = torch.from_numpy(mosaic // 2)
    write_image(tmp_path / "out.tif", image)
    write_dng(source, mosaic // 2, pattern)
    with rawpy.imread(str(source)) as raw:
        options = {"use_camera_wb": True, "no_auto_bright": True, "gamma": (2.4, 12.92)}
        expected = raw.postprocess(output_bps=16, **options)
    with tifffile.TiffFile(tmp_path / "out.tif") as tif:
        np.testing.assert_array_equal(tif.asarray(), expected, strict=True)
        assert expected.shape == (48, 40, 3)  # upright, so it must not be turned again
        assert [tif.pages.first.tags[name].value for name in ("Make", "Orientation")] == ["Acme", 1]


@pytest.mark.parametrize("white_balance", [True, False])
def test_a_raw_frame_is_developed_alike_whatever_else_it_shows(tmp_path, white_balance):
    corners = []
    for highlight in (1000, 3300, 4000):
        mosaic = np.full((64, 64), 1000, "uint16")
        mosaic[32::2, 32::2] = highlight
        write_dng(source := tmp_path / "in.dng", mosaic, white_balance=white_balance)
        corners.append(read_image(copy(source, "out.tif")).pixels[:, 8, -8].tolist())
    assert corners[0] == corners[1] == corners[2]


def test_a_file_named_raw_is_a_cameras_or_is_called_unsupported(tmp_path):
    write_dng(path := tmp_path / "a.raw", np.full((64, 64), 1000, "uint16"))
    assert read_image(path).cfa == "RGGB"
    for size in (10, 100_000):
        path.write_bytes(bytes(size))
        with pytest.raises(ValueError, match="not supported"):
            read_image(path)


@pytest.mark.parametrize(("matrix", "name"), [(16, None), (17, "YCgCo-Ro"), (14, "ICtCp")])
def test_an_avif_with_an_unusual_matrix_is_read_or_named(tmp_path, matrix, name):
    samples = smooth(top=1023, dtype="uint16")
    data = bytes(imagecodecs.avif_encode(samples, 90, bitspersample=10, pixelformat="yuv444"))
    start = data.index(b"colrnclx") + 12
    (path := tmp_path / "a.avif").write_bytes(data[:start] + matrix.to_bytes(2) + data[start + 2 :])
    if name:
        with pytest.raises(ValueError, match=f"{name}, which is not supported"):
            read_image(path)
    else:
        with Image.open(path) as expected:
            np.testing.assert_array_equal(channels_last(read_image(path)), expected)
