"""An image file in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.io import spool
from torch_hosvd.io.refusals import Refusal

Axes = tuple[tuple[str, int], ...]


class YuvPages(NamedTuple):
    """The mark of a video whose pages are its stored samples: luma, then U with V, for each frame.

    Attributes:
        pixel_format: The codec's description of the planes.
        title: Their depth, subsampling and range, in words.
        luma_gain: The deviation in luma of white noise that has a deviation of 1 in the RGB pages.
        chroma_gain: The same in U and V.
    """

    pixel_format: Any
    title: str
    luma_gain: float
    chroma_gain: float


@dataclass(frozen=True)
class FramePlace:
    """Where and when a frame of a scan was taken, and the scale of its values.

    Attributes:
        position: Of its first pixel, in millimetres.
        orientation: The direction cosines of its rows, and then of its columns.
        thickness: In millimetres, or 0 if it is not known.
        kind: What the frames of one volume have in common, such as being magnitudes and not phases.
        echo: The echo time.
        time: Numbers that sort the frames of one position and echo.
        slope: With ``intercept``, it takes the stored values to the scanner's units.
    """

    position: tuple[float, ...]
    orientation: tuple[float, ...]
    thickness: float = 0.0
    kind: tuple[str, ...] = ()
    echo: float = 0.0
    time: tuple[float, ...] = ()
    slope: float = 1.0
    intercept: float = 0.0


@dataclass(frozen=True)
class Metadata:
    """A file's metadata. Old pickles lack the later fields, and get the defaults."""

    format: str | None = None
    exif: bytes | None = None  # a TIFF structure, without JPEG's "Exif" prefix
    icc_profile: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    cmyk: bool = False
    premultiplied: bool = False
    native: Any = None  # format-specific metadata, of a type that its codec defines
    native_names: tuple[str, ...] = ()  # what ``native`` holds, in a user's words
    left_out: tuple[str, ...] = ()  # likewise, what no output will hold
    comment: bytes | None = None
    trailer: bytes = b""  # the bytes after the end of the image
    bits: int | None = None  # the depth of samples that do not fill their dtype
    axes: Axes = ()
    cfa: str | None = None
    nodata: float | None = None
    sidecars: tuple[tuple[str, bytes], ...] = ()
    companions: tuple[str, ...] = ()  # the other files of a multi-file OME-TIFF
    history: str = "Processed by torch-hosvd"  # for formats with a processing history
    lengths: tuple[int, ...] = ()  # of the axes along which the pages lie, if they have no names
    non_image: str | None = None  # what the pages hold, if the header says that they are no image
    ancillary: tuple[str, ...] = ()  # the names of arrays beside the pages, which are only copied
    all_data: bool = False  # whether such arrays were read as pages too
    yuv: YuvPages | None = None
    is_interlaced: bool = False  # whether the rows of each page belong to two fields in turn
    places: tuple[FramePlace, ...] = ()  # of each page, if the file gives them all

    def native_to(self, format: str) -> Any:
        """``native`` for the format that it came from, and ``None`` for any other."""
        return self.native if format == self.format else None


@dataclass(eq=False)
class ImageFile:
    """The pixels of a file, and all that :func:`write_image` needs to write its like.

    Attributes:
        pages: One ``(C, H, W)`` tensor for each page, in the file's dtype and units, without
            alpha. They lie as they are stored: the EXIF orientation stays in the metadata.
    """

    pages: list[Tensor] = field(repr=False)
    _alpha: list[np.ndarray | None] = field(default_factory=list, repr=False)
    _metadata: Metadata = field(default=Metadata(), repr=False)

    @property
    def pixels(self) -> Tensor:
        """The only page, ``(C, H, W)``, or a stack of all pages, ``(N, C, H, W)``. Assignable."""
        if len({(page.shape, page.dtype) for page in self.pages}) > 1:
            raise ValueError("The pages differ in size or depth. Take them one by one from .pages.")
        return self.pages[0] if len(self.pages) == 1 else torch.stack(self.pages)

    @pixels.setter
    def pixels(self, pixels: Tensor) -> None:
        self.pages = as_pages(pixels)

    @property
    def format(self) -> str | None:
        """What it was read from, such as ``"png"``, ``"jpeg"``, ``"tiff"`` or ``"fits"``."""
        return self._metadata.format

    @property
    def axes(self) -> tuple[tuple[str, int], ...]:
        """The axes along which the pages lie, slowest first, such as ``(("T", 9), ("Z", 5))``.

        The letters are tifffile's. It is empty unless the file says how its pages belong together.
        """
        return self._metadata.axes

    @property
    def cfa(self) -> str | None:
        """The colour filters of a mosaic's square tile, row by row, such as ``"RGGB"``."""
        return self._metadata.cfa

    @property
    def nodata(self) -> float | None:
        """The value that marks a missing sample, which may be NaN."""
        return self._metadata.nodata

    def __repr__(self) -> str:
        first = self.pages[0]
        return f"<ImageFile {self.format}: {len(self.pages)} × {tuple(first.shape)} {first.dtype}>"


@dataclass(frozen=True)
class Raster:
    """A page as the codecs see it: ``(H, W, S)`` samples, the last ``alphas`` being alpha."""

    samples: np.ndarray
    alphas: int = 0

    @classmethod
    def of(cls, samples: np.ndarray) -> Self:
        """Take the second of two samples, or the fourth of four, as alpha."""
        samples = np.atleast_3d(samples)
        return cls(samples, int(samples.shape[2] in (2, 4)))

    @property
    def channels(self) -> int:
        """The samples that are not alpha."""
        return self.samples.shape[2] - self.alphas

    def kept(self) -> "Raster":
        """The same page, on disk if its file is large: see ``spool``."""
        return Raster(spool.keep(self.samples), self.alphas)

    def grey_if_equal(self) -> "Raster":
        """One channel in place of three equal ones, which is what a palette of greys shows."""
        if self.channels == 3 and (self.samples[..., :2] == self.samples[..., 2:3]).all():
            return Raster(self.samples[..., 2:], self.alphas)
        return self

    def within(self, bits: int | None) -> np.ndarray:
        """The samples, with integers saturated at a depth of ``bits``."""
        if not bits or self.samples.dtype.kind in "fc" or bits >= 8 * self.samples.itemsize:
            return self.samples
        least = -(2 ** (bits - 1)) if self.samples.dtype.kind == "i" else 0
        return self.samples.clip(least, least + 2**bits - 1)


Contents = tuple[list[Raster], Metadata]


def as_pages(pixels: Tensor) -> list[Tensor]:
    """Split ``(H, W)``, ``(C, H, W)`` or ``(N, C, H, W)`` into pages."""
    if not isinstance(pixels, Tensor):
        raise TypeError(f"The pixels must be a tensor, not {type(pixels).__name__}.")
    if pixels.ndim not in (2, 3, 4) or pixels.numel() == 0:
        raise ValueError(
            f"The pixels have shape {tuple(pixels.shape)}, but must be (H, W), (C, H, W) or "
            "(N, C, H, W), and not empty."
        )
    return list(pixels[(None,) * (4 - pixels.ndim)])


def in_float32(image: ImageFile) -> ImageFile:
    """The same values in single precision. Alpha, which has no other units, then runs from 0 to 1."""
    alphas = [
        None
        if a is None
        else (a / (np.iinfo(a.dtype).max if a.dtype.kind in "iu" else 1)).astype("f4")
        for a in image._alpha
    ]
    singles = (
        page.to(torch.complex64 if page.is_complex() else torch.float32) for page in image.pages
    )
    pages = [torch.from_numpy(spool.keep(page.numpy())) for page in singles]
    return ImageFile(pages, alphas, replace(image._metadata, bits=None))


def from_rasters(rasters: Sequence[Raster], metadata: Metadata) -> ImageFile:
    """Set each page's alpha aside, and view the rest as a tensor."""
    image = ImageFile([], [], metadata)
    for raster in rasters:
        dtype = raster.samples.dtype
        if dtype.kind not in "iufc" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
            raise Refusal(f"It holds {dtype} values. Convert them to integers or floats.")
        samples = np.require(raster.samples, dtype.newbyteorder("="), ["C", "W", "A", "E"])
        image.pages.append(torch.from_numpy(samples)[..., : raster.channels].permute(2, 0, 1))
        alpha = samples[..., raster.channels :]
        image._alpha.append(spool.keep(alpha.copy()) if raster.alphas else None)
    return image


def to_rasters(image: ImageFile) -> Contents:
    """Undo :func:`from_rasters`."""
    alphas = image._alpha or [None] * len(image.pages)
    if len(alphas) != len(image.pages):
        raise ValueError(
            f"The image has {len(image.pages)} pages, but was read with {len(alphas)}. "
            "Write its .pixels alone, without the metadata."
        )
    rasters = []
    for page, alpha in zip(image.pages, alphas, strict=True):
        page = page.float() if page.dtype == torch.bfloat16 else page
        samples = page.permute(1, 2, 0).numpy(force=True)
        if alpha is None:
            rasters.append(Raster(samples))
        elif (alpha.shape[:2], alpha.dtype) == (samples.shape[:2], samples.dtype):
            rasters.append(Raster(np.concatenate([samples, alpha], axis=2), alpha.shape[2]).kept())
        else:
            raise ValueError(
                f"The pixels are {samples.shape[:2]} {samples.dtype}, but their alpha is "
                f"{alpha.shape[:2]} {alpha.dtype}. Keep the size and dtype that were read."
            )
    return rasters, image._metadata
