"""BMP, through Pillow."""

import struct
from pathlib import Path

from PIL.BmpImagePlugin import BmpImageFile

from torch_hosvd.io.formats import pillow
from torch_hosvd.io.image import Contents, Metadata, Raster
from torch_hosvd.io.refusals import unsupported


def read(path: Path, max_megapixels: float) -> Contents:
    """Read a BMP."""
    with path.open("rb") as file:
        try:
            image = BmpImageFile(file)
        except OSError as error:
            if str(error).startswith("Unsupported "):
                raise unsupported(f"a {str(error).removeprefix('Unsupported ')}") from error
            raise
        raster = pillow.to_raster(image, max_megapixels)
        file.seek(70)
        profile = ("ICC profile",) if file.read(4) == b"DEBM" else ()  # the header's colour space
    return [raster], pillow.to_metadata(image.info, "bmp", left_out=profile)


def write(path: Path, rasters: list[Raster], metadata: Metadata, quality: int | None) -> list[str]:
    """Write a BMP. Alpha needs the longer header, which Pillow reads but does not write."""
    image, dpi = pillow.from_raster(rasters[0]), metadata.dpi or (0, 0)
    if not rasters[0].alphas:
        image.save(path, "BMP", dpi=dpi)
        return []
    data = image.convert("RGBA").tobytes("raw", "BGRA", 0, -1)
    per_metre = (round(value / 0.0254) for value in dpi)
    with path.open("wb") as file:
        file.write(struct.pack("<2sI4xI", b"BM", 122 + len(data), 122))
        file.write(struct.pack("<IiiHHIIII8x", 108, *image.size, 1, 32, 3, len(data), *per_metre))
        file.write(struct.pack("<4I4s48x", 0xFF0000, 0xFF00, 0xFF, 0xFF000000, b"BGRs"))
        file.write(data)
    return []
