"""DICOM, through pydicom. The output is an uncompressed, derived image in a new series."""

import hashlib
import io
import math
import re
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pydicom
from pydicom import Dataset, uid

from torch_hosvd.io import spool, stacks
from torch_hosvd.io.formats import dicom_decoder, dicom_derivation, dicom_geometry, dicom_palette
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import ONE_BIT, NoImage, Refusal, check_bytes, check_size, unsupported

_PIXELS = ("PixelData", "FloatPixelData", "DoubleFloatPixelData")
#: Elements that are true only of the old pixels.
_STALE = (
    "SmallestImagePixelValue", "LargestImagePixelValue", "SmallestPixelValueInSeries",
    "LargestPixelValueInSeries", "ExtendedOffsetTable", "ExtendedOffsetTableLengths",
    "DigitalSignaturesSequence", "MACParametersSequence",
)  # fmt: skip
_LOSSY = (uid.JPEGBaseline8Bit, uid.JPEGExtended12Bit, uid.JPEGLSNearLossless)


class Source(NamedTuple):
    """The native metadata: the whole file or its path, and the shape and dtype of its frames."""

    data: bytes | Path
    shape: tuple[int, ...]
    dtype: str


class Padding(NamedTuple):
    """The value that marks pixels outside the image, and the range of values that do so too."""

    value: float
    low: float
    high: float

    def covers(self, frames: np.ndarray) -> np.ndarray:
        """Which pixels are padding."""
        return (self.low <= frames) & (frames <= self.high)


def read(path: Path, max_megapixels: float) -> Contents:
    """Read every frame in its stored values. All padding is read as the padding value."""
    _check_deflated(path, max_megapixels)
    dataset = _open(data := spool.contents(path))
    _check_picture(dataset, max_megapixels)
    frames = _frames(dataset)
    if padding := _padding(dataset, frames):
        frames[padding.covers(frames)] = padding.value
    axes = ("T" if {"FrameTime", "FrameTimeVector", "CineRate"} & {*dataset.dir()} else "Q") + "YXS"
    return [raster.kept() for raster in stacks.split(frames, axes)], Metadata(
        "dicom",
        icc_profile=dataset.get("ICCProfile"),
        native=Source(data, frames.shape, frames.dtype.name),
        native_names=("DICOM elements, with the geometry, rescaling and window",),
        axes=stacks.page_axes(frames.shape, axes),
        nodata=padding.value if padding else math.nan,
        non_image=_non_image(dataset),
        places=dicom_geometry.places(dataset, len(frames)),
    )


def series_of(path: Path, max_megapixels: float) -> str | None:
    """The UID of a file's series if its frames have positions, from the header alone."""
    _check_deflated(path, max_megapixels)
    positions = ["ImagePositionPatient", "PerFrameFunctionalGroupsSequence"]
    header = pydicom.dcmread(
        path, stop_before_pixels=True, force=True, specific_tags=["SeriesInstanceUID", *positions]
    )
    series = header.get("SeriesInstanceUID")
    return str(series) if series and any(keyword in header for keyword in positions) else None


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write the data set that was read, with new pixels that are not compressed lossily."""
    source = Source(*metadata.native)
    frames = stacks.join(rasters, source.shape, "QYXS")
    if frames.dtype.name != source.dtype:
        raise ValueError(f"This DICOM holds {source.dtype} values, not {frames.dtype}. Write TIFF.")
    dataset = _open(source.data)
    syntax = dataset.file_meta.TransferSyntaxUID
    if (padding := _padding(dataset, frames)) and padding.low < padding.high:
        _restore_padding(frames, _frames(dataset), padding)
    _replace_pixels(dataset, frames, syntax)
    left_out = _decompress_icons(dataset, syntax) if syntax.is_compressed else []
    if syntax in _LOSSY:
        dataset.LossyImageCompression = "01"
    if syntax.is_compressed:
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRLittleEndian
    dicom_derivation.derive(dataset, metadata.history, hashlib.sha256(frames.data).hexdigest())
    if any(element.VR is None for element in dataset.elements()):
        list(dataset.iterall())  # looks up the VRs that a mislabelled implicit-VR file lacks
    dataset.preamble = bytes(128)  # it may have been a TIFF header for the old pixels
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)
    return left_out


def _open(data: bytes | Path) -> Dataset:
    dataset = pydicom.dcmread(io.BytesIO(data) if isinstance(data, bytes) else data, force=True)
    if not dataset.file_meta.get("TransferSyntaxUID"):  # a bare data set, from before 1993
        implicit, little = dataset.original_encoding
        explicit = uid.ExplicitVRLittleEndian if little else uid.ExplicitVRBigEndian
        dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian if implicit else explicit
    return dataset


def _check_deflated(path: Path, max_megapixels: float) -> None:
    """pydicom would unpack a deflated file whole, before its header could be seen."""
    with path.open("rb") as file:
        if uid.DeflatedExplicitVRLittleEndian.encode() not in file.read(2048):
            return
        file.seek(144 + pydicom.filereader.read_file_meta_info(path).FileMetaInformationGroupLength)
        stream, size = zlib.decompressobj(-zlib.MAX_WBITS), 0
        while block := file.read(4096):
            size += len(stream.decompress(block))
            check_bytes(size, max_megapixels)


def _check_picture(dataset: Dataset, max_megapixels: float) -> None:
    if not any(name in dataset for name in _PIXELS):
        if "Rows" in dataset or "SOPClassUID" not in dataset:
            raise EOFError("it lacks its pixels")
        raise NoImage(f"an object of the class {uid.UID(dataset.SOPClassUID).name}")
    count = int(dataset.get("NumberOfFrames") or 1)
    check_size(dataset.Rows * dataset.Columns * count, max_megapixels)
    if dataset.BitsAllocated == 1:
        raise NoImage(content) if (content := _non_image(dataset)) else Refusal(ONE_BIT)
    if dataset.SamplesPerPixel not in (1, 3) or dataset.BitsAllocated % 8:
        raise unsupported(f"{dataset.SamplesPerPixel} samples of {dataset.BitsAllocated} bits")


def _non_image(dataset: Dataset) -> str | None:
    description = f"{dataset.get('Modality')} {uid.UID(dataset.get('SOPClassUID') or '').name}"
    if re.search(r"^RTDOSE|RT Dose", description):
        return "a radiotherapy dose"
    return "a segmentation" if re.search(r"^SEG|Segmentation", description) else None


def _frames(dataset: Dataset) -> np.ndarray:
    """The pixels as ``(N, H, W, S)``, with colour as RGB."""
    frames, samples = dicom_decoder.decode(dataset), dataset.SamplesPerPixel
    if dicom_palette.is_indexed(dataset):
        frames, samples = dicom_palette.to_rgb(frames, dataset), 3
    return frames.reshape(-1, dataset.Rows, dataset.Columns, samples)


def _padding(dataset: Dataset, frames: np.ndarray) -> Padding | None:
    """The padding of a greyscale image."""
    prefix = next(name for name in _PIXELS if name in dataset).removesuffix("Data")
    value, limit = (dataset.get(f"{prefix}Padding{name}") for name in ("Value", "RangeLimit"))
    if not isinstance(value, int | float) or frames.shape[-1] > 1:
        return None
    ends = [value, limit if isinstance(limit, int | float) else value]
    value, limit = np.array(ends).astype(frames.dtype).tolist()  # files often get the sign wrong
    return Padding(value, min(value, limit), max(value, limit))


def _restore_padding(frames: np.ndarray, original: np.ndarray, padding: Padding) -> None:
    """Give the padding its old values, and move every other pixel out of the padding's range."""
    inside = padding.covers(frames)
    old, is_float = original[inside], frames.dtype.kind == "f"
    edge = old.clip(padding.low, padding.high)
    # One step from the range's edge towards the old value, which is no step for old padding.
    frames[inside] = np.nextafter(edge, old) if is_float else edge + (old > edge) - (old < edge)


def _replace_pixels(dataset: Dataset, frames: np.ndarray, syntax: uid.UID) -> None:
    """Store ``(..., S)`` samples uncompressed, in the byte order of ``syntax``."""
    bits = 8 * frames.itemsize
    if frames.shape[-1] == 3:
        if dataset.PhotometricInterpretation == "PALETTE COLOR":
            dataset.BitsStored, dataset.HighBit, dataset.PixelRepresentation = bits, bits - 1, 0
            dicom_palette.remove(dataset)
        dataset.PhotometricInterpretation, dataset.SamplesPerPixel = "RGB", 3
        dataset.PlanarConfiguration = 0
    dataset.BitsAllocated = bits
    stored_dtype = frames.dtype.newbyteorder("<" if syntax.is_little_endian else ">")
    data = Raster(frames).within(dataset.get("BitsStored")).astype(stored_dtype).tobytes()
    keyword = next(name for name in _PIXELS if name in dataset)
    vr = dataset[keyword].VR if frames.dtype.kind == "f" else "OB" if bits == 8 else "OW"
    for stale in (keyword, *_STALE):
        dataset.pop(stale, None)
    dataset.add_new(keyword, vr, data + bytes(len(data) % 2))


def _decompress_icons(dataset: Dataset, syntax: uid.UID) -> list[str]:
    """Decompress the images nested in sequences. Delete and name any that cannot be decoded."""
    left_out = []
    for sequence in [element for element in dataset if element.VR == "SQ"]:
        for item in sequence.value:
            left_out += _decompress_icons(item, syntax)
            if "PixelData" in item and item["PixelData"].is_undefined_length:
                icon = Dataset(item)
                icon.file_meta = pydicom.FileMetaDataset()
                icon.file_meta.TransferSyntaxUID = syntax
                try:
                    samples = np.atleast_3d(dicom_decoder.decode(icon))
                except Exception:  # decoders raise errors of every kind
                    dataset.pop(sequence.tag, None)
                    left_out.append("compressed icon, which cannot be decoded")
                else:
                    _replace_pixels(item, samples, syntax)
    return left_out
