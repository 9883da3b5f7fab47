"""TIFF, through tifffile.

Each page is written back with its own tags and layout. The descriptions of ImageJ, OME and others
then stay valid without being parsed.
"""

import math
import struct
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np
from tifffile import COMPRESSION, PHOTOMETRIC, TiffFile, TiffPage, TiffWriter

from torch_hosvd.io import exif, spool, stacks
from torch_hosvd.io.formats import tiff_pages, tiff_tags
from torch_hosvd.io.image import Axes, Contents, Metadata, Raster
from torch_hosvd.io.refusals import ONE_BIT, Refusal, check_size

#: Options that turn off tifffile's vendor formats, and keep it from opening other files.
_PLAIN_TIFF: dict[str, Any] = {
    "is_lsm": False, "is_ndpi": False, "is_scanimage": False, "is_mmstack": False,
    "is_ndtiff": False, "_multifile": False,
}  # fmt: skip


@dataclass(frozen=True)
class Layout:
    """A TIFF's native metadata."""

    byteorder: Literal["<", ">"]
    big: bool
    pages: list[dict[str, Any]]  # the arguments of TiffWriter.write for each page
    contiguous: bool = False  # the reader finds later pages by their distance from the first
    masks: tuple[tuple[int, np.ndarray], ...] = ()  # the mask pages, with their indices
    low_byte_first: bool = False  # of 24-bit samples


def read(path: Path, max_megapixels: float) -> Contents:
    """Read every page, and set masks aside."""
    with path.open("rb") as file, TiffFile(file, **_PLAIN_TIFF) as tif:
        pages = _pages(tif)
        first = pages[0]
        # A very large ImageJ stack has tags for its first page alone.
        described = len(pages) == 1 and (tif.is_imagej or tif.is_shaped or tif.is_stk)
        copies = tif.series[0].size // first.size if described and first.size else 1
        _check_limit(tif, pages, copies, max_megapixels)
        options = [tiff_pages.options_like(page, tif.is_imagej) for page in pages] * copies
        _check_whole(tif, pages)
        stored = _untagged(tif, copies) if copies > 1 else map(tiff_pages.decode, pages)
        pages *= copies
        rasters, masks, low_byte_first = list[Raster](), [], False
        image_pages = [n for n, page in enumerate(pages) if not tiff_pages.is_mask(page)]
        if not image_pages:
            raise Refusal(ONE_BIT)
        main = pages[image_pages[0]]
        for n, (page, samples) in enumerate(zip(pages, stored, strict=True)):
            if n == image_pages[0] and tif.byteorder == "<":
                low_byte_first = tiff_pages.has_low_byte_first(page, samples)
            if tiff_pages.is_mask(page):
                masks.append((n, spool.keep(samples)))
            else:
                rasters.append(
                    tiff_pages.to_raster(page, samples, options[n], low_byte_first).kept()
                )
        has_page_tags = any(
            t not in options[0]["extratags"] for o in options[1:] for t in o["extratags"]
        )
        contiguous = copies > 1 or (tif.is_imagej and (not has_page_tags or _is_contiguous(pages)))
        block = exif.from_tiff(file, first.offset, tif.byteorder, tif.is_bigtiff)
        left_out = tiff_tags.left_out(tif, pages, has_exif=block is not None)
        axes = () if masks else _axes(tif, pages)
        return rasters, Metadata(
            "tiff",
            exif=block,
            icc_profile=main.iccprofile,
            xmp=tiff_tags.xmp(main),
            dpi=tiff_tags.dpi(main),
            cmyk=main.photometric == PHOTOMETRIC.SEPARATED,
            premultiplied=1 in main.extrasamples,
            native=Layout(
                byteorder=tif.byteorder,
                big=tif.is_bigtiff,
                pages=options,
                contiguous=contiguous,
                masks=tuple(masks),
                low_byte_first=low_byte_first,
            ),
            native_names=(*tiff_tags.native_names(pages, bool(block)), *["masks"] * bool(masks)),
            left_out=(*left_out, *["tags of the later pages"] * (contiguous and has_page_tags)),
            cfa=tiff_tags.cfa(main),
            nodata=tiff_pages.nodata(main, options[image_pages[0]]),
            companions=tiff_tags.companions(first, path.name),
            axes=axes if any(axis not in "IQ" for axis, _ in axes) else (),
            lengths=tuple(length for _, length in axes),
        )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write every page as it was read, or else with lossless compression."""
    layout = metadata.native_to("tiff") or Layout(
        "<", False, [tiff_pages.options_for(raster, metadata) for raster in rasters]
    )
    big = layout.big or sum(raster.samples.nbytes for raster in rasters) > 3.9e9
    masks, remaining = dict(layout.masks), iter(rasters)
    pages = [
        tiff_pages.from_mask(masks[n], options)
        if n in masks
        else tiff_pages.from_raster(next(remaining), options, layout.low_byte_first)
        for n, options in enumerate(layout.pages)
    ]
    parts = [([samples], options) for samples, options in pages]
    if layout.contiguous and len({(samples.shape, samples.dtype) for samples, _ in pages}) == 1:
        parts = [([samples for samples, _ in pages], pages[0][1])]
    tags = exif.parse(metadata.exif)
    directories = [code for code in exif.DIRECTORIES if tags.get_ifd(code)]
    valid = [c for c in directories if exif.directory_bytes(tags, c, 0, layout.byteorder, big)]
    # tifffile writes no pointers to EXIF directories, so the unused tag before each stands in.
    placeholders = [(code - 1, 16 if big else 4, 1, 0, True) for code in valid]
    with (
        path.open("w+b") as file,
        TiffWriter(file, byteorder=layout.byteorder, bigtiff=big, ome=False) as writer,
    ):
        for samples, options in parts:
            copied = [
                tiff_tags.for_writer(tag, layout.byteorder, path.name, metadata.companions)
                for tag in options["extratags"]
            ]
            options = (
                options | tiff_pages.data(samples, options) | {"extratags": copied + placeholders}
            )
            writer.write(metadata=None, software=False, maxworkers=1, **options)
            placeholders = []
            spool.release()
    if deep_masks := [n for n in masks if masks[n].dtype != bool]:
        with TiffFile(path, mode="r+", **_PLAIN_TIFF) as tif:
            for n in deep_masks:
                tiff_pages.mark_mask(tif.pages[n].aspage(), layout.pages[n])
    for code in valid:
        _append_directory(path, tags, code, layout.byteorder, big)
    if layout.byteorder == ">" or masks or any("bitspersample" in o for _, o in pages):
        _verify(path, [samples for samples, _ in pages])
    malformed = valid != directories or (metadata.exif and not tags)
    return ["malformed EXIF"] if malformed else []


def _check_limit(tif: TiffFile, pages: list[TiffPage], copies: int, max_megapixels: float) -> None:
    pixels = [page.size / min(page.samplesperpixel, 4) for page in pages]
    size = copies * sum(page.nbytes for page in pages)
    is_sparse = 2 * sum(any(page.databytecounts) for page in pages) < len(pages)
    is_plain = all(page.compression == COMPRESSION.NONE for page in pages)
    packed_size = copies * sum(page.size * np.min(page.bitspersample).item() / 8 for page in pages)
    is_stored = not is_sparse and (not is_plain or packed_size <= tif.filehandle.size)
    count = copies * len(pages)
    stacks.check_limit(count, copies * sum(pixels), size, max_megapixels, is_stored=is_stored)
    check_size(max(pixels), max_megapixels)
    check_size(max(math.prod(page.tile or (1,)) for page in pages), max(max_megapixels, 1))


def _untagged(tif: TiffFile, count: int) -> Iterator[np.ndarray]:
    """The samples of a stack that has tags for its first page alone."""
    series, first = tif.series[0], tif.pages.first
    if series.dataoffset is None:
        yield from series.asarray().reshape(count, *first.shaped)
        return
    for number in range(count):
        tif.filehandle.seek(series.dataoffset + number * first.nbytes)
        dtype = tif.byteorder + series.dtype.char
        yield tif.filehandle.read_array(dtype, first.size).reshape(first.shaped)


def _append_directory(path: Path, tags: Any, code: int, byteorder: str, big: bool) -> None:
    with TiffFile(path, **_PLAIN_TIFF) as tif:
        place = tif.pages.first.tags[code - 1]
    with path.open("r+b") as file:
        file.write(bytes(file.seek(0, 2) % 2))  # a directory starts at an even offset
        offset = file.tell()
        file.write(exif.directory_bytes(tags, code, offset, byteorder, big) or b"")
        file.seek(place.offset)
        file.write(
            struct.pack(byteorder + ("HHQQ" if big else "HHII"), code, place.dtype, 1, offset)
        )


def _verify(path: Path, expected: list[np.ndarray]) -> None:
    """Read an unusual layout back, since tifffile's writer is little tested on it."""
    with TiffFile(path, **_PLAIN_TIFF) as tif:
        if len(tif.pages) == len(expected) and all(
            tiff_pages.decode(page.aspage()).tobytes() == spool.loaded(samples).tobytes()
            for page, samples in zip(tif.pages, expected, strict=True)
        ):
            return
    raise ValueError(
        "A TIFF of this layout did not read back as it was meant, so none was written. "
        "Write another format, such as npy."
    )


def _pages(tif: TiffFile) -> list[TiffPage]:
    """Each page once. tifffile would follow a chain that loops for ever."""
    pages: dict[int, TiffPage] = {}
    for page in tif.pages:
        if page.offset in pages:
            break
        pages[page.offset] = page.aspage()
    return list(pages.values())


def _check_whole(tif: TiffFile, pages: list[TiffPage]) -> None:
    """tifffile only logs a broken chain of pages, and goes on with those that it found."""
    handle, last = tif.filehandle, pages[-1]
    handle.seek(last.offset)
    (count,) = struct.unpack(tif.tiff.tagnoformat, handle.read(tif.tiff.tagnosize))
    handle.seek(count * tif.tiff.tagsize, 1)
    ends = (sum(part) for p in pages for part in zip(p.dataoffsets, p.databytecounts, strict=True))
    following = handle.read(tif.tiff.offsetsize).ljust(tif.tiff.offsetsize, b"\0")
    is_last = struct.unpack(tif.tiff.offsetformat, following)[0] in {0, *(p.offset for p in pages)}
    if not is_last or max(ends) > handle.size:
        raise EOFError("some of its pages lie beyond its end")
    if len(pages) > 1 and tif.is_shaped and any(series.is_truncated for series in tif.series):
        raise Refusal("It holds several stacks without tags. Save each as its own file.")
    promised = (tif.imagej_metadata or {}).get("images", 1)
    if len(pages) == 1 and promised > 1 and tif.series[0].size < promised * last.size:
        raise EOFError(f"it lacks some of its {promised} images")


def _is_contiguous(pages: list[TiffPage]) -> bool:
    start, size = pages[0].dataoffsets[0], pages[0].nbytes
    return all(
        p.is_contiguous and p.dataoffsets[0] == start + n * size for n, p in enumerate(pages)
    )


def _axes(tif: TiffFile, pages: list[TiffPage]) -> Axes:
    """The axes that a description gives, if they take in all pages in the order of the file."""
    with suppress(Exception):  # a description may say anything, and the pixels do not depend on it
        if len(pages) > 1 and (tif.is_imagej or tif.is_ome or tif.is_shaped):
            series = tif.series[0]
            axes = stacks.page_axes(series.shape, series.axes)
            if len(tif.series) > 1 and len({(s.shape, s.axes) for s in tif.series}) == 1:
                axes = (("Q", len(tif.series)), *axes)
            listed = (page and page.offset for each in tif.series for page in each)
            in_order = not tif.is_ome or list(listed) == [page.offset for page in pages]
            whole = math.prod(length for _, length in axes) == len(pages)
            if in_order and whole:
                return axes
    return ()
