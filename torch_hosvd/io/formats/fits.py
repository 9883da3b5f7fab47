"""FITS, through astropy. Tables, and extensions such as masks and errors, are copied."""

import io
import math
import re
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from torch_hosvd.io import gzipped, stacks
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import NoImage, check_bytes, check_size

#: The names of extensions that describe an image, and are none themselves.
_ANCILLARY = re.compile(
    r"""(^|[\W_])(
    (STD)?ERR(S|ORS?)?|(I|INV)?[-_]?VAR(IANCE)?|STAT|UNC(ERT\w*)?|(INV)?SIG(MA)?|STD(DEV)?|RMS|NOISE
    |(ERR|VAR|RMS|SIG|NOISE|WT|WHT|WEIGHT|W|EXP|COV|HIT|FLAG)MAP|WHT|WGT|WEIGHTS?|COVAR\w*
    |EXP(OSURE|TIME)?|N(EXP|USED|COMBINE|OBS)|HITS|COV(ERAGE)?|CON(TEXT)?|CTX|SAMP|TIME|AREA
    |(PIXEL|GROUP)?DQ|\w*MASKS?|MSK|BPM|BAD[-_\ ]?PIX\w*|FLAGS?|QUAL(ITY)?|SEG\w*
    |PSF|WAVE\w*|WCSDVARR|D2IMARR
    )($|[\W_\d])""",
    re.VERBOSE,
)
#: The keywords in which observatories name an array's role.
_ROLES = ("EXTNAME", "EXTTYPE", "HDUCLAS2", "PRODTYPE")
_AXIS_TYPES = {
    "E": ("FREQ", "WAVE", "AWAV", "VELO", "VRAD", "VOPT", "FELO", "ENER"),
    "T": ("TIME", "UTC"),
}
_AS_STORED: dict[str, Any] = {"do_not_scale_image_data": True, "memmap": False}


def read(path: Path, max_megapixels: float, all_data: bool = False) -> Contents:
    """Read the pictures, in their stored levels. The native metadata is the whole file."""
    with gzipped.reading(path) as file:
        _check_claims(fits.open(file, **_AS_STORED), max_megapixels, all_data)
        file.seek(0)
        data = file.read(int(8e6 * max_megapixels) + 10**7)
        hdus = fits.open(io.BytesIO(data), **_AS_STORED)
        ancillary = [role for hdu in hdus if not all_data and (role := _ancillary_role(hdu))]
        if not (pictures := _pictures(hdus, all_data)):
            raise NoImage(f"only {', '.join(ancillary) or 'tables or spectra'}", bool(ancillary))
        rasters = [r for hdu in pictures for r in stacks.split(_stored_values(hdu), _axes(hdu))]
    first = pictures[0]
    return rasters, Metadata(
        "fits",
        native=data,
        native_names=("FITS headers", *["other extensions"] * (len(hdus) > len(pictures) + 1)),
        axes=stacks.page_axes(first.shape, _axes(first)) if len(pictures) == 1 else (),
        cfa=_cfa(first.header) if "S" not in _axes(first) else None,
        nodata=_nodata(pictures),
        ancillary=tuple(dict.fromkeys(ancillary)),
        all_data=all_data,
    )


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write the file that was read with new pixels, or else one plain array."""
    with gzipped.writing(path) as file:
        if data := metadata.native_to("fits"):
            hdus, remaining = fits.open(io.BytesIO(data), **_AS_STORED), list(rasters)
            pictures = _pictures(hdus, metadata.all_data)
            if len(rasters) != sum(stacks.count(hdu.shape, _axes(hdu)) for hdu in pictures):
                raise ValueError("The pages do not match the file's images. Read it again.")
            for hdu in pictures:
                count = stacks.count(hdu.shape, _axes(hdu))
                _replace(
                    hdu, stacks.join(remaining[:count], hdu.shape, _axes(hdu)), metadata.history
                )
                del remaining[:count]
        else:
            planes, shape = stacks.planar(rasters)
            hdus = fits.HDUList(
                [fits.PrimaryHDU(stacks.join(planes, shape, "QQYX"[-len(shape) :]))]
            )
        buffer = io.BytesIO()
        hdus.writeto(buffer, output_verify="ignore")
        file.write(buffer.getbuffer())
    return []


def _check_claims(hdus: fits.HDUList, max_megapixels: float, all_data: bool) -> None:
    """Each header is read only once those before it have passed."""
    pixels = size = 0.0
    for hdu in hdus:
        if _is_picture(hdu, all_data):
            pixels += math.prod(hdu.shape) / (3 if "S" in _axes(hdu) else 1)
            check_size(pixels, max_megapixels)
        size += hdu.size
        check_bytes(size, max_megapixels)


def _is_array(hdu: Any) -> bool:
    return hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape) > 0


def _ancillary_role(hdu: Any) -> str | None:
    """The name of an array of errors, weights, flags or the like."""
    roles = (str(hdu.header.get(keyword, "")).upper() for keyword in _ROLES)
    return next(filter(_ANCILLARY.search, roles), None) if _is_array(hdu) else None


def _is_picture(hdu: Any, all_data: bool) -> bool:
    return _is_array(hdu) and (all_data or not _ancillary_role(hdu))


def _pictures(hdus: fits.HDUList, all_data: bool) -> list[Any]:
    return [hdu for hdu in hdus if _is_picture(hdu, all_data)]


def _axes(hdu: Any) -> str:
    kinds = [str(hdu.header.get(f"CTYPE{n}", "")).upper() for n in range(len(hdu.shape), 2, -1)]
    if hdu.shape[:-2] == (3,) and kinds[0] in ("", "RGB"):
        return "SYX"
    letters = (
        next((a for a in _AXIS_TYPES if kind.startswith(_AXIS_TYPES[a])), "Q") for kind in kinds
    )
    return "".join(letters) + "YX"


def _offset(header: fits.Header) -> int:
    """The BZERO by which FITS stores unsigned integers and signed bytes, or 0 if not in use."""
    bits = header["BITPIX"]
    offset = -128 if bits == 8 else 2 ** (bits - 1) if bits > 0 else 0
    return offset if (header.get("BZERO"), header.get("BSCALE", 1)) == (offset, 1) else 0


def _flip_signedness(array: np.ndarray) -> np.ndarray:
    size = array.itemsize
    flipped = array.astype(f"u{size}") ^ np.array(1 << 8 * size - 1, f"u{size}")
    return flipped.view(f"{'i' if array.dtype.kind == 'u' else 'u'}{size}")


def _stored_values(hdu: Any) -> np.ndarray:
    return _flip_signedness(hdu.data) if _offset(hdu.header) else hdu.data


def _nodata(pictures: list[Any]) -> float:
    for header in (hdu.header for hdu in pictures):
        if header["BITPIX"] > 0 and isinstance(header.get("BLANK"), int):
            return header["BLANK"] + _offset(header)
    return math.nan


def _cfa(header: fits.Header) -> str | None:
    pattern = str(header.get("BAYERPAT", "")).strip().upper()
    if sorted(pattern) != list("BGGR"):
        return None
    shift = [int(header.get(key, 0)) for key in ("YBAYROFF", "XBAYROFF")]
    return "".join(np.roll(np.reshape(list(pattern), (2, 2)), shift, (0, 1)).flat)


def _replace(hdu: Any, levels: np.ndarray, history: str) -> None:
    """Put new pixels in the place of the old, which keeps the header as it was."""
    if levels.dtype.name == _stored_values(hdu).dtype.name:
        hdu.data[...] = _flip_signedness(levels) if _offset(hdu.header) else levels
    else:
        scaling = {} if _offset(hdu.header) else hdu.header
        scaling = {key: scaling[key] for key in ("BSCALE", "BZERO") if key in scaling}
        if levels.dtype.kind == "f" and "BLANK" in hdu.header:
            levels[levels == hdu.header.pop("BLANK") + _offset(hdu.header)] = np.nan
        hdu.data = levels
        hdu.header.update(scaling)
    if isinstance(hdu, fits.CompImageHDU):  # the old setting may round the values again
        exact = levels.dtype.kind != "f" and hdu.compression_type == "RICE_1"
        hdu.compression_type, hdu.quantize_level = "RICE_1" if exact else "GZIP_2", 0.0
    hdu.header.add_history(history.encode("ascii", "replace").decode())
    had_sums = [hdu.header.pop(key, None) for key in ("CHECKSUM", "DATASUM")] != [None, None]
    if had_sums and not isinstance(hdu, fits.CompImageHDU):
        hdu.add_checksum(when="renewed")  # no timestamp, so output is reproducible
