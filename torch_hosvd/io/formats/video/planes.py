"""The samples of a frame as they are stored: one array for each component."""

import re
from dataclasses import dataclass
from typing import Any, Self

import av
import numpy as np

#: Y, U and V, or R, G and B, or grey; and then any alpha. Chroma planes may be smaller.
Planes = list[np.ndarray]

UNSPECIFIED = 2  # FFmpeg's code for an unknown matrix, transfer function or set of primaries
LIMITED_RANGE, FULL_RANGE = 1, 2
_CHROMA_NAMES = {
    (1, 1): "444", (1, 2): "422", (2, 2): "420", (2, 1): "440", (1, 4): "411", (4, 4): "410",
}  # fmt: skip


@dataclass(frozen=True)
class PixelFormat:
    """One of FFmpeg's pixel formats, with the range and the matrix that give its samples meaning.

    Attributes:
        model: ``"grey"``, ``"RGB"`` or ``"YUV"``.
        bits: The depth of the planes, from 8 to 16.
        subsampling: The rows and columns of pixels that share a chroma sample.
        full_range: False for YUV whose black and white are 16 and 235, in 8 bits.
        matrix: The code of the YUV matrix in ITU-T H.273.
        is_interlaced: Whether the rows of each plane belong to two fields in turn.
    """

    name: str
    model: str
    bits: int
    subsampling: tuple[int, int]
    has_alpha: bool
    full_range: bool
    matrix: int
    is_interlaced: bool

    @classmethod
    def named(cls, name: str, full_range: bool, matrix: int, is_interlaced: bool) -> Self:
        """The format of that name. Only YUV can have a limited range."""
        format = av.VideoFormat(name)
        components = format.components
        is_rgb = format.is_rgb or format.has_palette or name.startswith("xyz")
        model = "RGB" if is_rgb else "grey" if len(components) < 3 else "YUV"
        bits = min(max(components[0].bits, 8), 16)
        if is_rgb and not format.is_planar and bits > 8:
            bits = 16
        return cls(
            name,
            model,
            bits,
            subsampling=(4 // format.chroma_height(4), 4 // format.chroma_width(4)),
            has_alpha=any(component.is_alpha for component in components),
            full_range=full_range or model != "YUV" or name.startswith("yuvj"),
            matrix=matrix,
            is_interlaced=is_interlaced,
        )

    @classmethod
    def of(cls, frame: Any) -> Self:
        """The format of a decoded frame. A palette stands for the colours that it shows."""
        name = frame.format.name
        if frame.format.has_palette:
            name = "rgb24" if frame.to_ndarray(format="rgba")[..., 3].min() == 255 else "rgba"
        return cls.named(
            name, frame.color_range == FULL_RANGE, frame.colorspace, frame.interlaced_frame
        )

    @property
    def dtype(self) -> np.dtype:
        """The type of the planes' samples."""
        return np.dtype(np.uint8 if self.bits == 8 else "<u2")

    @property
    def is_converted(self) -> bool:
        """Whether planes of integers only approximate it, as they do floats, XYZ and mosaics."""
        return bool(re.search(r"^bayer|^xyz|f16|32[bl]e$", self.name))

    @property
    def unpacked_name(self) -> str:
        """The format that holds the same samples, each in a byte or a little-endian word."""
        depth, alpha = f"{self.bits}le" * (self.bits > 8), "a" * self.has_alpha
        if self.name.startswith("yuvj"):
            return self.name
        if self.model == "YUV":
            return f"yuv{alpha}{_CHROMA_NAMES[self.subsampling]}p{depth}"
        if self.model == "grey":
            return ("ya16le" if depth else "ya8") if alpha else f"gray{depth}"
        if self.name.startswith("gbr"):
            return f"gbr{alpha}p{depth}"
        return ("rgba64le" if depth else "rgba") if alpha else ("rgb48le" if depth else "rgb24")

    def plane_shapes(self, height: int, width: int) -> list[tuple[int, int]]:
        """The shape of each plane of a frame."""
        chroma = -(-height // self.subsampling[0]), -(-width // self.subsampling[1])
        whole = [(height, width)]
        return whole + [chroma] * 2 * (self.model != "grey") + whole * self.has_alpha

    def __str__(self) -> str:
        chroma = f" {':'.join(_CHROMA_NAMES[self.subsampling])}" * (self.model == "YUV")
        return self.name if self.is_converted else f"{self.bits}-bit {self.model}{chroma}"


def read_planes(frame: Any, pixel_format: PixelFormat) -> Planes:
    """The planes of a frame, as read-only views where that is possible."""
    return _views(_reformat(frame, pixel_format.unpacked_name), pixel_format.dtype)


def with_planes(frame: Any, planes: Planes, pixel_format: PixelFormat) -> Any:
    """A frame with new samples, and with the field order and side data of ``frame``, which is spent."""
    frame = _reformat(frame, pixel_format.unpacked_name)
    frame.make_writable()  # the decoder may still predict from it
    for view, plane in zip(_views(frame, pixel_format.dtype), planes, strict=True):
        view[...] = plane
    return _reformat(frame, pixel_format.name)


def _reformat(frame: Any, name: str) -> Any:
    """Repack the samples. Equal tags on both sides keep FFmpeg from converting their values."""
    if frame.format.name == name:
        return frame
    return frame.reformat(
        format=name, src_colorspace="itu601", dst_colorspace="itu601", src_color_range="JPEG",
        dst_color_range="JPEG", threads=1,
    )  # fmt: skip


def _views(frame: Any, dtype: np.dtype) -> Planes:
    components, views = frame.format.components, []
    interleaved = len(components) // len(frame.planes)
    for number, component in enumerate(components):
        plane = frame.planes[component.plane]
        rows = np.frombuffer(plane, np.uint8).reshape(plane.height, -1)
        rows = rows[::-1] if plane.line_size < 0 else rows  # stored from the bottom up
        samples = rows[:, : plane.width * interleaved * dtype.itemsize].view(dtype)
        views.append(samples[:, number % interleaved :: interleaved])
    return views
