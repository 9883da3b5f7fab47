"""DICOM, through pydicom. What is written is a derived image in a new series.

Its UIDs are hashes, so the files of one series meet again in one series, whichever process or
resumed run writes each.
"""

import hashlib
import io
import math
import uuid
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom import Dataset, pixels, uid

from torch_hosvd.io import stacks
from torch_hosvd.io.formats import dicom_decoder
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import ONE_BIT, Refusal, check_bytes, check_size, unsupported

_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
#: Elements that are true only of the old pixels.
_STALE = (
    "SmallestImagePixelValue", "LargestImagePixelValue", "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries", "ExtendedOffsetTable", "ExtendedOffsetTableLengths",
    "DigitalSignaturesSequence", "MACParametersSequence",
)  # fmt: skip
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)


def read(path: Path, max_megapixels: float) -> Contents:
    """Read every frame in its stored levels. The native metadata is the whole file."""
    data = path.read_bytes()
    _check_deflated(path, data, max_megapixels)
    dataset = _open(data)
    _check_picture(dataset, max_megapixels)
    frames = dicom_decoder.decode(dataset)
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        frames = pixels.apply_color_lut(frames, dataset)[..., :3]
    frames = frames.reshape(-1, dataset.Rows, dataset.Columns, 3 if _is_colour(dataset) else 1)
    axes = ("T" if {"FrameTime", "FrameTimeVector", "CineRate"} & {*dataset.dir()} else "Q") + "YXS"
    padding = dataset.get("PixelPaddingValue")
    if isinstance(padding, int) and frames.dtype.kind in "iu":  # its sign is often wrong
        padding = np.array(padding).astype(frames.dtype).item()
    return stacks.split(frames, axes), Metadata(
        "dicom",
        icc_profile=dataset.get("ICCProfile"),
        native=(data, frames.shape, frames.dtype.name),
        native_names=("DICOM elements, with the geometry, rescaling and window",),
        axes=stacks.page_axes(frames.shape, axes),
        nodata=padding if isinstance(padding, int) else math.nan,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write the data set that was read, with new pixels that are not compressed lossily."""
    data, shape, dtype = metadata.native
    frames = stacks.join(rasters, shape, "QYXS")
    if frames.dtype.name != dtype:
        raise ValueError(f"This DICOM holds {dtype} values, not {frames.dtype}. Write TIFF.")
    dataset = _open(data)
    _replace_pixels(dataset, frames)
    _derive(dataset, metadata.history, hashlib.sha256(frames.data).hexdigest())
    if any(element.VR is None for element in dataset.elements()):
        list(dataset.iterall())  # looks up the types that a file claimed to state, and did not
    dataset.preamble = bytes(128)  # it may have been a TIFF header for the old pixels
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)
    return []


def _open(data: bytes) -> Dataset:
    dataset = pydicom.dcmread(io.BytesIO(data), force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):  # a bare data set, from before 1993
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def _check_deflated(path: Path, data: bytes, max_megapixels: float) -> None:
    """pydicom would unpack a deflated file whole, before its header could be seen."""
    if uid.DeflatedExplicitVRLittleEndian.encode() not in data[:2048]:
        return
    start = 144 + pydicom.filereader.read_file_meta_info(path).FileMetaInformationGroupLength
    stream, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
    for offset in range(start, len(data), 4096):
        size += len(stream.decompress(data[offset : offset + 4096]))
        check_bytes(size, max_megapixels)


def _check_picture(dataset: Dataset, max_megapixels: float) -> None:
    if not any(name in dataset for name in _PIXELS):
        if "Rows" in dataset or "SOPClassUID" not in dataset:
            raise EOFError("it lacks its pixels")
        raise Refusal(f"It holds no picture: it is a {uid.UID(dataset.SOPClassUID).name}.")
    count = int(dataset.get("NumberOfFrames") or 1)
    check_size(dataset.Rows * dataset.Columns * count, max_megapixels)
    if dataset.BitsAllocated == 1:
        raise Refusal(ONE_BIT)
    if dataset.get("Modality") == "SEG":
        raise Refusal("It is a segmentation, and no picture to denoise.")
    if dataset.SamplesPerPixel not in (1, 3) or dataset.BitsAllocated % 8:
        raise unsupported(f"{dataset.SamplesPerPixel} samples of {dataset.BitsAllocated} bits")


def _is_colour(dataset: Dataset) -> bool:
    return not dataset.PhotometricInterpretation.startswith("MONOCHROME")


def _replace_pixels(dataset: Dataset, frames: np.ndarray) -> None:
    syntax, bits = dataset.file_meta.TransferSyntaxUID, 8 * frames.itemsize
    if dataset.PhotometricInterpretation == "PALETTE COLOR":
        dataset.BitsStored, dataset.HighBit, dataset.PixelRepresentation = bits, bits - 1, 0
        for keyword in dataset.dir("PaletteColorLookupTable"):
            del dataset[keyword]
    if _is_colour(dataset):
        dataset.PhotometricInterpretation, dataset.SamplesPerPixel = "RGB", 3
        dataset.PlanarConfiguration = 0
    dataset.BitsAllocated = bits
    frames = Raster(frames).within(dataset.get("BitsStored"))
    data = frames.astype(
        frames.dtype.newbyteorder("<" if syntax.is_little_endian else ">")
    ).tobytes()
    keyword = next(name for name in _PIXELS if name in dataset)
    kind = dataset[keyword].VR if frames.dtype.kind == "f" else "OB" if bits == 8 else "OW"
    for stale in (keyword, *_STALE):
        dataset.pop(stale, None)
    dataset.add_new(keyword, kind, data + bytes(len(data) % 2))
    if syntax in _LOSSY:
        dataset.LossyImageCompression = "01"
    if syntax.is_compressed:
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian


def _derive(dataset: Dataset, history: str, digest: str) -> None:
    meta = dataset.file_meta
    source = Dataset()
    kind = dataset.get("SOPClassUID") or meta.get("MediaStorageSOPClassUID")
    source.ReferencedSOPClassUID = dataset.SOPClassUID = kind or uid.SecondaryCaptureImageStorage
    source.ReferencedSOPInstanceUID = old = dataset.get("SOPInstanceUID", "")
    dataset.SourceImageSequence = [source] if old else []
    dataset.SOPInstanceUID = meta.MediaStorageSOPInstanceUID = _uid(old, history, digest)
    dataset.SeriesInstanceUID = _uid(dataset.get("SeriesInstanceUID") or old, history)
    earlier = dataset.get("DerivationDescription")
    dataset.DerivationDescription = (f"{earlier}; {history}" if earlier else history)[-1024:]
    dataset.ImageType = _derived(dataset.get("ImageType"))
    for groups in ("SharedFunctionalGroupsSequence", "PerFrameFunctionalGroupsSequence"):
        for element in (e for item in dataset.get(groups, ()) for e in item.iterall()):
            if element.keyword == "FrameType":
                element.value = _derived(element.value)


def _derived(kind: Any) -> list[str]:
    rest = [] if not kind or isinstance(kind, str) else list(kind)[1:]
    return ["DERIVED", *(rest or ["SECONDARY"])]


def _uid(*sources: str) -> uid.UID:
    return uid.UID(f"2.25.{uuid.uuid5(uuid.NAMESPACE_OID, '|'.join(map(str, sources))).int}")
