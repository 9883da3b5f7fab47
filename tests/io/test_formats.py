"""Other libraries write the files that read_image reads, and read what write_image writes."""

import struct
import zlib

import cv2
import numpy as np
import pytest
import tifffile
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps, PngImagePlugin
from PIL.ExifTags import GPS, IFD, Base

from torch_hosvd.io import read_image, write_image

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/">rated 5</x:xmpmeta>'


def random(*shape, dtype="uint8", top=None):
    rng = np.random.default_rng(0)
    if np.dtype(dtype).kind == "f":
        return rng.normal(-3, 1e4, shape).astype(dtype)
    return rng.integers(np.iinfo(dtype).min, top or np.iinfo(dtype).max, shape, dtype, True)


def copy(source, name="out"):
    target = source.with_name(name if "." in name else name + source.suffix)
    write_image(target, read_image(source))
    return target


def opencv(path):
    pixels = cv2.imread(str(path), cv2.IMREAD_UNCHANGED)
    return pixels if pixels.ndim == 2 else pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]


def opencv_write(path, pixels):
    bgr = pixels if pixels.ndim == 2 else pixels[..., [2, 1, 0, 3][: pixels.shape[2]]]
    assert cv2.imwrite(str(path), bgr)


def channels_last(image):
    return image.pixels.movedim(-3, -1).squeeze(-1).numpy()


def camera_exif(orientation=6):
    exif = Image.Exif()
    exif[Base.Orientation], exif[Base.Make] = orientation, "Acme"
    exif[IFD.Exif] = {Base.ISOSpeedRatings: 6400, Base.DateTimeOriginal: "2020:01:02 03:04:05"}
    exif[IFD.GPSInfo] = {GPS.GPSLatitudeRef: "N", GPS.GPSLatitude: (48.0, 51.0, 30.5)}
    return exif.tobytes()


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


STACK = random(3, 40, 48, dtype="uint16")
COLOUR = random(40, 48, 3)
TIFFS = {
    "planar": (COLOUR.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}),
    "tiled": (COLOUR, {"tile": (16, 16)}),
    "lzw": (COLOUR, {"compression": "lzw", "predictor": True}),
    "deflate": (STACK[0], {"compression": "zlib"}),
    "float predictor": (STACK[0].astype("f4"), {"compression": "zlib", "predictor": True}),
    "big-endian": (STACK[0], {"byteorder": ">"}),
    "bigtiff": (STACK[0], {"bigtiff": True}),
    "white is zero": (COLOUR[..., 0], {"photometric": "miniswhite"}),
    "packed 12 bits": (STACK[0] >> 4, {"bitspersample": 12}),
    "five samples": (random(40, 48, 5), {"photometric": "minisblack", "planarconfig": "contig"}),
    "pages": (STACK, {"photometric": "minisblack", "description": "slide 7", "metadata": None}),
    "shaped": (STACK, {"photometric": "minisblack", "metadata": {"axes": "TYX"}}),
    "one set of tags": (STACK, {"photometric": "minisblack", "truncate": True}),
    "imagej": (
        random(2, 3, 2, 40, 48, dtype="float32"),
        {
            "imagej": True,
            "byteorder": ">",
            "metadata": {"axes": "TZCYX", "Info": "µ", "spacing": 2},
        },
    ),
    "imagej, one set of tags": (STACK, {"imagej": True, "truncate": True}),
    "imagej with a lut": (
        COLOUR[..., 0],
        {"imagej": True, "photometric": "palette", "colormap": random(3, 256, dtype="uint16")},
    ),
    "ome": (
        random(2, 3, 40, 48, dtype="int16"),
        {
            "ome": True,
            "photometric": "minisblack",
            "metadata": {"axes": "ZCYX", "PhysicalSizeX": 2},
        },
    ),
}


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


@pytest.mark.parametrize(
    ("pixels", "target", "cause"),
    [
        (random(8, 8, dtype="uint16"), "a.jpg", "JPEG cannot hold 16-bit"),
        (random(8, 8, dtype="uint16"), "a.webp", "WEBP cannot hold 16-bit"),
        (random(8, 8, dtype="float32"), "a.png", "float32"),
        (random(8, 8, dtype="int16"), "a.pgm", "int16"),
        (random(8, 8, 4), "a.jpg", "alpha"),
        (random(8, 8, 4), "a.ppm", "alpha"),
        (random(5, 8, 8), "a.png", "5 pages"),
    ],
)
def test_a_loss_is_refused(tmp_path, pixels, target, cause):
    tifffile.imwrite(source := tmp_path / "in.tif", pixels)
    with pytest.raises(ValueError, match=cause):
        copy(source, target)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("suffix", ["png", "tif", "bmp", "pbm"])
def test_one_bit_is_refused(tmp_path, suffix):
    Image.fromarray(COLOUR).convert("1").save(tmp_path / f"in.{suffix}")
    with pytest.raises(ValueError, match="1-bit"):
        read_image(tmp_path / f"in.{suffix}")


@pytest.mark.parametrize("suffix", ["png", "webp", "gif"])
def test_animation_is_refused(tmp_path, suffix):
    first, second = Image.fromarray(COLOUR), Image.fromarray(255 - COLOUR)
    first.save(tmp_path / f"in.{suffix}", save_all=True, append_images=[second])
    with pytest.raises(ValueError, match=r": It .*animated"):
        read_image(tmp_path / f"in.{suffix}")


def test_a_raw_file_is_not_mistaken_for_its_preview(tmp_path):
    tifffile.imwrite(tmp_path / "a.NEF", COLOUR)
    with pytest.raises(ValueError, match="raw file"):
        read_image(tmp_path / "a.NEF")


@pytest.mark.parametrize(
    "suffix", ["png", "jpg", "tif", "webp", "bmp", "ppm", "npy", "pages", "imagej"]
)
@settings(max_examples=12)
@given(kept=st.floats(0, 0.9))
def test_a_truncated_file_is_named(tmp_path_factory, suffix, kept):
    path = tmp_path_factory.mktemp("t") / f"cut.{suffix}"
    if suffix in TIFFS:
        tifffile.imwrite(path, TIFFS[suffix][0], **TIFFS[suffix][1])
    elif suffix == "npy":
        np.save(path, COLOUR)
    else:
        Image.fromarray(COLOUR).save(path)
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(ValueError, match=f"cut.{suffix}: It"):
        read_image(path)


def test_a_huge_claim_is_refused_from_the_header(tmp_path):
    header = b"IHDR" + struct.pack(">IIBBBBB", 60000, 60000, 8, 2, 0, 0, 0)
    png = b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + zlib.crc32(header).to_bytes(4)
    (tmp_path / "a.png").write_bytes(png)
    (tmp_path / "a.pgm").write_bytes(b"P5 60000 60000 255 ")
    with (tmp_path / "a.npy").open("wb") as file:
        claim = {"descr": "u1", "fortran_order": False, "shape": (60000, 60000)}
        np.lib.format.write_array_header_1_0(file, claim)
    tifffile.imwrite(tmp_path / "a.tif", COLOUR, metadata=None)
    with tifffile.TiffFile(tmp_path / "a.tif", mode="r+") as tif:
        for name in ("ImageWidth", "ImageLength"):
            tif.pages[0].tags[name].overwrite(60000)
    for path in tmp_path.iterdir():
        with pytest.raises(ValueError, match="claims 3600 megapixels, over the limit of 500"):
            read_image(path)


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp", "bmp", "ppm"])
def test_the_limit_is_ours_alone(tmp_path, monkeypatch, suffix):
    Image.fromarray(COLOUR).save(path := tmp_path / f"a.{suffix}")
    monkeypatch.setattr(Image, "MAX_IMAGE_PIXELS", 10)
    assert read_image(path, max_megapixels=0.002).pixels.shape == (3, 40, 48)
    with pytest.raises(ValueError, match="max-megapixels"):
        read_image(path, max_megapixels=0.001)
