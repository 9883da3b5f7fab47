"""One page of a TIFF: its samples as they are stored, and the options for writing it back."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import imagecodecs
import numpy as np
from tifffile import COMPRESSION, FILETYPE, PHOTOMETRIC, TIFF, TiffPage

from torch_hosvd.io import spool
from torch_hosvd.io.formats import tiff_tags
from torch_hosvd.io.image import Metadata, Raster
from torch_hosvd.io.refusals import Refusal, unsupported

Options = dict[str, Any]

_LOSSLESS = {"NONE", "LZW", "ADOBE_DEFLATE", "DEFLATE", "PACKBITS", "ZSTD", "LZMA"}
_PHOTOMETRICS = {"MINISBLACK", "MINISWHITE", "RGB", "PALETTE", "SEPARATED", "MASK", "CFA"}
_ROWS_PER_STRIP = 64  # of packed samples


def is_mask(page: TiffPage) -> bool:
    """Whether a page has no levels to denoise."""
    marked = page.subfiletype & FILETYPE.MASK or page.photometric == PHOTOMETRIC.MASK
    return bool(marked) or page.bitspersample == page.samplesperpixel == 1


def options_like(page: TiffPage, imagej: bool) -> Options:
    """The options for writing a page back. An encoding that cannot be read is refused here."""
    photometric, compression = _encoding(page)
    palette = photometric == PHOTOMETRIC.PALETTE and not is_mask(page)
    shows_colours = palette and not imagej  # ImageJ's are measured values, in false colour
    extra_samples = [kind if kind in (0, 1) else 2 for kind in page.extrasamples]
    if photometric == PHOTOMETRIC.RGB and page.samplesperpixel == 4:
        extra_samples = extra_samples or [2]
    options: Options = {
        "photometric": photometric,
        "planarconfig": 1 + (page.planarconfig == 2) if page.samplesperpixel > 1 else None,
        "extrasamples": extra_samples or None,
        "tile": page.tile if page.tile and not any(side % 16 for side in page.tile) else None,
        "compression": compression if compression.name in _LOSSLESS else "zlib",
        "predictor": page.predictor != 1 and page.bitspersample != 1,
        "subfiletype": page.subfiletype,
        "extratags": tiff_tags.copied(page, shows_colours),
        **tiff_tags.resolution(page),
    }
    if shows_colours:
        colours = _colours(page)
        grey = (colours == colours[:, :1]).all() and not page.iccprofile
        options["photometric"] = PHOTOMETRIC.MINISBLACK if grey else PHOTOMETRIC.RGB
        options["planarconfig"] = None if grey and not extra_samples else 1
    elif photometric == PHOTOMETRIC.PALETTE:
        options["colormap"] = page.colormap
    elif _is_packed(page):
        options |= {"bitspersample": page.bitspersample, "compression": None, "predictor": None}
    return options


def options_for(raster: Raster, metadata: Metadata) -> Options:
    """How to write a page that comes from another format."""
    shown = 4 if metadata.cmyk else 3 if raster.channels == 3 else 1
    alpha = 1 if metadata.premultiplied else 2
    return {
        "photometric": {1: "minisblack", 3: "rgb", 4: "separated"}[shown],
        "planarconfig": 1 if raster.samples.shape[2] > 1 else None,
        "extrasamples": [0] * (raster.channels - shown) + [alpha] * raster.alphas or None,
        "compression": "zlib",
        "predictor": raster.samples.dtype.kind in "iu" and raster.samples.itemsize <= 4,
        "resolution": metadata.dpi,
        "extratags": tiff_tags.translated(metadata),
    }


def decode(page: TiffPage) -> np.ndarray:
    """A page's samples as ``(planes, 1, H, W, interleaved samples)``."""
    stored = page.asarray(squeeze=False, maxworkers=1)
    if page.bitspersample == 24 and _is_packed(page):
        # Each release of imagecodecs turns the samples round in one of the two byte orders.
        one = imagecodecs.packints_decode(b"\0\0\1", f"{page.parent.byteorder}u4", 24)[0]
        return stored if one == 1 else stored.byteswap()
    return stored


def to_raster(page: TiffPage, stored: np.ndarray, options: Options, low_byte_first: bool) -> Raster:
    """The picture that a page shows, from what :func:`decode` gave."""
    samples = np.moveaxis(stored[:, 0], 0, 2).reshape(page.imagelength, page.imagewidth, -1)
    extra_samples = [kind != 0 for kind in options["extrasamples"] or ()]
    alphas = len(extra_samples) - extra_samples.index(True) if any(extra_samples) else 0
    if low_byte_first and options.get("bitspersample") == 24:
        samples = _reversed_bytes(samples)
    if page.photometric == PHOTOMETRIC.PALETTE and "colormap" not in options:
        colours = _colours(page)[:, : 3 if options["photometric"] == PHOTOMETRIC.RGB else 1]
        samples = np.concatenate([colours[samples[..., 0]], samples[..., 1:].astype(np.uint8)], 2)
    return Raster(_white_is_high(samples, options), alphas)


def from_raster(
    raster: Raster, options: Options, low_byte_first: bool
) -> tuple[np.ndarray, Options]:
    """Undo :func:`to_raster`, and drop the options that a new dtype has made untrue."""
    bits, dtype = options.get("bitspersample"), raster.samples.dtype
    if bits and dtype != np.min_scalar_type(2**bits - 1):
        options, bits = {k: v for k, v in options.items() if k != "bitspersample"}, None
    samples = _white_is_high(raster.within(bits), options)
    if low_byte_first and bits == 24:
        samples = _reversed_bytes(samples)
    if samples is not raster.samples:
        samples = spool.keep(samples)
    if samples.shape[2] == 1:
        return samples[..., 0], options
    return np.moveaxis(samples, 2, 0) if options["planarconfig"] == 2 else samples, options


def from_mask(stored: np.ndarray, options: Options) -> tuple[np.ndarray, Options]:
    """A mask's samples and options. tifffile marks only 1-bit pages as masks: see ``mark_mask``."""
    if stored.dtype != bool:
        options = options | {"subfiletype": FILETYPE.PAGE}  # any but zero gets the tag written
        if options["photometric"] == PHOTOMETRIC.MASK:
            options["photometric"] = PHOTOMETRIC.MINISBLACK
    return stored.squeeze(tuple(n for n in (0, 1, 4) if stored.shape[n] == 1)), options


def mark_mask(page: TiffPage, options: Options) -> None:
    """Restore the tags that :func:`from_mask` replaced, in a file that is open for writing."""
    page.tags["NewSubfileType"].overwrite(int(options["subfiletype"]))
    page.tags["PhotometricInterpretation"].overwrite(int(options["photometric"]))


def data(pages: list[np.ndarray], options: Options) -> Options:
    """The arguments that hand over pages of one size. tifffile would pack big-endian ones wrongly."""
    bits = options.get("bitspersample")
    if len(pages) > 1 and not (bits or options.get("tile")):
        sides = (len(pages), *pages[0].shape)
        return {"data": map(spool.loaded, pages), "shape": sides, "dtype": pages[0].dtype}
    samples = pages[0]
    if len(pages) > 1:
        samples = np.stack(pages, out=spool.empty((len(pages), *samples.shape), samples.dtype))
    if not bits:
        return {"data": samples}
    interleaved = options["planarconfig"] == 1
    height = samples.shape[-3 if interleaved else -2]
    width = samples.shape[-1] * (samples.shape[-2] if interleaved else 1)
    strips = _packed(samples.reshape(-1, height, width), bits)
    shape = {
        "shape": samples.shape,
        "dtype": samples.dtype,
        "rowsperstrip": _ROWS_PER_STRIP,
        "tile": None,
    }
    return {"data": strips, **shape}


def has_low_byte_first(page: TiffPage, stored: np.ndarray) -> bool:
    """Whether a little-endian page of 24 bits is stored as libtiff does it, and not as tifffile does.

    The file does not record the order, so the one that gives the smoother image is taken.
    """
    if page.bitspersample != 24 or stored.dtype.kind != "u":
        return False
    part = stored[0, 0, :: max(1, page.imagelength // 64), :, 0]
    high, low = (np.abs(np.diff(x.astype(np.int64))).sum() for x in (part, _reversed_bytes(part)))
    return bool(low < high)


def nodata(page: TiffPage, options: Options) -> float | None:
    """GDAL's no-data value, in the levels of :func:`to_raster`."""
    text = {code: value for code, _, _, value, _ in options["extratags"]}.get(
        tiff_tags.NO_DATA, b""
    )
    with suppress(ValueError):
        value = float(text.strip(b"\0").replace(b",", b"."))
        is_flipped = _is_flipped(np.dtype(page.dtype), options)
        return 2**page.bitspersample - 1 - value if is_flipped else value
    return None


def _encoding(page: TiffPage) -> tuple[PHOTOMETRIC, COMPRESSION]:
    if tiff_tags.DNG_VERSION in page.tags:
        raise Refusal("It is a camera's raw file. Give it the suffix .dng.")
    if page.compression not in TIFF.DECOMPRESSORS:
        raise unsupported(f"the compression {getattr(page.compression, 'name', page.compression)}")
    compression, name = COMPRESSION(page.compression), getattr(page.photometric, "name", "unknown")
    if 262 not in page.tags:  # some instruments leave it out
        name = "RGB" if page.samplesperpixel in (3, 4) else "MINISBLACK"
    if name == "YCBCR" and "JPEG" in compression.name:
        name = "RGB"  # as it is decoded
    if name not in _PHOTOMETRICS or page.imagedepth > 1:
        kind = "a volume in one page" if page.imagedepth > 1 else f"{name} samples"
        raise unsupported(kind, "Save it as grey, RGB or CMYK pages.")
    if page.samplesperpixel - len(page.extrasamples) < {"RGB": 3, "SEPARATED": 4}.get(name, 1):
        raise unsupported(f"{name} with too few samples ({page.samplesperpixel})")
    if page.dtype is None or (page.bitspersample == 1 and page.samplesperpixel > 1):
        kind = getattr(page.sampleformat, "name", "UINT")
        raise unsupported(
            f"{page.bitspersample}-bit {kind} samples", "Save it with 8, 16 or 32 bits."
        )
    return PHOTOMETRIC[name], compression


def _is_packed(page: TiffPage) -> bool:
    odd = isinstance(page.bitspersample, int) and page.bitspersample not in (1, 8, 16, 32, 64)
    return odd and np.dtype(page.dtype).kind == "u"


def _packed(planes: np.ndarray, bits: int) -> Iterator[bytes]:
    for plane in planes:
        for top in range(0, len(plane), _ROWS_PER_STRIP):
            strip = plane[top : top + _ROWS_PER_STRIP]
            digits = np.unpackbits(strip.astype(">u4", order="C")[..., None].view(np.uint8), axis=2)
            yield np.packbits(digits[..., -bits:].reshape(len(strip), -1), axis=1).tobytes()


def _reversed_bytes(samples: np.ndarray) -> np.ndarray:
    return samples.astype(np.uint32).byteswap() >> 8


def _colours(page: TiffPage) -> np.ndarray:
    colours = np.asarray(page.colormap).T
    return (colours >> 8 if colours.max() > 255 else colours).astype(np.uint8)


def _is_flipped(dtype: np.dtype, options: Options) -> bool:
    return options["photometric"] == PHOTOMETRIC.MINISWHITE and dtype.kind == "u"


def _white_is_high(samples: np.ndarray, options: Options) -> np.ndarray:
    """Flip the levels of a page whose zero is white. This is its own inverse."""
    if not _is_flipped(samples.dtype, options):
        return samples
    samples = samples.copy()
    samples[..., 0] = 2 ** options.get("bitspersample", 8 * samples.itemsize) - 1 - samples[..., 0]
    return samples
