"""PGM and PPM. Pillow would rescale their levels, and cut 16-bit colour to 8 bits."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import ONE_BIT, Refusal, check_size

_COMMENT = rb"#[^\r\n]*+"
_HEADER = re.compile(
    rb"P[2356]" + rb"(?:\s|%b)++(\d{1,18}+)" % _COMMENT * 3 + rb"(?:%b)?\s" % _COMMENT
)


class Header(NamedTuple):
    """The native metadata."""

    maxval: int
    comments: list[bytes]


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a binary or plain file."""
    data = path.read_bytes()
    head = data[: 1 << 16]
    if head[:2] in (b"P1", b"P4"):
        raise Refusal(ONE_BIT)
    if not (header := _HEADER.match(head)):
        raise Refusal("Its header lacks a width, a height or a top level as whole numbers.")
    width, height, maxval = map(int, header.groups())
    check_size(width * height, max_megapixels)
    if not 1 < maxval < 65536:
        raise Refusal(
            ONE_BIT if maxval == 1 else f"Its top level, {maxval}, is not from 1 to 65535."
        )
    shape = height, width, 1 if head[:2] in (b"P2", b"P5") else 3
    count, dtype = width * height * shape[2], np.dtype("u1" if maxval < 256 else ">u2")
    data = data[header.end() :]
    if head[:2] in (b"P2", b"P3"):
        values = np.fromiter(map(int, re.sub(_COMMENT, b"", data).split()), np.int64)
    elif data[count * dtype.itemsize :].strip():
        raise Refusal("It goes on after its first image. Save each image as its own file.")
    else:
        values = np.frombuffer(data, dtype, min(count, len(data) // dtype.itemsize))
    if len(values) != count:
        raise Refusal(f"It is truncated or damaged: {len(values)} values, not {count}.")
    if values.min() < 0 or values.max() > maxval:
        raise Refusal(f"It has values outside the 0 to {maxval} that its header states.")
    comments = re.findall(_COMMENT, header[0])
    comment = b"\n".join(line[1:].strip() for line in comments) or None
    metadata = Metadata("pnm", native=Header(maxval, comments), comment=comment)
    return [Raster(values.astype(dtype).reshape(shape))], metadata


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write a binary PGM if the image is grey, and else a PPM."""
    samples = rasters[0].samples
    height, width, channels = samples.shape
    maxval, comments = metadata.native_to("pnm") or (0, [])
    if not maxval or (maxval > 255) != (samples.itemsize == 2):
        maxval = np.iinfo(samples.dtype).max
    size = b"%d %d\n%d\n" % (width, height, maxval)
    with path.open("wb") as file:
        file.write(b"\n".join([b"P5" if channels == 1 else b"P6", *comments, size]))
        file.write(samples.clip(max=maxval).astype(samples.dtype.newbyteorder(">")).tobytes())
    return []
