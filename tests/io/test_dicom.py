"""DICOM's palettes, padding, icons and derived series."""

import shutil
import subprocess

import imagecodecs
import numpy as np
import pydicom
import pytest
import torch
from pydicom import uid
from pydicom.data import get_testdata_file

from tests.io.files import COLOUR, STACK, changed, random, write_dicom
from torch_hosvd.io import read_image, write_image

RGB = ("Red", "Green", "Blue")


def item(**elements):
    dataset = pydicom.Dataset()
    dataset.update(elements)
    return dataset


def write_palette(path, indices, words, descriptor, order="<", segmented=False, **elements):
    """``words`` holds the 16-bit words of each colour's table."""
    source = write_dicom(path, indices, "PALETTE COLOR", 8 * indices.itemsize, **elements)
    dataset = item(**{element.keyword: element.value for element in source})
    data = indices.astype(indices.dtype.newbyteorder(order)).tobytes()
    dataset.add_new("PixelData", "OB" if indices.itemsize == 1 else "OW", data)
    for colour, table in zip(RGB, words, strict=True):
        dataset.add_new(f"{colour}PaletteColorLookupTableDescriptor", "US", descriptor)
        keyword = f"{'Segmented' * segmented}{colour}PaletteColorLookupTableData"
        dataset.add_new(keyword, "OW", np.asarray(table, f"{order}u2").tobytes())
    syntax = uid.ExplicitVRLittleEndian if order == "<" else uid.ExplicitVRBigEndian
    dataset.file_meta = pydicom.FileMetaDataset(item(TransferSyntaxUID=syntax))
    dataset.save_as(path, enforce_file_format=True)


TABLE = random(3, 256)
PALETTES = {
    "16-bit entries": (TABLE.astype("u2") << 8, 16, TABLE),
    "8-bit entries": (TABLE.view("<u2"), 8, TABLE),
    "8-bit entries in words": (TABLE, 8, TABLE),
    "segmented": ([[0, 1, 0, 1, 255, 65535]] * 3, 16, np.tile(np.arange(256, dtype="u1"), (3, 1))),
}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("kind", PALETTES)
def test_a_palette_becomes_8_bit_rgb(tmp_path, order, kind):
    (words, bits, table), indices = PALETTES[kind], COLOUR[..., 0].copy()
    source = tmp_path / "in.dcm"
    write_palette(source, indices, words, [256, 0, bits], order, kind == "segmented")
    result = pydicom.dcmread(changed(source))
    np.testing.assert_array_equal(result.pixel_array, table.T[indices[::-1]], strict=True)
    assert not result.dir("Palette")


@pytest.mark.parametrize(
    ("sop_class", "shift"),
    [(uid.UltrasoundMultiFrameImageStorage, 8), (uid.SecondaryCaptureImageStorage, 0)],
)
def test_16_bit_indices_keep_16_bits_except_in_ultrasound(tmp_path, sop_class, shift):
    table, indices = random(3, 1000, dtype="uint16"), random(9, 12, dtype="uint16", top=1200)
    write_palette(source := tmp_path / "a", indices, table, [1000, 100, 16], SOPClassUID=sop_class)
    result = pydicom.dcmread(changed(source))
    assert result.BitsAllocated == 16 - shift
    expected = table.T[indices.clip(100, 1099) - 100] >> shift
    np.testing.assert_array_equal(result.pixel_array, expected[::-1])


def test_nuclear_medicine_keeps_its_counts_and_its_palette(tmp_path):
    counts, sop_class = COLOUR[..., 0].copy(), uid.NuclearMedicineImageStorage
    write_palette(source := tmp_path / "a", counts, TABLE, [256, 0, 16], SOPClassUID=sop_class)
    result = pydicom.dcmread(changed(source))
    assert (result.PhotometricInterpretation, len(result.dir("Palette"))) == ("PALETTE COLOR", 6)
    np.testing.assert_array_equal(result.pixel_array, counts[::-1])


@pytest.mark.parametrize(
    ("dtype", "value", "limit"), [("i2", -2000, -1990), ("u2", 60, 50), ("u2", 0, 10)]
)
def test_a_range_of_padding_keeps_its_values_and_gains_no_pixel(tmp_path, dtype, value, limit):
    low, high = sorted((value, limit))
    pixels = np.tile(np.arange(max(low - 5, np.iinfo(dtype).min), high + 6, dtype=dtype), (4, 1))
    dataset = write_dicom(source := tmp_path / "in.dcm", pixels, bits=16)
    for keyword, number in (("PixelPaddingValue", value), ("PixelPaddingRangeLimit", limit)):
        dataset.add_new(keyword, "SS" if dtype == "i2" else "US", number)
    dataset.save_as(source)
    image, is_padding = read_image(source), (low <= pixels) & (pixels <= high)
    np.testing.assert_array_equal(image.pixels[0].numpy() == image.nodata, is_padding)
    image.pixels = torch.from_numpy(np.where(is_padding, value, low + 3).astype(dtype))
    write_image(source, image)
    np.testing.assert_array_equal(
        pydicom.dcmread(source).pixel_array, pixels.clip(low - 1, high + 1)
    )


@pytest.mark.parametrize("is_valid", [True, False])
def test_no_compressed_icon_is_left_in_an_uncompressed_file(tmp_path, is_valid):
    def compress(dataset, data):
        dataset.PixelData = pydicom.encaps.encapsulate([bytes(data)])
        dataset["PixelData"].VR, dataset["PixelData"].is_undefined_length = "OB", True

    thumbnail = COLOUR[:8, :10, 0].copy()
    icon = pydicom.Dataset()
    icon.set_pixel_data(thumbnail, "MONOCHROME2", 8, generate_instance_uid=False)
    compress(icon, imagecodecs.jpegls_encode(thumbnail) if is_valid else b"none")
    dataset = write_dicom(source := tmp_path / "in.dcm", STACK[0] >> 4, IconImageSequence=[icon])
    compress(dataset, imagecodecs.jpegls_encode(STACK[0] >> 4))
    dataset.file_meta.TransferSyntaxUID = uid.JPEGLSLossless
    dataset.save_as(source)
    if is_valid:
        (icon,) = pydicom.dcmread(changed(source)).IconImageSequence
        assert (icon.PixelData, icon["PixelData"].is_undefined_length) == (
            thumbnail.tobytes(),
            False,
        )
    else:
        with pytest.warns(UserWarning, match="icon"):
            assert "IconImageSequence" not in pydicom.dcmread(changed(source))


@pytest.mark.parametrize(
    ("elements", "number", "description"),
    [
        ({"SeriesNumber": 2, "SeriesDescription": "T1"}, 10002, "T1 (processed)"),
        ({"SeriesNumber": None, "SeriesDescription": "x" * 64}, 10000, "x" * 52 + " (processed)"),
        ({"SeriesNumber": 2**31 - 1}, 9999, "(processed)"),
    ],
)
def test_a_viewer_can_tell_the_new_series_apart(tmp_path, elements, number, description):
    write_dicom(source := tmp_path / "in.dcm", STACK[0] >> 4, **elements)
    result = pydicom.dcmread(changed(source))
    assert (result.SeriesNumber, result.SeriesDescription) == (number, description)


def test_an_enhanced_image_names_its_source_in_a_functional_group(tmp_path):
    groups = {"SharedFunctionalGroupsSequence": [item()], "SeriesInstanceUID": "2.25.2"}
    old = write_dicom(source := tmp_path / "in.dcm", STACK >> 4, **groups)
    result = pydicom.dcmread(changed(source))
    (derivation,) = result.SharedFunctionalGroupsSequence[0].DerivationImageSequence
    assert derivation.SourceImageSequence[0].ReferencedSOPInstanceUID == old.SOPInstanceUID
    (series,) = result.SourceImageEvidenceSequence[0].ReferencedSeriesSequence
    assert series.SeriesInstanceUID == "2.25.2"


@pytest.mark.skipif(not shutil.which("dciodvfy"), reason="needs dciodvfy, from dicom3tools")
@pytest.mark.parametrize(
    "name",
    ["CT_small", "MR_small_bigendian", "examples_palette", "examples_ybr_color", "JPGExtended"],
)
def test_the_validator_finds_no_new_error(tmp_path, name):
    def errors(path):
        run = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace")
        return {line for line in run.stderr.splitlines() if line.startswith("Error")}

    shutil.copy(get_testdata_file(f"{name}.dcm", download=False), source := tmp_path / "in.dcm")
    assert errors(changed(source)) <= errors(source)
