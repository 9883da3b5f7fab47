"""What the formats that go through Pillow share.

Its plug-ins are called directly, since ``Image.open`` has a size limit of its own, which could be
lifted only for the whole process.
"""

from typing import Any

import numpy as np
from PIL import Image

from torch_hosvd.io.exif import PREFIX
from torch_hosvd.io.image import Metadata, Raster
from torch_hosvd.io.refusals import ONE_BIT, Refusal, check_size

QUALITY = 95


def to_raster(image: Image.Image, max_megapixels: float) -> Raster:
    """Decode an opened image, and replace its palette by what it shows."""
    check_size(image.width * image.height, max_megapixels)
    if image.mode == "1":
        raise Refusal(ONE_BIT)
    if image.mode == "P" or "transparency" in image.info:
        shown = image.convert("RGBA" if "transparency" in image.info else "RGB")
        return Raster.of(np.array(shown)).grey_if_equal()
    return Raster(np.array(image)) if image.mode == "CMYK" else Raster.of(np.array(image))


def from_raster(raster: Raster, cmyk: bool = False) -> Image.Image:
    """An 8-bit page as Pillow's image."""
    height, width, count = raster.samples.shape
    mode = "CMYK" if cmyk else ("L", "LA", "RGB", "RGBA")[count - 1]
    return Image.frombytes(mode, (width, height), raster.samples.tobytes())


def to_metadata(info: dict[Any, Any], format: str, **more: Any) -> Metadata:
    """Gather the metadata in an image's ``info``."""
    x, y = map(float, info.get("dpi", (0, 0)))
    return Metadata(
        format,
        exif=info.get("exif", b"").removeprefix(PREFIX) or None,
        icc_profile=info.get("icc_profile"),
        xmp=info.get("xmp"),
        dpi=(x, y) if 0 < min(x, y) <= max(x, y) < 1e8 else None,
        **more,
    )


def to_options(metadata: Metadata) -> dict[str, Any]:
    """The arguments of ``Image.save`` that write the metadata."""
    options = {
        "exif": metadata.exif and PREFIX + metadata.exif,
        "icc_profile": metadata.icc_profile,
        "xmp": metadata.xmp,
    }
    return {name: value for name, value in options.items() if value}
