"""DICOM's PALETTE COLOR images, which are read as RGB and written without their palette."""

import numpy as np
from pydicom import Dataset, pixels, uid

_COLOURS = ("Red", "Green", "Blue")
#: The calibration of an ultrasound region that maps palette indices to physical values.
_INDEX_CALIBRATION = ("PixelComponent", "Table", "PixelValueMapping")


def is_indexed(dataset: Dataset) -> bool:
    """Whether the pixels are indices of colours. Nuclear medicine's are counts in false colour."""
    is_counts = dataset.get("SOPClassUID") == uid.NuclearMedicineImageStorage
    return dataset.PhotometricInterpretation == "PALETTE COLOR" and not is_counts


def to_rgb(indices: np.ndarray, dataset: Dataset) -> np.ndarray:
    """Look up the colours. They have 16 bits only if the indices do, and never in ultrasound."""
    table = np.stack([_table(dataset, colour) for colour in _COLOURS], axis=1)
    is_ultrasound = "Ultrasound" in uid.UID(dataset.get("SOPClassUID") or "").name
    if table.max() < 256:  # 8-bit entries, whatever the descriptor says
        table = table.astype(np.uint8)
    elif indices.itemsize == 1 or is_ultrasound:
        table = (table >> 8).astype(np.uint8)
    first_index = dataset.RedPaletteColorLookupTableDescriptor[1]
    return table.take(indices.astype(np.int32) - first_index, axis=0, mode="clip")


def remove(dataset: Dataset) -> None:
    """Delete the palette, and the elements whose values are indices into it."""
    for keyword in dataset.dir("PaletteColorLookupTable", "PixelPadding"):
        del dataset[keyword]
    for region in dataset.get("SequenceOfUltrasoundRegions", ()):
        for keyword in region.dir(*_INDEX_CALIBRATION):
            del region[keyword]


def _table(dataset: Dataset, colour: str) -> np.ndarray:
    """One colour's entries. They are stored in 16-bit words of the file's byte order."""
    count, _, bits = dataset.RedPaletteColorLookupTableDescriptor
    count, keyword = count or 2**16, f"{colour}PaletteColorLookupTableData"
    order = "<" if dataset.file_meta.TransferSyntaxUID.is_little_endian else ">"
    data = dataset.get(keyword) or dataset[f"Segmented{keyword}"].value
    words = np.frombuffer(data, f"{order}u2").astype("<u2")
    if keyword in dataset:
        return (words if len(words) >= count else words.view(np.uint8))[:count]
    # pydicom expands segments, but only for all three colours and in little-endian order.
    segmented = Dataset()
    segmented.set_original_encoding(False, True)
    segmented.add_new("RedPaletteColorLookupTableDescriptor", "US", [count % 2**16, 0, bits])
    for name in _COLOURS:
        segmented.add_new(f"Segmented{name}PaletteColorLookupTableData", "OW", words.tobytes())
    return pixels.apply_color_lut(np.arange(count), segmented)[:, 0]
