"""From any image to floating ``(B, C, H, W)`` batches, and back.

Beyond this module, the route knows nothing of arrays, PIL images, integers or other orders of axes.
"""

import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_hosvd.core.sensor import PLAIN, Sensor
from torch_hosvd.ops.checks import as_batch, as_sigma

T = TypeVar("T")

_WITH_ALPHA = ("LA", "La", "RGBA", "RGBa", "RGBX")
_BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Batch(NamedTuple):
    """Images as a denoiser takes them.

    Attributes:
        pixels: Floating ``(B, C, H, W)``, perhaps a view of the user's own memory.
        sigma: What the user gave: nothing, a number, or ``(B, 1 or C, 1 or H, 1 or W)``.
    """

    pixels: Tensor
    sigma: Tensor | float | None


@dataclass(frozen=True)
class Undo:
    """Turns the results for the batches of :func:`to_batches` into what the user gave.

    Attributes:
        image: The user's image.
        tensor: Its values as a tensor, in its own dtype and order of axes.
        channel_axis: Where that has its channels, if not as a tensor should.
        places: Which of the user's images each batch holds.
        sensor: What the batches were made plain of.
        missing: ``(B, C, H, W)``, the samples that come back as they were.
    """

    image: Any
    tensor: Tensor
    channel_axis: int | None
    places: Sequence[Sequence[int]]
    sensor: Sensor
    missing: Tensor | None

    def __call__(self, results: Sequence[Tensor]) -> Any:
        """The same kind, shape, dtype and device. The results may be overwritten."""
        image, like = self.image, self.tensor
        output = torch.empty(like.shape, dtype=like.dtype, device=like.device)
        target = _as_batch(output, self.channel_axis)
        for places, result in zip(self.places, results, strict=True):
            result = self.sensor.unpacked(result, target.shape[2:])
            result = result if like.is_floating_point() else _saturated(result, like.dtype)
            if len(places) == len(target):
                target.copy_(result)
            else:
                for place, one in zip(places, result, strict=True):
                    target[place].copy_(one)
        self._mark_gaps(target, _as_batch(like, self.channel_axis))
        if isinstance(image, Tensor):
            return output
        if isinstance(image, np.ma.MaskedArray):
            masked = image.copy()
            masked.data[...] = output.numpy()
            return masked
        if isinstance(image, np.ndarray):
            return output.numpy().astype(image.dtype, copy=False)
        pixels = np.array(image)
        _colour(pixels, image.mode)[...] = output.numpy()
        picture = Image.frombytes(image.mode, image.size, pixels.tobytes())
        picture.info = image.info.copy()
        return picture

    def _mark_gaps(self, new: Tensor, old: Tensor) -> None:
        """Put the missing samples back, bit for bit, and move any result that would pass for one."""
        bits = _BITS[new.element_size()]
        if (alike := self.sensor.missing(new, None)) is not None:
            if new.is_floating_point():
                new.copy_(torch.where(alike, torch.nextafter(new, old), new))
            else:
                step = (floating(old) - floating(new)).sign_().mul_(alike)
                new.view(bits).add_(step.to(bits))
        if self.missing is not None:
            new.view(bits).copy_(torch.where(self.missing, old.view(bits), new.view(bits)))

    def in_order(self, values: Sequence[Sequence[T]]) -> list[T]:
        """Sort a value for each image of each batch into the order of the user's images."""
        found: dict[int, T] = {}
        for places, own in zip(self.places, values, strict=True):
            found.update(zip(places, own, strict=True))
        return [found[place] for place in range(len(found))]


def to_batches(
    image: Any,
    sigma: Any = None,
    channel_axis: int | None = None,
    sensor: Sensor = PLAIN,
    stacked: bool = False,
) -> tuple[list[Batch], Undo]:
    """Convert an image or a batch, with its sigma, as ``denoise()`` describes.

    Grey that was saved as several equal channels becomes the one channel that it is. So there are
    two batches if some images are like that and others are not, and otherwise one. Images that
    are ``stacked`` stay together.
    """
    if isinstance(image, Image.Image):
        image = _without_palette(image)
        tensor, channel_axis = _from_array(_colour(np.array(image), image.mode), None)
    elif isinstance(image, np.ndarray):
        tensor, channel_axis = _from_array(image, channel_axis)
    elif isinstance(image, Tensor):
        tensor = image
    else:
        raise TypeError(
            f"image must be a tensor, a numpy array or a PIL image, not {type(image).__name__}. "
            "To read a file, use torch_hosvd.io.read_image or PIL.Image.open."
        )
    x = _floating_batch(tensor, channel_axis)
    if sigma is not None:
        sigma = _aligned(sigma, x, tensor.ndim, channel_axis)
    mask = None
    if np.ma.is_masked(image):
        mask = _as_batch(torch.from_numpy(np.ma.getmaskarray(image).copy()), channel_axis)
    missing = sensor.missing(_as_batch(tensor, channel_axis), mask)
    if isinstance(sigma, Tensor):
        sigma = sensor.plain_sigma(sigma, x, missing)
    batches, places = _grey_apart(Batch(sensor.plain(x, missing), sigma), stacked)
    return batches, Undo(image, tensor, channel_axis, places, sensor, missing)


def warn_if_stack(image: Any) -> None:
    """Warn of three dimensions that would be read as channels, but look like slices or frames."""
    if not isinstance(image, Tensor | np.ndarray) or image.ndim != 3:
        return
    first, second, last = image.shape
    if isinstance(image, Tensor):
        channels, axis, suspect = first, 0, first > 4 and last > 4
    else:
        alike = second == last or (first != second and first < 0.7 * min(second, last))
        channels, axis, suspect = last, -1, last >= 16 and first > 4 and (alike or first == last)
    if suspect:
        warnings.warn(
            f"image has shape {tuple(image.shape)}, and is read as {channels} channels. For a volume "
            f'pass axes="ZYX", for a video axes="TYX", and for channels channel_axis={axis}.',
            stacklevel=3,
        )


def _as_batch(x: Tensor, channel_axis: int | None) -> Tensor:
    moved = _channels_first(x, channel_axis)
    return moved if x.ndim == 4 else moved.unsqueeze(0)


def _without_palette(image: Image.Image) -> Image.Image:
    if image.mode in ("P", "PA"):  # a palette has no room for new colours
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    if image.mode in ("1", "HSV", "LAB"):
        raise ValueError(
            f"image has mode {image.mode!r}, whose values do not measure brightness. "
            'Call image.convert("L") or image.convert("RGB") first.'
        )
    return image


def _colour(pixels: np.ndarray, mode: str) -> np.ndarray:
    return pixels[..., :-1] if mode in _WITH_ALPHA else pixels


def _from_array(image: np.ndarray, channel_axis: int | None) -> tuple[Tensor, int | None]:
    if image.dtype.kind not in "iuf" or image.dtype.itemsize > 8:
        raise TypeError(f"image has dtype {image.dtype}. Convert it to integers or floats first.")
    if channel_axis is None and image.ndim == 4:
        raise ValueError(
            f"image has shape {image.shape}. Say where the channels of a batch of arrays are: "
            "channel_axis=-1 for (B, H, W, C), or channel_axis=1 for (B, C, H, W). "
            'For a stack, name all axes, such as axes="TYXC".'
        )
    if channel_axis is None and image.ndim == 3:
        channel_axis = -1
        if image.shape[0] <= 4 and image.shape[2] > 64:
            raise ValueError(
                f"image has shape {image.shape}, which looks like (C, H, W), but arrays are read "
                'as (H, W, C). Pass channel_axis=0, or axes="ZYX" for slices.'
            )
    native = np.require(image, image.dtype.newbyteorder("="), ["C", "W", "A", "E"])
    return torch.from_numpy(native), channel_axis


def _floating_batch(image: Tensor, channel_axis: int | None) -> Tensor:
    if image.dtype == torch.bool or image.is_complex():
        raise TypeError(f"image has dtype {image.dtype}. Convert it to integers or floats first.")
    if image.ndim not in (2, 3, 4):
        raise ValueError(
            f"image has shape {tuple(image.shape)}, but needs 2 to 4 dimensions: height, width, "
            'and perhaps channels and a batch. Reshape it, or name its axes, as in axes="TZCYX".'
        )
    if channel_axis is not None and (
        image.ndim == 2 or not -image.ndim <= channel_axis < image.ndim
    ):
        raise ValueError(
            f"channel_axis={channel_axis} is no channel axis of an image of shape "
            f"{tuple(image.shape)}. Leave it out for a grey (H, W) image."
        )
    return as_batch(floating(_channels_first(image, channel_axis)))


def floating(x: Tensor) -> Tensor:
    """Integers as floats that hold them exactly."""
    exact = torch.float32 if x.element_size() <= 2 else torch.float64
    return x if x.is_floating_point() else x.to(exact, memory_format=torch.contiguous_format)


def _channels_first(x: Tensor, channel_axis: int | None) -> Tensor:
    if x.ndim == 2:
        return x.unsqueeze(0)
    return x if channel_axis is None else x.movedim(channel_axis, -3)


def _aligned(sigma: Any, x: Tensor, ndim: int, channel_axis: int | None) -> Tensor | float:
    """Sigma for the batch ``x``. One that broadcasts to the user's image has its axes moved alike."""
    if isinstance(sigma, numbers.Real) and not isinstance(sigma, bool):
        return float(sigma)
    if isinstance(sigma, np.ndarray):
        sigma = torch.from_numpy(sigma.astype(np.float64, order="C"))
    elif isinstance(sigma, list | tuple):
        sigma = torch.tensor(sigma, dtype=torch.float64, device="cpu")
    if isinstance(sigma, Tensor) and channel_axis is not None and 0 < sigma.ndim <= ndim:
        per_image = ndim == 4 and sigma.shape == x.shape[:1]
        if not (per_image or sigma.shape == x.shape[2:]):
            sigma = _channels_first(sigma[(None,) * (ndim - sigma.ndim)], channel_axis)
    return as_sigma(sigma, x)


def _grey_apart(batch: Batch, stacked: bool) -> tuple[list[Batch], list[Sequence[int]]]:
    x, sigma = batch
    if x.shape[1] == 1 or x.numel() == 0 or (isinstance(sigma, Tensor) and sigma.shape[1] > 1):
        return [batch], [range(len(x))]
    is_grey = torch.stack([(image == image[:1]).all() for image in x]).tolist()
    if stacked or len(set(is_grey)) == 1:
        return [Batch(x[:, :1], sigma) if all(is_grey) else batch], [range(len(x))]
    grey, colour = ([i for i in range(len(x)) if is_grey[i] == kind] for kind in (True, False))
    return [
        Batch(part[places], sigma[places] if isinstance(sigma, Tensor) else sigma)
        for part, places in ((x[:, :1], grey), (x, colour))
    ], [grey, colour]


def _saturated(x: Tensor, dtype: torch.dtype) -> Tensor:
    limits = torch.iinfo(dtype)
    top = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
    return x.round_().clamp_(float(limits.min), float(top))
