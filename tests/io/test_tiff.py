"""TIFF's layouts, pages and tags."""

import struct

import cv2
import numpy as np
import pytest
import tifffile
from PIL import Image
from PIL.ExifTags import IFD, Base

from tests.io.files import COLOUR, STACK, TIFFS, camera_exif, changed, copy, random, smooth
from torch_hosvd.io import read_image
from torch_hosvd.io.formats import tiff_pages


def packed(pixels, pieces, bits):
    """tifffile's arguments for these strips or tiles. Only its latest releases can pack them."""
    digits = (piece[..., None] >> np.arange(bits)[::-1] & 1 for piece in pieces)
    data = (np.packbits(piece.reshape(len(piece), -1), axis=1).tobytes() for piece in digits)
    return {"data": data, "shape": pixels.shape, "dtype": pixels.dtype}


@pytest.mark.parametrize("kind", TIFFS)
def test_tiff_keeps_its_layout(tmp_path, kind):
    pixels, options = TIFFS[kind]
    source = tmp_path / "in.tif"
    data = packed(pixels, [pixels], 12) if kind == "packed 12 bits" else {"data": pixels}
    tifffile.imwrite(source, resolution=(12.5, 25), resolutionunit="centimeter", **data, **options)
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


def write_packed(path, samples, bits, order):
    """A grey TIFF whose rows are runs of bits, as libtiff writes it."""
    if bits == 24 and order == "<":
        body = samples.astype("<u4").view("u1").reshape(-1, 4)[:, :3].tobytes()
    else:
        rows = ("".join(f"{value:0{bits}b}" for value in row) for row in samples)
        body = b"".join(int(r + "0" * (-len(r) % 8), 2).to_bytes((len(r) + 7) // 8) for r in rows)
    height, width = samples.shape
    tags = {256: width, 257: height, 258: bits, 259: 1, 262: 1, 273: 8, 278: height, 279: len(body)}
    head = (b"MM" if order == ">" else b"II") + struct.pack(order + "HI", 42, 8 + len(body))
    entries = [struct.pack(order + "HHIH2x", code, 3, 1, value) for code, value in tags.items()]
    path.write_bytes(head + body + struct.pack(order + "H", 8) + b"".join(entries) + bytes(4))
    return body


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("bits", [4, 6, 10, 12, 14, 20, 24])
def test_packed_samples_keep_their_bits(tmp_path, order, bits):
    samples = smooth(70, 13, 1, 2**bits - 1, "uint32")
    body = write_packed(source := tmp_path / "in.tif", samples, bits, order)
    np.testing.assert_array_equal(read_image(source).pixels[0], samples)
    with tifffile.TiffFile(target := copy(source)) as tif:
        page, data = tif.pages.first, target.read_bytes()
        strips = zip(page.dataoffsets, page.databytecounts, strict=True)
        assert (tif.byteorder, page.bitspersample) == (order, bits)
    assert b"".join(data[start : start + size] for start, size in strips) == body


@pytest.mark.parametrize("planar", ["contig", "separate"])
def test_packed_colour_in_tiles(tmp_path, planar):
    pixels = random(*((20, 21, 3) if planar == "contig" else (3, 20, 21)), dtype="u2", top=1023)
    options = {"photometric": "rgb", "planarconfig": planar, "bitspersample": 10, "tile": (16, 16)}
    planes = [pixels] if planar == "contig" else pixels[..., None]
    padded = (np.pad(plane, ((0, 12), (0, 11), (0, 0))) for plane in planes)
    tiles = [plane[y : y + 16, x : x + 16] for plane in padded for y in (0, 16) for x in (0, 16)]
    tifffile.imwrite(source := tmp_path / "in.tif", **packed(pixels, tiles, 10), **options)
    np.testing.assert_array_equal(tifffile.imread(copy(source)), pixels)


def test_a_layout_that_does_not_read_back_is_not_written(tmp_path, monkeypatch):
    write_packed(source := tmp_path / "in.tif", STACK[0] >> 4, 12, ">")
    packed = tiff_pages._packed
    monkeypatch.setattr(tiff_pages, "_packed", lambda planes, bits: packed(planes.byteswap(), bits))
    with pytest.raises(ValueError, match="did not read back"):
        copy(source)
    assert list(tmp_path.iterdir()) == [source]


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"bigtiff": True}])
def test_tags_of_every_type_are_kept(tmp_path, options):
    tags = [(65000, 5, 2, (1, 3, 5, 7)), (65001, 10, 1, (-1, 3)), (65002, 12, 2, (0.5, 2.0))]
    tags += [(65003, 8, 3, (-1, 2, 3)), (65004, 7, 5, b"\0\1\2\3\4"), (65005, 11, 1, 1.5)]
    tifffile.imwrite(source := tmp_path / "in.tif", COLOUR, extratags=tags, **options)
    with tifffile.TiffFile(copy(source)) as tif:
        written = [tif.pages.first.tags[code] for code, *_ in tags]
        assert [(tag.code, tag.dtype, tag.count, tag.value) for tag in written] == tags


def test_each_page_of_an_imagej_stack_keeps_its_tags(tmp_path):
    with tifffile.TiffWriter(source := tmp_path / "in.tif") as writer:
        for n, page in enumerate(STACK):
            text = None if n else "ImageJ=1.54f\nimages=3\nframes=3\n"
            writer.write(
                page, description=text, metadata=None, extratags=[(51123, 2, 0, f"[{n}, 250]")]
            )
    assert read_image(source).axes == (("T", 3),)
    with tifffile.TiffFile(copy(source)) as tif:
        assert [page.tags[51123].value for page in tif.pages] == [[n, 250] for n in range(3)]


@pytest.mark.parametrize(
    ("kind", "axes"),
    [("imagej", (("T", 2), ("Z", 3), ("C", 2))), ("ome", (("Z", 2), ("C", 3))), ("pages", ())],
)
def test_axes_are_handed_over(tmp_path, kind, axes):
    tifffile.imwrite(tmp_path / "in.tif", TIFFS[kind][0], **TIFFS[kind][1])
    assert read_image(tmp_path / "in.tif").axes == axes


def test_masks_are_copied_and_no_data_is_handed_over(tmp_path):
    mask, options = STACK[0] > 30000, {"metadata": None, "tile": (16, 16), "compression": "zlib"}
    with tifffile.TiffWriter(source := tmp_path / "in.tif") as writer:
        for step in (1, 2):  # a picture and its overview, as in a cloud-optimised GeoTIFF
            tags = [(42113, "s", 0, "65535")]
            writer.write(STACK[0, ::step, ::step], subfiletype=step - 1, extratags=tags, **options)
            writer.write(mask[::step, ::step], photometric="mask", subfiletype=3 + step, **options)
    assert read_image(source).nodata == 65535
    target = changed(source)
    np.testing.assert_array_equal(tifffile.imread(target, key=0), STACK[0, ::-1])
    np.testing.assert_array_equal(tifffile.imread(target, key=3), mask[::2, ::2], strict=True)


@pytest.mark.parametrize(
    ("shape", "photometric", "subfiletype"),
    [((40, 48), 4, 4), ((40, 48), 1, 5), ((40, 48), 4, 0), ((40, 48, 3), 4, 4), ((1, 48), 4, 4)],
)
def test_a_mask_of_8_bits_is_copied_with_its_tags(tmp_path, shape, photometric, subfiletype):
    mask, layout = random(*shape), {"planarconfig": "contig"} if len(shape) == 3 else {}
    with tifffile.TiffWriter(source := tmp_path / "in.tif") as writer:
        writer.write(STACK[0], metadata=None)
        writer.write(mask, metadata=None, photometric=1, subfiletype=1, compression=8, **layout)
    with tifffile.TiffFile(source, mode="r+") as tif:
        tif.pages[1].tags[254].overwrite(subfiletype)
        tif.pages[1].tags[262].overwrite(photometric)
    with tifffile.TiffFile(changed(source)) as tif:
        np.testing.assert_array_equal(tif.pages[0].asarray(), STACK[0, ::-1])
        np.testing.assert_array_equal(tif.pages[1].asarray(), mask, strict=True)
        assert (tif.pages[1].photometric, tif.pages[1].subfiletype) == (photometric, subfiletype)


def test_a_chain_of_pages_that_loops_is_read_once(tmp_path):
    tifffile.imwrite(source := tmp_path / "in.tif", STACK, photometric="minisblack", metadata=None)
    with tifffile.TiffFile(source) as tif, source.open("r+b") as file:
        last = tif.pages[2]
        file.seek(last.offset + 2 + 12 * len(last.tags))
        file.write(tif.pages[1].offset.to_bytes(4, "little"))
    np.testing.assert_array_equal(read_image(source).pixels[:, 0], STACK)


def test_an_extra_sample_of_no_known_kind_is_alpha(tmp_path):
    tifffile.imwrite(source := tmp_path / "in.tif", pixels := random(9, 11, 4), extrasamples=[2])
    with tifffile.TiffFile(source, mode="r+") as tif:
        tif.pages.first.tags[338].overwrite(999)
    np.testing.assert_array_equal(tifffile.imread(changed(source))[..., 3], pixels[..., 3])


def test_an_lsm_block_is_named_and_its_pixel_size_kept(tmp_path):
    block = struct.pack("<Ii8i3d448x", 0x0400494C, 512, 48, 40, 1, 1, 1, 1, 0, 0, 2e-7, 2e-7, 1e-6)
    tags = [(34412, 1, 512, block)]
    tifffile.imwrite(source := tmp_path / "in.tif", STACK[0], metadata=None, extratags=tags)
    with pytest.warns(UserWarning, match="LSM"), tifffile.TiffFile(copy(source)) as tif:
        assert tif.pages.first.get_resolution("micrometer") == pytest.approx((5, 5))


def test_a_file_of_an_ome_set_names_itself_anew_and_asks_for_the_others(tmp_path):
    planes = "".join(
        f'<TiffData><UUID FileName="{n}.ome.tif">urn:uuid:{n}</UUID></TiffData>' for n in "ab"
    )
    xml = f'<OME UUID="urn:uuid:a"><Image><Pixels>{planes}</Pixels></Image></OME>'
    tifffile.imwrite(source := tmp_path / "a.ome.tif", STACK[0], description=xml, metadata=None)
    with pytest.warns(UserWarning, match=r"also needs b\.ome\.tif beside"):
        target = copy(source, "é&.ome.tif")
    assert Image.open(target).tag_v2[270] == xml.replace('"a.ome', '"&#233;&amp;.ome')
