"""The formats: how each is recognised, and what it can hold."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from torch_hosvd.io import npy, pillow, png, pnm, tiff
from torch_hosvd.io.image import Metadata, Raster


@dataclass(frozen=True)
class Format:
    """A codec and its limits. One with no ``dtypes`` holds any dtype, channels and pages."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes  # a regular expression for the first bytes
    read: Callable[[BinaryIO, float], tuple[list[Raster], Metadata]]  # given the most megapixels
    write: Callable[[BinaryIO, list[Raster], Metadata, int], None]  # given the quality
    dtypes: tuple[str, ...] = ()
    holds: str = ""  # words among: alpha, cmyk, premultiplied, metadata
    longest_side: int = 2**31 - 1

    def check_holds(self, rasters: Sequence[Raster], metadata: Metadata) -> None:
        """Refuse pixels that this format would change or drop."""
        samples, channels = rasters[0].samples, rasters[0].channels
        losses = {
            "alpha": any(raster.alphas for raster in rasters) and "alpha" not in self.holds,
            "CMYK": metadata.cmyk and "cmyk" not in self.holds,
            "premultiplied alpha": metadata.premultiplied and "premultiplied" not in self.holds,
            f"a side over {self.longest_side} pixels": max(samples.shape[:2]) > self.longest_side,
            "pages that differ in size or depth": self.name == "npy"
            and len({(raster.samples.shape, raster.samples.dtype) for raster in rasters}) > 1,
        }
        if self.dtypes:
            depth = f"{8 * samples.itemsize}-bit ({samples.dtype.name}) values"
            losses |= {
                depth: samples.dtype.name not in self.dtypes,
                f"{len(rasters)} pages": len(rasters) > 1,
                f"{channels} channels": channels not in ((4,) if metadata.cmyk else (1, 3)),
                "several alpha channels": rasters[0].alphas > 1,
            }
        if lost := [what for what, is_lost in losses.items() if is_lost]:
            raise ValueError(f"{self.name.upper()} cannot hold {' or '.join(lost)}. Write TIFF.")


_8, _16 = ("uint8",), ("uint8", "uint16")
FORMATS = (
    Format("png", (".png",), rb"\x89PNG\r\n\x1a\n", png.read, png.write, _16, "alpha metadata"),
    Format(
        "jpeg", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff",
        pillow.read_jpeg, pillow.write_jpeg, _8, "cmyk metadata", 65500,
    ),
    Format(
        "tiff", (".tif", ".tiff", ".btf", ".tf8"), rb"II[*+]\0|MM\0[*+]",
        tiff.read, tiff.write, (), "alpha cmyk premultiplied metadata",
    ),
    Format(
        "webp", (".webp",), rb"RIFF....WEBP",
        pillow.read_webp, pillow.write_webp, _8, "alpha metadata", 16383,
    ),
    Format("bmp", (".bmp",), rb"BM.{13}\0\0\0", pillow.read_bmp, pillow.write_bmp, _8, "alpha"),
    Format("pnm", (".pgm", ".ppm", ".pnm", ".pbm"), rb"P[1-6]\s+[#\d]", pnm.read, pnm.write, _16),
    Format("npy", (".npy",), rb"\x93NUMPY", npy.read, npy.write, (), "alpha"),
)  # fmt: skip

#: Most raw files are TIFFs whose first page is a mere preview.
RAW_SUFFIXES = {
    ".3fr", ".arw", ".cr2", ".dcr", ".dng", ".erf", ".fff", ".iiq", ".kdc", ".mef", ".mos", ".nef",
    ".nrw", ".pef", ".sr2", ".srf", ".srw",
}  # fmt: skip


def by_suffix(suffix: str) -> Format | None:
    """The format that a suffix such as ``.PNG`` stands for."""
    return next((format for format in FORMATS if suffix.lower() in format.suffixes), None)


def by_name(name: str) -> Format:
    """The format that a name such as ``jpeg`` or ``jpg`` stands for."""
    if format := by_suffix(f".{name}"):
        return format
    raise ValueError(
        f"{name!r} is not a format that can be written. "
        "Choose png, jpg, tif, webp, bmp, pgm, ppm or npy."
    )


def by_content(head: bytes) -> Format | None:
    """The format of a file that starts with ``head``, 64 bytes or more."""
    return next((f for f in FORMATS if re.match(f.signature, head, re.DOTALL)), None)


def is_image(path: Path) -> bool:
    """Whether a file's name or content makes it an image: one to denoise, or else to report."""
    if path.suffix.lower() in RAW_SUFFIXES:
        return False
    if by_suffix(path.suffix) or path.suffix.lower() == ".gif":
        return True
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            format = by_content(file.read(64))
    except OSError:
        return False
    return format is not None and format.name != "pnm"  # plain text may begin as a PGM does
