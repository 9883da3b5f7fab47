"""Files that cannot be read or written whole are refused, with the cause."""

import struct
import zlib

import numpy as np
import pytest
import tifffile
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

from tests.io.files import COLOUR, TIFFS, copy, random
from torch_hosvd.io import read_image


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
