"""TIFF, through tifffile.

Each page is written back with its own tags and layout. The descriptions of ImageJ, OME and others
then stay true without being understood.
"""

import struct
import warnings
from dataclasses import dataclass
from typing import Any, BinaryIO, Literal

import numpy as np
from PIL.ExifTags import Base
from tifffile import COMPRESSION, PHOTOMETRIC, TIFF, TiffFile, TiffPage, TiffTag, TiffWriter

from torch_hosvd.io import exif
from torch_hosvd.io.image import ONE_BIT, Metadata, Raster, check_size

_LOSSLESS = {"NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "ZSTD", "LZMA"}
_SHOWN = {"MINISBLACK", "MINISWHITE", "RGB", "PALETTE", "SEPARATED"}
_XMP, _ICC, _COLORMAP, _LAYERS = 700, 34675, 320, 37724
#: Tags that tifffile writes from its arguments, or that describe the old pixels or point into the
#: old file.
_NOT_COPIED = TIFF.TAG_FILTERED | {
    254, 282, 283, 288, 289, 296, 347, *range(512, 522), *range(529, 533), 33628, 33629, 33630,
    33631, 34412, _LAYERS,
}  # fmt: skip


@dataclass(frozen=True)
class Layout:
    """A TIFF's native metadata."""

    byteorder: Literal["<", ">"]
    big: bool
    pages: list[dict[str, Any]]  # the arguments of TiffWriter.write for each page
    contiguous: bool = False  # the reader finds later pages by their distance from the first


def read(file: BinaryIO, max_megapixels: float) -> tuple[list[Raster], Metadata]:
    """Read every page."""
    with TiffFile(file, is_lsm=False, is_ndpi=False, is_scanimage=False) as tif:
        pages = [page.aspage() for page in tif.pages]
        first = pages[0]
        # A very large ImageJ stack has tags for its first page alone.
        described = len(pages) == 1 and (tif.is_imagej or tif.is_shaped or tif.is_stk)
        copies = tif.series[0].size // first.size if described and first.size else 1
        claimed = sum(p.size / min(p.samplesperpixel, 4) for p in pages)
        check_size(claimed * copies, max_megapixels)
        _check_whole(tif, pages)
        options = [_options(page, tif.is_imagej) for page in pages]
        if copies > 1:
            stack = tif.series[0].asarray().reshape(copies, *first.shaped)
            rasters = [_raster(first, samples, options[0]) for samples in stack]
            options *= copies
        else:
            pairs = zip(pages, options, strict=True)
            rasters = [_raster(p, p.asarray(squeeze=False, maxworkers=1), o) for p, o in pairs]
        if any(page.subifds for page in pages):
            warnings.warn(f"{file.name}: its reduced copies (SubIFDs) are left out.", stacklevel=3)
        if _LAYERS in first.tags:  # Photoshop would show these, and not the new pixels
            warnings.warn(f"{file.name}: its Photoshop layers are left out.", stacklevel=3)
        per_inch = {2: 1.0, 3: 2.54}.get(first.resolutionunit) if 282 in first.tags else None
        x, y = first.resolution
        return rasters, Metadata(
            "tiff",
            exif=exif.from_tiff(file, first.offset, tif.byteorder, tif.is_bigtiff),
            icc_profile=first.iccprofile,
            xmp=_copy(first.tags[_XMP])[3] if _XMP in first.tags else None,
            dpi=(x * per_inch, y * per_inch) if per_inch and x > 0 and y > 0 else None,
            cmyk=first.photometric == PHOTOMETRIC.SEPARATED,
            premultiplied=1 in first.extrasamples,
            native=Layout(tif.byteorder, tif.is_bigtiff, options, tif.is_imagej or copies > 1),
        )


def write(file: BinaryIO, rasters: list[Raster], metadata: Metadata, quality: int) -> None:
    """Write every page as it was read, or else with lossless compression."""
    layout = metadata.native_to("tiff") or Layout(
        "<", False, [_translate(r, metadata) for r in rasters]
    )
    big = layout.big or (sum(r.samples.nbytes for r in rasters) > 3.9e9)
    tags = exif.parse(metadata.exif)
    directories = [code for code in exif.DIRECTORIES if tags.get_ifd(code)]
    # tifffile writes no pointers to EXIF directories, so the unused code below holds each place.
    places = [(code - 1, 16 if big else 4, 1, 0, True) for code in directories]
    stored = [_stored(raster, page) for raster, page in zip(rasters, layout.pages, strict=True)]
    if layout.contiguous and len({(samples.shape, samples.dtype) for samples in stored}) == 1:
        stored = [np.stack(stored)]
    with TiffWriter(file, byteorder=layout.byteorder, bigtiff=big, ome=False) as writer:
        for samples, page in zip(stored, layout.pages, strict=False):
            options = page | {"extratags": page["extratags"] + places}
            writer.write(samples, metadata=None, software=False, maxworkers=1, **options)
            places = []
    for code in directories:
        file.seek(0)
        with TiffFile(file) as tif:
            place = tif.pages.first.tags[code - 1]
        file.write(bytes(file.seek(0, 2) % 2))  # a directory starts at an even offset
        offset = file.tell()
        file.write(exif.directory_bytes(tags, code, offset, layout.byteorder, big))
        file.seek(place.offset)
        entry = layout.byteorder + ("HHQQ" if big else "HHII")
        file.write(struct.pack(entry, code, place.dtype, 1, offset))


def _check_whole(tif: TiffFile, pages: list[TiffPage]) -> None:
    """tifffile only logs a broken chain of pages, and goes on with those that it found."""
    handle, last = tif.filehandle, pages[-1]
    handle.seek(last.offset)
    (count,) = struct.unpack(tif.tiff.tagnoformat, handle.read(tif.tiff.tagnosize))
    handle.seek(count * tif.tiff.tagsize, 1)
    ends = (sum(part) for p in pages for part in zip(p.dataoffsets, p.databytecounts, strict=True))
    if any(handle.read(tif.tiff.offsetsize)) or max(ends) > handle.size:
        raise EOFError("some of its pages lie beyond its end")
    if len(pages) > 1 and tif.is_shaped and any(series.is_truncated for series in tif.series):
        raise ValueError("It holds several stacks without tags. Save each as its own file.")
    promised = (tif.imagej_metadata or {}).get("images", 1)
    if len(pages) == 1 and tif.series[0].size < promised * last.size:
        raise EOFError(f"it lacks some of its {promised} images")


def _options(page: TiffPage, imagej: bool) -> dict[str, Any]:
    """How to write a page's like."""
    photometric = PHOTOMETRIC(page.photometric)
    compression = COMPRESSION(page.compression)
    if photometric == PHOTOMETRIC.YCBCR and "JPEG" in compression.name:
        photometric = PHOTOMETRIC.RGB  # as it is decoded
    if page.bitspersample == 1:
        raise ValueError(ONE_BIT)
    if photometric.name not in _SHOWN or page.imagedepth > 1:
        kind = "a volume in one page" if page.imagedepth > 1 else f"{photometric.name} samples"
        raise ValueError(f"It holds {kind}. Save it as grey, RGB or CMYK pages.")
    skipped = _NOT_COPIED | ({_COLORMAP} if photometric == PHOTOMETRIC.PALETTE else set())
    options: dict[str, Any] = {
        "photometric": photometric,
        "planarconfig": page.planarconfig if page.samplesperpixel > 1 else None,
        "extrasamples": page.extrasamples or None,
        "tile": page.tile,
        "compression": compression if compression.name in _LOSSLESS else "zlib",
        "predictor": page.predictor != 1,
        "subfiletype": page.subfiletype,
        "extratags": [
            _copy(tag)
            for tag in page.tags
            if tag.code not in skipped and tag.dtype not in (13, 18)  # pointers
        ],
    }
    if 282 in page.tags and 283 in page.tags:
        options["resolution"] = page.tags[282].value, page.tags[283].value
        options["resolutionunit"] = page.resolutionunit
    if photometric == PHOTOMETRIC.PALETTE and imagej:  # measured values, shown in false colour
        options["colormap"] = page.colormap
    elif photometric == PHOTOMETRIC.PALETTE:
        options |= {"photometric": PHOTOMETRIC.RGB, "planarconfig": 1}
    elif isinstance(page.bitspersample, int) and page.bitspersample % 8:
        options |= {"bitspersample": page.bitspersample, "compression": None, "predictor": None}
    return options


def _copy(tag: TiffTag) -> tuple[Any, ...]:
    """A tag with the very bytes of its value, of which tifffile would trim or re-encode text."""
    tag.parent.filehandle.seek(tag.valueoffset)
    value = tag.parent.filehandle.read(tag.valuebytecount)
    if tag.code == Base.ImageDescription:  # every page is written with tags of its own
        value = value.replace(b'"truncated": true', b'"truncated":false')
    return tag.code, int(tag.dtype), tag.count, value, True


def _raster(page: TiffPage, samples: np.ndarray, options: dict[str, Any]) -> Raster:
    """``samples`` is ``(planes, 1, H, W, interleaved samples)``."""
    samples = np.moveaxis(samples[:, 0], 0, 2).reshape(page.imagelength, page.imagewidth, -1)
    kinds = [kind != 0 for kind in page.extrasamples]
    alphas = len(kinds) - kinds.index(True) if any(kinds) else 0
    if page.photometric == PHOTOMETRIC.PALETTE and "colormap" not in options:
        colours = np.asarray(page.colormap).T
        colours = (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)
        samples = np.concatenate([colours[samples[..., 0]], samples[..., 1:].astype(np.uint8)], 2)
    return Raster(_white_is_high(Raster(samples, alphas), options), alphas)


def _stored(raster: Raster, options: dict[str, Any]) -> np.ndarray:
    if bits := options.get("bitspersample"):
        raster = Raster(raster.samples.clip(max=2**bits - 1), raster.alphas)
    samples = _white_is_high(raster, options)
    if samples.shape[2] == 1:
        return samples[..., 0]
    return np.moveaxis(samples, 2, 0) if options["planarconfig"] == 2 else samples


def _white_is_high(raster: Raster, options: dict[str, Any]) -> np.ndarray:
    """Flip the levels of a page whose zero is white. This is its own inverse."""
    if options["photometric"] != PHOTOMETRIC.MINISWHITE or raster.samples.dtype.kind != "u":
        return raster.samples
    samples = raster.samples.copy()
    samples[..., 0] = 2 ** options.get("bitspersample", 8 * samples.itemsize) - 1 - samples[..., 0]
    return samples


def _translate(raster: Raster, metadata: Metadata) -> dict[str, Any]:
    """How to write a page that comes from another format."""
    tags = exif.parse(metadata.exif)
    extra: list[tuple[Any, ...]] = [
        (code, 2, 0, tags[code].encode("latin-1", "replace"), True)
        for code in exif.TEXT_TAGS
        if isinstance(tags.get(code), str)
    ]
    if tags.get(Base.Orientation) in range(1, 9):
        extra.append((Base.Orientation, 3, 1, tags[Base.Orientation], True))
    for code, dtype, value in ((_ICC, 7, metadata.icc_profile), (_XMP, 1, metadata.xmp)):
        if value:
            extra.append((code, dtype, len(value), value, True))
    shown = 4 if metadata.cmyk else 3 if raster.channels == 3 else 1
    return {
        "photometric": {1: "minisblack", 3: "rgb", 4: "separated"}[shown],
        "planarconfig": 1 if raster.samples.shape[2] > 1 else None,
        "extrasamples": [0] * (raster.channels - shown) + [2] * raster.alphas or None,
        "compression": "zlib",
        "predictor": raster.samples.dtype.kind in "iu" and raster.samples.itemsize <= 4,
        "resolution": metadata.dpi,
        "extratags": extra,
    }
