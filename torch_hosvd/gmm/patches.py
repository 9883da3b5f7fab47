"""What a mixture is trained on: patches that are cut from images only when they are needed."""

from collections.abc import Sequence

import torch
from torch import Tensor


class Patches:
    """``count`` seeded random grey patches, less their means, indexed like an ``(N, p²)`` tensor.

    Images are ``(H, W)`` or ``(C, H, W)``, as ``uint8`` or floats in [0, 1]. Channels are averaged.
    """

    def __init__(self, images: Sequence[Tensor], patch_size: int, count: int, seed: int) -> None:
        planes = [_grey(image) for image in images]
        planes = [plane for plane in planes if min(plane.shape) >= patch_size]
        if not planes:
            raise ValueError(
                f"There is no image of at least {patch_size}×{patch_size} pixels to cut patches "
                "from. Pass larger images, or lower patch_size."
            )
        heights, self._widths = torch.tensor([plane.shape for plane in planes]).T.contiguous()
        self._pixels = torch.cat([plane.flatten() for plane in planes])
        self._first_pixel = (heights * self._widths).cumsum(0) - heights * self._widths
        places = (heights - patch_size + 1) * (self._widths - patch_size + 1)
        self._first_place = places.cumsum(0) - places
        self._side, total = patch_size, int(places.sum())
        generator = torch.Generator().manual_seed(seed)
        self._places = (
            torch.randperm(total, generator=generator)[:count]
            if total <= 2 * count
            else torch.randint(total, (count,), generator=generator)
        )

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Tensor) -> Tensor:
        places = self._places[index]
        image = torch.searchsorted(self._first_place, places, right=True) - 1
        place, width = places - self._first_place[image], self._widths[image]
        columns = width - self._side + 1
        corner = self._first_pixel[image] + place // columns * width + place % columns
        starts = corner.unsqueeze(1) + torch.arange(self._side) * width.unsqueeze(1)
        patches = self._pixels.unfold(0, self._side, 1)[starts].flatten(1)
        return patches - patches.mean(1, keepdim=True)


def _grey(image: Tensor) -> Tensor:
    if not isinstance(image, Tensor) or image.ndim not in (2, 3):
        shape = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise ValueError(f"Each image must be an (H, W) or (C, H, W) tensor, not {shape}.")
    values = image.detach().cpu().float() / (255 if image.dtype == torch.uint8 else 1)
    if not values.isfinite().all():
        raise ValueError("An image holds NaN or infinite values. Replace them, or leave it out.")
    return values if values.ndim == 2 else values.mean(0)
