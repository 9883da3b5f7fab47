"""Denoising as a torchvision v2 transform."""

from typing import Any

import numpy as np
import torch
from PIL import Image
from torchvision import tv_tensors
from torchvision.transforms import v2

from torch_hosvd.api import denoise
from torch_hosvd.names import PRESETS
from torch_hosvd.ops.checks import check_choice, check_positive

__all__ = ["Denoise"]


class Denoise(v2.Transform):
    """Denoise the images and videos of a sample; masks, boxes, key points and labels pass through.

    It takes PIL images and ``(..., C, H, W)`` tensors of any dtype, works in DataLoader workers, and
    tracks no gradient. A video is denoised frame by frame.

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

    def transform(self, inpt: Any, params: dict[str, Any]) -> Any:
        """Denoise one item of a sample, if it is a picture."""
        if isinstance(inpt, Image.Image):
            dtype = np.asarray(inpt.crop((0, 0, 1, 1))).dtype
            return self._denoise(inpt, np.iinfo(dtype).max if dtype.kind in "iu" else 1)
        wrapped = isinstance(inpt, tv_tensors.Image | tv_tensors.Video)
        if not wrapped and (isinstance(inpt, tv_tensors.TVTensor) or inpt.ndim < 2):
            return inpt
        x = inpt.as_subclass(torch.Tensor)
        white = 1 if x.is_floating_point() else torch.iinfo(x.dtype).max
        result = self._denoise(x.flatten(0, -4) if x.ndim > 4 else x, white).view(x.shape)
        return tv_tensors.wrap(result, like=inpt) if wrapped else result

    def _denoise(self, image: Any, white: int) -> Any:
        sigma = None if self.sigma is None else self.sigma * white
        channel_axis = -3 if isinstance(image, torch.Tensor) and image.ndim > 2 else None
        return denoise(image, sigma, preset=self.preset, channel_axis=channel_axis)
