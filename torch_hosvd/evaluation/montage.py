"""A labelled picture of pages side by side."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from torch import Tensor
from torchvision.transforms.v2.functional import center_crop, pil_to_tensor, to_pil_image

from torch_hosvd.io import ImageFile, exif, write_image
from torch_hosvd.io.image import to_rasters

# In pixels: a panel's longest side, the least width that holds a label, its height, and the margins.
LONGEST, NARROWEST, CAPTION, GAP = 1024, 240, 30, 6


def shown(image: ImageFile) -> Tensor:
    """An image's first page as a viewer shows it: upright, and with 8-bit CMYK as plain RGB."""
    (raster, *_), metadata = to_rasters(image)
    samples = exif.upright(raster, metadata.exif).samples[..., : raster.channels]
    if metadata.cmyk and samples.dtype == np.uint8:
        inks = Image.frombytes("CMYK", samples.shape[1::-1], samples.tobytes())
        samples = np.array(inks.convert("RGB"))
    return torch.from_numpy(samples.copy()).permute(2, 0, 1)


def panel(label: str, page: Tensor, black: float, white: float) -> tuple[str, Image.Image]:
    """Show a ``(C, H, W)`` page. A large one is cut to its centre: shrinking hides noise."""
    part = center_crop(page, [min(side, LONGEST) for side in page.shape[1:]]).double()
    part = part if len(part) == 3 else part.mean(0).expand(3, -1, -1)
    return label, to_pil_image(
        ((part - black) * (255 / (white - black))).round().clamp(0, 255).byte()
    )


def write_montage(path: Path, rows: Sequence[Sequence[tuple[str, Image.Image] | None]]) -> None:
    """Write rows of panels of one size, with a gap for each ``None``."""
    width, height = next(cell[1].size for cell in rows[0] if cell)
    across, down = max(width, NARROWEST) + GAP, height + CAPTION + GAP
    montage = Image.new("RGB", (across * len(rows[0]) + GAP, down * len(rows)), "white")
    draw, font = ImageDraw.Draw(montage), ImageFont.load_default(16)
    for i, row in enumerate(rows):
        for j, cell in enumerate(row):
            if cell:
                draw.text((GAP + j * across, i * down + GAP), cell[0], "black", font)
                montage.paste(cell[1], (GAP + j * across, i * down + CAPTION))
    write_image(path, pil_to_tensor(montage))
