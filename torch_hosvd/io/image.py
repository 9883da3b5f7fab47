"""An image file in memory."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

ONE_BIT = "It is a 1-bit image, with no levels to denoise. Use a grey scan of the original."
ANIMATED = "It is animated. Save its frames as separate files, or as a multi-page TIFF."


@dataclass(frozen=True)
class Metadata:
    """What a file says about its pixels."""

    format: str | None = None
    exif: bytes | None = None  # a TIFF structure, without JPEG's "Exif" prefix
    icc_profile: bytes | None = None
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    cmyk: bool = False
    premultiplied: bool = False
    native: Any = None  # what only a file of the same format can hold; its codec knows the type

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
        """What it was read from: png, jpeg, tiff, webp, bmp, pnm or npy."""
        return self._metadata.format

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


def from_rasters(rasters: Sequence[Raster], metadata: Metadata) -> ImageFile:
    """Set each page's alpha aside, and view the rest as a tensor."""
    image = ImageFile([], [], metadata)
    for raster in rasters:
        dtype = raster.samples.dtype
        if dtype.kind not in "iuf" or dtype.itemsize > 8:
            raise ValueError(f"It holds {dtype} values. Convert them to integers or floats.")
        samples = np.require(raster.samples, dtype.newbyteorder("="), ["C", "W", "A", "E"])
        image.pages.append(torch.from_numpy(samples)[..., : raster.channels].permute(2, 0, 1))
        image._alpha.append(samples[..., raster.channels :].copy() if raster.alphas else None)
    return image


def to_rasters(image: ImageFile) -> tuple[list[Raster], Metadata]:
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
            rasters.append(Raster(np.concatenate([samples, alpha], axis=2), alpha.shape[2]))
        else:
            raise ValueError(
                f"The pixels are {samples.shape[:2]} {samples.dtype}, but their alpha is "
                f"{alpha.shape[:2]} {alpha.dtype}. Keep the size and dtype that were read."
            )
    return rasters, image._metadata


def check_size(pixels: float, max_megapixels: float) -> None:
    """Refuse a header's claim before anything is allocated for it."""
    if pixels <= 0:
        raise ValueError("It holds no pixels.")
    if pixels > max_megapixels * 1e6:
        raise ValueError(
            f"Its header claims {pixels / 1e6:.6g} megapixels, over the limit of "
            f"{max_megapixels:g}. If that is true, raise --max-megapixels (max_megapixels=)."
        )
