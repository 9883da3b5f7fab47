"""Reading a folder of clean images to train on."""

from pathlib import Path

import torch
from torch import Tensor

from torch_hosvd.io import read_image
from torch_hosvd.io.formats import is_image

LEAST_SIDE = 96  # smaller photos would have to be enlarged too much


def read_photos(folder: Path, least: int) -> list[Tensor]:
    """Read the images under a folder as ``(C, H, W)``: ``uint8``, or else floats in [0, 1].

    Those with a side under ``least`` pixels are left out.
    """
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder} is not a folder. Name a folder of clean images.")
    pages = (page for path in _images(folder) for page in read_image(path).pages)
    photos = [photo for page in pages if min(page.shape[1:]) >= least for photo in _as_photos(page)]
    if not photos:
        raise ValueError(
            f"{folder} holds no image of at least {least}×{least} pixels. "
            "Name a folder of clean images."
        )
    return photos


def read_pairs(folder: Path, least: int) -> list[tuple[Tensor, Tensor]]:
    """Read the files of one name in ``noisy/`` and ``clean/``, scaled alike as photos are."""
    noisy, clean = folder / "noisy", folder / "clean"
    if not (noisy.is_dir() and clean.is_dir()):
        raise FileNotFoundError(
            f"{folder} must hold the folders noisy and clean, with files of the same names."
        )
    pairs: list[tuple[Tensor, Tensor]] = []
    for path in _images(noisy):
        other = clean / path.relative_to(noisy)
        if not other.is_file():
            raise FileNotFoundError(
                f"{path} has no clean version, {other}. Add it, or remove both."
            )
        shots, truths = (read_image(file).pages for file in (path, other))
        if [(x.shape, x.dtype) for x in shots] != [(x.shape, x.dtype) for x in truths]:
            raise ValueError(f"{path} and {other} differ in size or depth. Save both alike.")
        for both in zip(shots, truths, strict=True):
            if min(both[0].shape[1:]) >= least:
                halves = (photo.chunk(2, dim=1) for photo in _as_photos(torch.cat(both, dim=1)))
                pairs += [(shot, truth) for shot, truth in halves]
    if not pairs:
        raise ValueError(f"{noisy} holds no image of at least {least}×{least} pixels.")
    return pairs


def _images(folder: Path) -> list[Path]:
    files = (path for path in sorted(folder.rglob("*")) if not path.name.startswith("."))
    return [path for path in files if path.is_file() and is_image(path)]


def _as_photos(page: Tensor) -> list[Tensor]:
    """Grey and RGB pages as they are, and any other's channels one by one."""
    if page.is_complex():  # each part is a picture with the same noise
        return [photo for part in (page.real, page.imag) for photo in _as_photos(part)]
    if page.dtype != torch.uint8:
        page = page.float().nan_to_num(0, 0, 0)
        page = (page - page.min()) / (page.max() - page.min()).clamp_min(1e-30)
    return [page] if len(page) in (1, 3) else list(page.split(1))
