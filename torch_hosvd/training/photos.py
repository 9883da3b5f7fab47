"""Reading a folder of clean images to train on."""

from pathlib import Path

import torch
from torch import Tensor

from torch_hosvd.io import read_image
from torch_hosvd.io.formats import is_image


def read_photos(folder: Path, least: int) -> list[Tensor]:
    """Read the images under a folder as ``(C, H, W)``: ``uint8``, or else floats in [0, 1].

    Those with a side under ``least`` pixels are left out.
    """
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder. Name a folder of clean images.")
    files = [path for path in sorted(folder.rglob("*")) if not path.name.startswith(".")]
    pages = (
        page
        for path in files
        if path.is_file() and is_image(path)
        for page in read_image(path).pages
    )
    photos = [photo for page in pages if min(page.shape[1:]) >= least for photo in _as_photos(page)]
    if not photos:
        raise ValueError(
            f"{folder} holds no image of at least {least}×{least} pixels. "
            "Name a folder of clean images."
        )
    return photos


def _as_photos(page: Tensor) -> list[Tensor]:
    """Grey and RGB pages as they are, and any other's channels one by one."""
    if page.dtype != torch.uint8:
        page = page.float().nan_to_num(0, 0, 0)
        page = (page - page.min()) / (page.max() - page.min()).clamp_min(1e-30)
    return [page] if len(page) in (1, 3) else list(page.split(1))
