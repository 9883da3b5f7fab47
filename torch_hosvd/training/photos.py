"""Reading a folder of clean images to train on."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

SUFFIXES = {".bmp", ".jpeg", ".jpg", ".pgm", ".png", ".ppm", ".tif", ".tiff", ".webp"}


def read_photos(folder: Path, least: int) -> list[Tensor]:
    """Read the images under a folder as ``(C, H, W)``: ``uint8``, or else floats in [0, 1].

    Those with a side under ``least`` pixels are left out.
    """
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder. Name a folder of clean images.")
    photos = []
    for path in sorted(folder.rglob("*")):
        if path.suffix.lower() in SUFFIXES and not path.name.startswith("."):
            with Image.open(path) as image:
                photos.append(torch.from_numpy(np.array(image.convert("RGB"))).permute(2, 0, 1))
    photos = [photo for photo in photos if min(photo.shape[1:]) >= least]
    if not photos:
        raise ValueError(
            f"{folder} holds no image of at least {least}×{least} pixels. "
            "Name a folder of clean images."
        )
    return photos
