"""Denoising as a torchvision v2 transform."""

import copy
import re
import sys
import warnings
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch.utils._pytree import tree_flatten_with_path, tree_unflatten
from torchvision import tv_tensors
from torchvision.transforms import v2

from torch_hosvd.api import denoise
from torch_hosvd.names import PRESETS
from torch_hosvd.ops import subclasses
from torch_hosvd.ops.checks import check_choice, check_positive
from torch_hosvd.pipeline.transforms.conversion import is_medical_volume

__all__ = ["Denoise"]

# What the key of a plain tensor says of it.
IMAGE_KEY = re.compile("image|img|pixel|photo|picture|frame|video|volume", re.IGNORECASE)
LABEL_KEY = re.compile("label|mask|seg|target|box|point|affine|(^|_)gt($|_)", re.IGNORECASE)


class Denoise(v2.Transform):
    """Denoise the images and videos of a sample; masks, boxes, key points and labels pass through.

    It takes PIL images and ``(..., C, H, W)`` tensors of any dtype, works in DataLoader workers, and
    tracks no gradient. A video is denoised frame by frame. TorchIO's subjects and images, and
    MONAI's ``(C, X, Y, Z)`` tensors, are denoised as volumes.

    As in torchvision, plain tensors count only in a sample that has no other picture, and then only one
    does: that whose key names an image, or else the first that could be one. A sample in which nothing is
    denoised gets a warning.

    Args:
        sigma: The standard deviation of white noise on the [0, 1] scale, whatever the dtype, as
            elsewhere in torchvision. Left out, the noise of each image is measured.
        preset: ``"fast"``, ``"balanced"`` or ``"best"``.

    Example:
        >>> image = torch.randint(100, 156, (3, 32, 32), dtype=torch.uint8)
        >>> clean, label = Denoise(sigma=16 / 255)(image, 7)
        >>> clean.dtype, bool(clean.float().std() < 3), label
        (torch.uint8, True, 7)
    """

    def __init__(self, sigma: float | None = None, preset: str = "fast") -> None:
        super().__init__()
        check_choice("preset", preset, PRESETS)
        if sigma is not None:
            check_positive("sigma", sigma, or_zero=True)
            if sigma > 1:
                raise ValueError(
                    f"sigma={sigma} is above 1, but this transform takes it on the [0, 1] scale "
                    f"whatever the dtype. For the 8-bit scale, pass {sigma} / 255."
                )
        self.sigma = sigma
        self.preset = preset

    def forward(self, *inputs: Any) -> Any:
        """Denoise the pictures of a sample, in any nesting of tuples, lists and dictionaries."""
        leaves, structure = tree_flatten_with_path(inputs if len(inputs) > 1 else inputs[0])
        items = [item for _, item in leaves]
        self.check_inputs(items)
        keys = [str(getattr(path[-1], "key", "")) if path else "" for path, _ in leaves]
        pictures = _pictures(keys, items)
        params = self.make_params([items[index] for index in pictures])
        for index in pictures:
            items[index] = self.transform(items[index], params)
        return tree_unflatten(items, structure)

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        """Denoise one picture of a sample."""
        if isinstance(inpt, Image.Image):
            dtype = np.asarray(inpt.crop((0, 0, 1, 1))).dtype
            return self._denoise(inpt, np.iinfo(dtype).max if dtype.kind in "iu" else 1)
        if isinstance(inpt, _torchio("Subject", "Image")):
            inpt = copy.deepcopy(inpt)
            for image in _intensity_images(inpt):
                image.set_data(self._denoise(image.data, _white(image.data), axes="CXYZ"))
            return inpt
        if not (_is_picture(inpt) or _could_be_picture(inpt)):
            return inpt
        if is_medical_volume(inpt):
            return self._denoise(inpt, _white(inpt), axes="CXYZ")
        x = subclasses.plain(inpt)
        batch = x.flatten(0, -4) if x.ndim > 4 else x
        result = self._denoise(batch, _white(x), channel_axis=-3 if x.ndim > 2 else None)
        return subclasses.like(inpt, result.view(x.shape))

    def _denoise(self, image: Any, white: int, **layout: Any) -> Any:
        sigma = None if self.sigma is None else self.sigma * white
        return denoise(image, sigma, preset=self.preset, **layout)


def _pictures(keys: list[str], items: list[Any]) -> list[int]:
    """Which of a sample's items to denoise."""
    if pictures := [index for index, item in enumerate(items) if _is_picture(item)]:
        return pictures
    tensors = [index for index, item in enumerate(items) if _could_be_picture(item)]
    candidates = [index for index in tensors if not LABEL_KEY.search(keys[index])]
    if named := [index for index in candidates or tensors if IMAGE_KEY.search(keys[index])]:
        return named[:1]
    candidates.sort(key=lambda index: items[index].dtype == torch.int64)  # the dtype of labels
    if others := [keys[index] for index in candidates[1:] if keys[index]]:
        warnings.warn(
            f"Denoise takes one plain tensor of a sample, and leaves {others} as they are. Wrap each "
            "image in torchvision.tv_tensors.Image, or call Denoise on each.",
            stacklevel=2,
        )
    elif not (candidates or all(isinstance(item, tv_tensors.TVTensor) for item in items)):
        contents = (
            f"{k} {type(item).__name__}".strip() for k, item in zip(keys, items, strict=True)
        )
        warnings.warn(
            f"Denoise found no image in a sample of: {', '.join(contents)}. Make each image a PIL image "
            "or a torchvision.tv_tensors.Image, or call torch_hosvd.denoise(), which takes arrays.",
            stacklevel=2,
        )
    return candidates[:1]


def _is_picture(item: Any) -> bool:
    """Whether its type says so."""
    if isinstance(item, _torchio("Subject", "Image")):
        return bool(_intensity_images(item))
    return isinstance(item, Image.Image | tv_tensors.Image | tv_tensors.Video)


def _could_be_picture(item: Any) -> bool:
    is_plain = isinstance(item, torch.Tensor) and not isinstance(item, tv_tensors.TVTensor)
    return is_plain and item.ndim >= 2 and item.dtype != torch.bool


def _white(x: torch.Tensor) -> int:
    return 1 if x.is_floating_point() or x.is_complex() else torch.iinfo(x.dtype).max


def _torchio(*names: str) -> tuple[Any, ...]:
    """Those of TorchIO's classes, if the program has imported it."""
    return tuple(getattr(sys.modules.get("torchio"), name, ()) for name in names)


def _intensity_images(item: Any) -> list[Any]:
    """The images of a TorchIO subject or image that are not label maps."""
    images = item.get_images(False) if isinstance(item, _torchio("Subject")) else [item]
    return [image for image in images if image.type == "intensity"]
