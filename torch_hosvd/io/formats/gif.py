"""Still GIF, through Pillow."""

import io
import math
import struct
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from PIL.GifImagePlugin import GifImageFile

from torch_hosvd.io.formats import pillow
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import ANIMATED, Refusal, check_size

_EXTENSIONS = {b"\x0bXMP DataXMP": "XMP", b"\x0bICCRGBG1012": "ICC profile"}


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a GIF of one frame."""
    data = path.read_bytes()
    check_size(math.prod(struct.unpack_from("<6xHH", data)), max_megapixels)
    try:
        image = GifImageFile(io.BytesIO(data))
        if image.is_animated:
            raise Refusal(ANIMATED)
    except Image.DecompressionBombError as error:  # of a frame that outgrows the header's size
        raise Refusal("Its frame is over Pillow's limit of size. Convert it to PNG.") from error
    raster = pillow.to_raster(image, max_megapixels)
    left_out = tuple(name for mark, name in _EXTENSIONS.items() if mark in data)
    return [raster], Metadata("gif", comment=image.info.get("comment"), left_out=left_out)


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write a GIF with a palette of its own. There is no dithering, which would be noise."""
    (raster,) = rasters
    image = pillow.from_raster(Raster(raster.samples[..., : raster.channels]))
    options: dict[str, Any] = {"comment": metadata.comment or b""}
    room = 256 - raster.alphas
    too_many = image.getcolors(room) is None
    if raster.channels == 3 or raster.alphas:
        image = image.convert("RGB").quantize(room, dither=Image.Dither.NONE)
    if raster.alphas:
        alpha = raster.samples[..., -1]
        if not np.isin(alpha, (0, 255)).all():
            raise ValueError("GIF cannot hold partial transparency. Write PNG.")
        image.putpalette(bytes(image.getpalette() or ()).ljust(768, b"\0"))
        image.paste(255, mask=Image.fromarray(alpha == 0))
        options["transparency"] = 255
    image.save(path, "GIF", **options)
    return [f"colours beyond the {room} that a GIF holds"] if too_many else []
