"""What a file holds besides its pixels is kept, or else named."""

import io

import numpy as np
import pytest
import tifffile
from PIL import Image, PngImagePlugin

from tests.io.files import COLOUR, changed, chunk, copy, segment, smooth
from torch_hosvd.io import read_image, write_image

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def test_segments_and_a_trailer_stay_in_a_jpeg(tmp_path):
    makers = segment(0xEC, b"serial \xff\xd9 42") + segment(0xE1, b"FLIR\0data")
    Image.fromarray(COLOUR).save(source := tmp_path / "in.jpg", extra=makers, progressive=True)
    source.write_bytes(
        source.read_bytes() + (film := b"\0\0\0\x18ftypmp42 \xff\xd9 a motion photo")
    )
    data = changed(source).read_bytes()
    assert data.count(makers) == 1
    assert data.endswith(b"\xff\xd9" + film)
    with pytest.warns(UserWarning, match="bytes after the picture and APP12 segment and APP1 "):
        copy(source, "out.png")


def test_a_gain_map_is_found_after_a_picture_of_another_length(tmp_path):
    second = Image.fromarray(smooth(16, 16, 1))
    first = Image.fromarray(COLOUR)
    first.save(source := tmp_path / "in.jpg", "MPO", save_all=True, append_images=[second])
    with Image.open(source) as old, Image.open(changed(source)) as new:
        old.seek(1), new.seek(1)
        np.testing.assert_array_equal(new, old)
    with pytest.warns(UserWarning, match="gain map"):
        copy(source, "out.tif")


def test_a_signature_of_the_old_pixels_is_named(tmp_path):
    Image.fromarray(COLOUR).save(source := tmp_path / "in.jpg", extra=segment(0xEB, b"JP\0\1c2pa"))
    with pytest.warns(UserWarning, match="content credentials"):
        assert b"c2pa" not in copy(source).read_bytes()


def test_metadata_too_long_for_one_segment(tmp_path):
    text, profile = PngImagePlugin.PngInfo(), bytes(range(256)) * 300
    text.add_itxt("XML:com.adobe.xmp", "x" * 70000)
    Image.fromarray(COLOUR).save(source := tmp_path / "in.png", pnginfo=text, icc_profile=profile)
    with pytest.warns(UserWarning, match="XMP, which is too long"):
        assert Image.open(copy(source, "out.jpg")).info["icc_profile"] == profile


def test_png_chunks_are_copied_if_their_names_allow(tmp_path):
    Image.fromarray(COLOUR).save(buffer := io.BytesIO(), "PNG")
    data, safe = buffer.getvalue(), chunk(b"npTc", b"nine") + chunk(b"tEXt", b"k\0" + b"v" * 2**21)
    (source := tmp_path / "in.png").write_bytes(
        data[:-12] + safe + chunk(b"myID", b"hash") + data[-12:] + b"the end"
    )
    with pytest.warns(UserWarning, match="myID chunk"):
        result = copy(source).read_bytes()
    assert (safe in result, b"myID" in result, result[-7:]) == (True, False, b"the end")


@pytest.mark.parametrize("comment", ["Harbour", "夜空"])
def test_a_comment_travels(tmp_path, comment):
    Image.fromarray(smooth(channels=1)).save(source := tmp_path / "in.jpg", comment=comment)
    assert Image.open(png := copy(source, "a.png")).text["Comment"] == comment
    assert Image.open(copy(copy(png, "b.gif"), "c.jpg")).info["comment"] == comment.encode()
    with pytest.warns(UserWarning, match="WEBP has no room for the comment"):
        copy(source, "d.webp")


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"extratags": [(33550, "d", 3, (30, 30, 0))]}, "georeferencing"),
        ({"extratags": [(42113, "s", 0, "0")]}, "no-data value"),
        ({"extratags": [(34682, "s", 0, "[Beam]")]}, "tags FEI_HELIOS"),
        ({"ome": True}, "OME metadata"),
        ({"description": "slide 7"}, "description"),
    ],
)
def test_what_only_a_tiff_holds_is_named(tmp_path, options, name):
    tifffile.imwrite(source := tmp_path / "in.tif", COLOUR, **options)
    copy(source)
    with pytest.warns(UserWarning, match=f"PNG has no room for the {name}"):
        copy(source, "out.png")


def test_a_plain_file_converts_without_a_word(tmp_path):
    tifffile.imwrite(source := tmp_path / "in.tif", smooth(channels=1))
    for suffix in ("png", "jpg", "gif", "bmp", "pgm", "jxl", "avif", "webp", "npy"):
        assert read_image(source := copy(source, f"out.{suffix}")).pixels.shape[1:] == (40, 48)


def test_sidecars_follow_and_replace_nothing(tmp_path):
    Image.fromarray(COLOUR).save(source := tmp_path / "in.tif")
    for name in ("in.TFW", "in.prj", "in.tif.aux.xml", "in.xmp", "in.tif.ovr", "out.xmp", "in.txt"):
        (tmp_path / name).write_text(name)
    with pytest.warns(UserWarning, match="sidecar") as caught:
        write_image(tmp_path / "out.png", read_image(source))
    assert ["in.tif.ovr" in str(caught[0].message), "out.xmp" in str(caught[1].message)] == [1, 1]
    actual = {
        path.name: path.read_text() for path in tmp_path.glob("out.*") if path.suffix != ".png"
    }
    assert actual == {
        "out.pgw": "in.TFW", "out.prj": "in.prj", "out.png.aux.xml": "in.tif.aux.xml",
        "out.xmp": "out.xmp",
    }  # fmt: skip
