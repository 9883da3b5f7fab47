"""From any image to floating ``(B, C, H, W)``, and back.

Beyond this module, the pipeline knows nothing of arrays, PIL images, integers or other orders of axes.
"""

import numbers
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.ops.checks import as_batch, as_sigma, is_inexact
from torch_hosvd.pipeline.frames import Frames, Input
from torch_hosvd.pipeline.sensor import Sensor

_WITH_ALPHA = ("LA", "La", "RGBA", "RGBa", "RGBX")
_BITS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


def to_frames(source: Input, sensor: Sensor) -> tuple[Frames, Callable[[Tensor], Any]]:
    """Convert an image or a batch. The function takes a result, which it may overwrite, back."""
    image, channel_axis, mask = source.image, source.channel_axis, source.mask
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
    x, original = _floating_batch(tensor, channel_axis), _as_batch(tensor, channel_axis)
    noise = None
    if source.sigma is not None:
        noise = NoiseEstimate(_aligned(source.sigma, x, tensor.ndim, channel_axis))
    if np.ma.is_masked(image):
        mask = torch.from_numpy(np.ma.getmaskarray(image).copy())
    missing = sensor.missing(original, None if mask is None else _as_batch(mask, channel_axis))

    def restore(result: Tensor) -> Any:
        output = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device)
        batch = _as_batch(output, channel_axis)
        batch.copy_(result if is_inexact(tensor) else _saturated(result, tensor.dtype))
        if tensor.is_complex():  # a result does not meet a value in both parts by chance
            return _like(image, output)
        if sensor.nodata is not None:
            _keep_nodata_apart(batch, original, sensor.missing(batch, None), missing)
        elif missing is not None and not tensor.is_floating_point():
            _keep_nodata_apart(batch, original, None, missing)
        return _like(image, output)

    return Frames(x, noise, missing, source.stack_axis), restore


def holds_integers(image: Any) -> bool:
    """Whether a result for this image is rounded."""
    if isinstance(image, Image.Image):
        return image.mode != "F"
    return not is_inexact(image) if isinstance(image, Tensor) else image.dtype.kind not in "fc"


def _keep_nodata_apart(
    new: Tensor, old: Tensor, marked: Tensor | None, missing: Tensor | None
) -> None:
    """Move the results that would be ``marked`` as missing by one step, and put back those that are."""
    bits = _BITS[new.element_size()]  # torch has few operations on unsigned integers
    if marked is not None and new.is_floating_point():
        new.copy_(torch.where(marked, torch.nextafter(new, old), new))
    elif marked is not None:
        new.view(bits).add_((floating(old) - floating(new)).sign_().mul_(marked).to(bits))
    if missing is not None:
        new.view(bits).copy_(torch.where(missing, old.view(bits), new.view(bits)))


def _like(image: Any, output: Tensor) -> Any:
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


def warn_if_stack(image: Any) -> None:
    """Warn of three dimensions that would be read as channels, but look like slices or frames."""
    warn_if_medical_volume(image)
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


def warn_if_medical_volume(image: Any) -> None:
    """Warn of a volume that would be read as a batch of images."""
    if is_medical_volume(image):
        warnings.warn(
            f"A tensor of shape {tuple(image.shape)} is read as a batch with {image.shape[1]} "
            'channels. For a volume pass axes="CXYZ", and for channels axes="BCYX".',
            stacklevel=4,
        )


def is_medical_volume(image: Any) -> bool:
    """Whether it is a MONAI ``MetaTensor`` that is not a batch, and looks like ``(C, X, Y, Z)``."""
    single = isinstance(image, Tensor) and not getattr(image, "is_batch", True)
    return single and image.ndim == 4 and image.shape[1] > 4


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
    if image.dtype.kind not in "iufc" or image.real.dtype.itemsize > 8:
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
    if image.dtype == torch.bool:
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
    return x if is_inexact(x) else x.to(exact, memory_format=torch.contiguous_format)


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


def _saturated(x: Tensor, dtype: torch.dtype) -> Tensor:
    limits = torch.iinfo(dtype)
    top = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
    return x.round_().clamp_(float(limits.min), float(top))
