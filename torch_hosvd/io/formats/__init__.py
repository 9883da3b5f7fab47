"""The formats: how each is recognised, and what it can hold.

Each has a module of its name here, imported when it is first needed, with two functions::

    def read(path, max_megapixels) -> tuple[list[Raster], Metadata]
    def write(path, rasters, metadata, quality) -> list[str]  # names for what it left out

``read`` calls ``check_size`` before it allocates, or ``stacks.check_limit`` if it reads page by page.
It raises a ``Refusal`` for a valid file that it does not support. ``write`` gets a temporary path
with the final name, and pixels that its format can hold.
"""

import re
import zlib
from dataclasses import dataclass
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

from torch_hosvd.io import gzipped
from torch_hosvd.io.refusals import Refusal


@dataclass(frozen=True)
class Format:
    """How a format is recognised, and what it can hold.

    ``holds`` lists its capabilities. For pixels they are ``alpha``, ``premultiplied``, ``cmyk``,
    ``channels`` (any number), ``pages``, ``mixed`` (pages of different sizes), ``foreign`` (pixels
    read from another format), ``ancillary`` (arrays beside the image, which ``read`` takes as
    pages if given ``all_data``) and ``yuv`` (luma and chroma, which ``read`` takes as they are stored
    if given ``yuv``). For metadata they are ``exif``, ``orientation``, ``icc``, ``xmp``, ``dpi`` and
    ``comment``.
    """

    name: str  # also of its extra, if it needs a ``library``
    title: str
    suffixes: tuple[str, ...]
    signature: bytes  # a regular expression for the first bytes
    holds: frozenset[str]
    dtypes: tuple[str, ...] = ()  # none stands for all
    longest_side: int = 2**31 - 1
    library: str | None = None

    def check_installed(self) -> None:
        """Refuse a format whose extra is missing."""
        if self.library and not find_spec(self.library):
            raise Refusal(
                f"{self.title} needs {self.library}, which is not installed. "
                f'Install the extra: pip install "torch-hosvd[{self.name}]"'
            )

    def codec(self) -> ModuleType:
        """The module that reads and writes it."""
        self.check_installed()
        return import_module(f"{__name__}.{self.name}")


def _format(name: str, title: str, suffixes: str, signature: bytes, holds: str = "", dtypes: str = "",
            longest_side: int = 2**31 - 1, library: str | None = None) -> Format:  # fmt: skip
    return Format(name, title, tuple(suffixes.split()), signature, frozenset(holds.split()),
                  tuple(dtypes.split()), longest_side, library)  # fmt: skip


_PHOTO, _ARRAY = "foreign exif orientation icc xmp", "foreign channels pages"
_ALL_BUT_HALF = "uint8 int8 uint16 int16 uint32 int32 uint64 int64 float32 float64"
_RAW_SUFFIXES = (
    ".3fr .arw .bay .cr2 .cr3 .crw .cs1 .dcr .dcs .dng .erf .fff .gpr .iiq .k25 .kdc .mef .mos .mrw "
    ".nef .nrw .orf .ori .pef .pxn .qtk .raf .raw .rw2 .rwl .sr2 .srf .srw .sti .x3f"
)
# In the order in which signatures are tried: a DICOM or a raw file may begin as a TIFF does.
FORMATS = (
    _format("dicom", "DICOM", suffixes=".dcm .dicom .ima", signature=rb".{128}DICM",
            library="pydicom"),
    _format("raw", "camera raw", suffixes=_RAW_SUFFIXES, library="rawpy",
            signature=rb"II\*\0....CR|IIR[OS]|IIU\0|FUJIFILM|....ftypcrx "),
    _format("png", "PNG", suffixes=".png", signature=rb"\x89PNG\r\n\x1a\n",
            holds=f"{_PHOTO} alpha dpi comment", dtypes="uint8 uint16"),
    _format("jpeg", "JPEG", suffixes=".jpg .jpeg .jpe .jfif .mpo", signature=rb"\xff\xd8\xff",
            holds=f"{_PHOTO} cmyk dpi comment", dtypes="uint8", longest_side=65500),
    _format("tiff", "TIFF", suffixes=".tif .tiff .btf .tf8", signature=rb"II[*+]\0|MM\0[*+]",
            holds=f"{_PHOTO} {_ARRAY} mixed alpha premultiplied cmyk dpi"),
    _format("webp", "WEBP", suffixes=".webp", signature=rb"RIFF....WEBP",
            holds=f"{_PHOTO} alpha", dtypes="uint8", longest_side=16383),
    _format("avif", "AVIF", suffixes=".avif", signature=rb"....ftyp(....){0,8}avi[fs]",
            holds=f"{_PHOTO} alpha", dtypes="uint8", longest_side=32768),
    _format("jxl", "JPEG XL", suffixes=".jxl", signature=rb"\xff\x0a|\0\0\0\x0cJXL ",
            holds="foreign alpha exif xmp", dtypes="uint8 uint16 float16 float32"),
    _format("gif", "GIF", suffixes=".gif", signature=rb"GIF8[79]a",
            holds="foreign alpha comment", dtypes="uint8", longest_side=65535),
    _format("bmp", "BMP", suffixes=".bmp", signature=rb"BM.{13}\0\0\0",
            holds="foreign alpha dpi", dtypes="uint8"),
    _format("pnm", "PNM", suffixes=".pgm .ppm .pnm .pbm", signature=rb"P[1-6]\s+[#\d]",
            holds="foreign", dtypes="uint8 uint16"),
    _format("npy", "NPY", suffixes=".npy", signature=rb"\x93NUMPY", holds=f"{_ARRAY} alpha"),
    _format("fits", "FITS", suffixes=".fits .fit .fts .fz .fits.gz .fit.gz .fits.fz",
            signature=rb"SIMPLE  =", holds=f"{_ARRAY} ancillary", dtypes=_ALL_BUT_HALF,
            library="astropy"),
    _format("nifti", "NIfTI", suffixes=".nii .nii.gz", signature=rb".{344}n\+1\0|....n\+2\0",
            holds=_ARRAY, dtypes=f"{_ALL_BUT_HALF} complex64 complex128", library="nibabel"),
    _format("exr", "OpenEXR", suffixes=".exr", signature=rb"v/1\x01", library="OpenEXR",
            holds="foreign alpha premultiplied ancillary", dtypes="float16 float32"),
    _format("mrc", "MRC", suffixes=".mrc .mrcs .mrc.gz .map.gz", library="mrcfile",
            signature=rb".{208}MAP[ \0][D\x11\0]", holds=_ARRAY,
            dtypes="int8 uint8 int16 uint16 float16 float32 complex64"),
    _format("zarr", "OME-Zarr", suffixes=".zarr", signature=rb"(?!)", holds="channels",
            library="zarr"),
    _format("video", "video",
            ".mp4 .m4v .mov .mkv .webm .avi .mpg .mpeg .vob .ts .m2t .m2ts .mts .wmv .asf .3gp .3g2 "
            ".flv .mxf",
            rb"....(ftyp(?!hei|hev|mif1|msf1)|moov)|\x1aE\xdf\xa3|RIFF....AVI |\0\0\x01\xba|FLV\x01"
            rb"|\x30\x26\xb2\x75\x8e\x66\xcf\x11|\x06\x0e\x2b\x34\x02\x05\x01\x01"  # ASF and MXF
            rb"|(G.{187}){5}|(....G.{187}){5}",  # the packets of a transport stream
            "alpha yuv", "uint8 uint16", library="av"),
)  # fmt: skip
NAMED = {format.name: format for format in FORMATS}

#: Images that no codec here reads. In a folder they are reported, not ignored.
_UNSUPPORTED_SUFFIXES = {
    ".heic", ".heif", ".hif", ".jp2", ".j2k", ".jpx", ".jls", ".jxr", ".psd", ".psb", ".xcf", ".tga",
    ".pcx", ".dds", ".qoi", ".dpx", ".hdr", ".pfm", ".pam", ".sgi", ".czi", ".nd2", ".lif",
    ".oib", ".oir", ".vsi", ".ims", ".dv", ".dm3", ".dm4", ".ser", ".xisf", ".nrrd", ".mha", ".mhd",
    ".mgz", ".mnc",
}  # fmt: skip


def split_name(name: str) -> tuple[str, str]:
    """A file's stem and suffix, with a suffix such as ``.nii.gz`` taken whole."""
    double = "".join(Path(name).suffixes[-2:])
    suffix = double if by_suffix(double) else Path(name).suffix
    return name.removesuffix(suffix), suffix


def by_suffix(suffix: str) -> Format | None:
    """The format that a suffix such as ``.PNG`` stands for."""
    return next((format for format in FORMATS if suffix.lower() in format.suffixes), None)


def by_path(path: Path) -> Format | None:
    """The format that a file's name stands for."""
    return by_suffix(split_name(path.name)[1])


def by_name(name: str) -> Format:
    """The format to write for a name such as ``jpeg`` or ``jpg``."""
    format = NAMED.get(name.lower()) or by_suffix(f".{name}")
    if format is None or format.name == "raw":
        choices = ", ".join(f.suffixes[0][1:] for f in FORMATS if "foreign" in f.holds)
        raise ValueError(f"{name!r} is not a format that can be written. Choose from {choices}.")
    format.check_installed()
    return format


def identify(path: Path) -> Format:
    """The format of a file, by its content; or by its name, for formats that may lack a signature."""
    if is_zarr(path):
        return NAMED["zarr"]
    if path.exists() and not path.is_file():
        raise Refusal("It is a folder or a device, not an image file.")
    head, named = _head(path), by_path(path)
    by_content = _by_content(head)
    if not head:
        raise Refusal("It is empty.")
    if named and named.name == "raw" and by_content in (None, NAMED["tiff"]):
        return named  # most raw files are TIFFs whose first page is a mere preview
    if by_content or (named and named.name in ("dicom", "mrc", "video")):
        return by_content or named  # type: ignore[return-value]
    if head.startswith((b"\xef\xbb\xbf", b"\xff\xfe", b"\xfe\xff")):
        raise Refusal("It is text with a byte-order mark. Save a PGM or PPM as plain ASCII.")
    if path.suffix.lower() in _UNSUPPORTED_SUFFIXES or head[4:8] == b"ftyp":
        kind = "HEIF" if head[4:8] == b"ftyp" else path.suffix.lower()
        raise Refusal(f"Its format, {kind}, is not supported. Convert it to TIFF.")
    known = ", ".join(format.title for format in FORMATS)
    raise Refusal(f"It is not in any of the formats that are read: {known}.")


def is_zarr(path: Path) -> bool:
    """Whether a folder is a Zarr store, and so one image."""
    marks = ("zarr.json", ".zgroup", ".zarray")
    try:
        return path.is_dir() and any((path / mark).is_file() for mark in marks)
    except OSError:
        return False


def is_image(path: Path) -> bool:
    """Whether a file is a picture in one of the formats that need no extra."""
    format = guess(path)
    return format is not None and format.library is None


def is_input(path: Path) -> bool:
    """Whether a file in a folder is an image of any kind: one to denoise, or else to report."""
    return path.suffix.lower() in _UNSUPPORTED_SUFFIXES or guess(path) is not None


def guess(path: Path) -> Format | None:
    """The format of a file in a folder, which is opened only if its suffix leaves doubt."""
    if named := by_path(path):
        return None if _is_source_code(path) else named
    try:
        format = _by_content(_head(path)) if path.is_file() and path.name != "DICOMDIR" else None
    except OSError:
        return None
    # These signatures are ambiguous: text may match PGM's, audio video's, and anything JPEG XL's.
    return format if format and format.name not in ("pnm", "video", "jxl") else None


def _is_source_code(path: Path) -> bool:
    """TypeScript has the suffixes of transport streams, whose packets are never free of zero bytes."""
    try:
        return (
            path.suffix.lower() in (".ts", ".mts") and path.is_file() and b"\0" not in _head(path)
        )
    except OSError:
        return False


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(4096)
    if head.startswith(gzipped.SIGNATURE):
        try:
            inner = zlib.decompressobj(wbits=31).decompress(head, 4096)
        except zlib.error:
            return head
        format = _by_content(inner)
        if format and any(suffix.endswith(".gz") for suffix in format.suffixes):
            return inner
    return head


def _by_content(head: bytes) -> Format | None:
    return next((f for f in FORMATS if re.match(f.signature, head, re.DOTALL)), None)
