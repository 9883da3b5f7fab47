"""``denoise()``: any image in, the same kind of image out."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_hosvd.learned import blind
from torch_hosvd.names import PRESETS
from torch_hosvd.noise import NoiseModel
from torch_hosvd.noise import estimate_noise as measure_noise
from torch_hosvd.ops.checks import as_batch, as_sigma, check_choice, check_positive, check_values

Picture = TypeVar("Picture", Tensor, np.ndarray, Image.Image)
Run = Callable[[Tensor, Any], Tensor]  # a floating (B, C, H, W) and its sigma, to the result


def denoise(
    image: Picture,
    sigma: Any = None,
    *,
    preset: str = "balanced",
    channel_axis: int | None = None,
    noise: NoiseModel | None = None,
    strength: float = 1.0,
) -> Picture:
    """Denoise an image, and return the same kind, shape, dtype and device, with no gradient.

    Args:
        image: A tensor ``(H, W)``, ``(C, H, W)`` or ``(B, C, H, W)``; an array ``(H, W)`` or
            ``(H, W, C)``; or a PIL image, whose alpha is left as it is. Integers are rounded and
            saturated, and floats may have any range.
        sigma: The standard deviation of white Gaussian noise, in the units of the data: 25 for
            ``uint8`` is 25 / 255 for floats in [0, 1]. A number, ``(B,)`` for one per image, or
            anything that broadcasts to the image. Left out, each image's noise is
            measured by :func:`estimate_noise`, whatever its kind.
        preset: ``"fast"``, ``"balanced"`` or ``"best"``.
        channel_axis: Where the channels are, if not as above. With four dimensions, the first of
            the others is the batch.
        noise: A model from :func:`estimate_noise`, to use in place of measuring.
        strength: Scales the noise level: more is smoother, and less keeps more grain.

    Example:
        >>> noisy = np.random.default_rng(0).normal(128, 20, (64, 64, 3)).round().astype(np.uint8)
        >>> clean = denoise(noisy, sigma=20)
        >>> clean.shape, clean.dtype, bool(clean.std() < 2)
        ((64, 64, 3), dtype('uint8'), True)
    """
    check_choice("preset", preset, PRESETS)
    check_positive("strength", strength, or_zero=True)
    if noise is not None and not isinstance(noise, NoiseModel):
        raise TypeError(f"noise={noise!r} must come from estimate_noise(). For a level, use sigma.")
    if noise is not None and sigma is not None:
        raise ValueError("Both sigma and noise are given. Leave out one of them.")

    def run(x: Tensor, level: Tensor | None) -> Tensor:
        if level is not None or x.numel() == 0:
            return blind.learned(preset, x.device)(x, level if level is None else level * strength)
        check_values(x)
        if noise is not None:
            return blind.remove_noise(x, _for_channels(noise, x), preset, strength)
        return blind.remove_each(x, [measure_noise(image) for image in x], preset, strength)

    return apply(run, image, sigma, channel_axis)


def estimate_noise(image: Any, *, channel_axis: int | None = None) -> NoiseModel:
    """Model one image's noise: its strength by brightness, channel and spatial frequency.

    Pass the model to :func:`denoise` as ``noise`` to treat many frames alike. An image that is too
    small or too flat to measure gets a simpler model.

    Args:
        image: One image, in any form that :func:`denoise` takes.
        channel_axis: As for :func:`denoise`.

    Example:
        >>> print(estimate_noise(np.random.default_rng(0).normal(128, 20, (256, 256))))
        white noise, sigma 19.9
    """
    found: list[NoiseModel] = []

    def run(x: Tensor, _: None) -> Tensor:
        if len(x) != 1 or x.numel() == 0 or found:
            raise ValueError(
                "estimate_noise takes one image with pixels in it. Pass a batch's one by one."
            )
        found.append(measure_noise(x[0]))
        return x.clone()

    apply(run, image, None, channel_axis)
    return found[0]


def _for_channels(noise: NoiseModel, x: Tensor) -> NoiseModel:
    """A colour model also serves a frame whose equal channels were merged, such as a black one."""
    if x.shape[1] == 1 and noise.channels > 1 and x.amin() == x.amax():
        return NoiseModel("white", ((0.0,),))
    return noise


def apply(run: Run, image: Picture, sigma: Any = None, channel_axis: int | None = None) -> Picture:
    """Do as :func:`denoise` with any denoiser ``run``."""
    if isinstance(image, Tensor):
        with torch.no_grad():
            return _on_tensor(run, image, sigma, channel_axis)
    if isinstance(image, np.ndarray):
        return _on_array(run, image, sigma, channel_axis)
    if isinstance(image, Image.Image):
        return _on_pil(run, image, sigma)
    raise TypeError(
        f"image must be a tensor, a numpy array or a PIL image, not {type(image).__name__}. "
        "To read a file, use torch_hosvd.io.read_image or PIL.Image.open."
    )


def _on_pil(run: Run, image: Image.Image, sigma: Any) -> Image.Image:
    if image.mode in ("P", "PA"):  # a palette has no room for new colours
        image = image.convert("RGBA" if image.has_transparency_data else "RGB")
    if image.mode in ("1", "HSV", "LAB"):
        raise ValueError(
            f"image has mode {image.mode!r}, whose values are not levels of brightness. "
            'Call image.convert("L") or image.convert("RGB") first.'
        )
    pixels = np.array(image)
    colour = pixels[..., :-1] if image.mode in ("LA", "La", "RGBA", "RGBa", "RGBX") else pixels
    colour[...] = _on_array(run, colour, sigma, None)
    result = Image.frombytes(image.mode, image.size, pixels.tobytes())
    result.info = image.info.copy()
    return result


def _on_array(run: Run, image: np.ndarray, sigma: Any, channel_axis: int | None) -> np.ndarray:
    if image.dtype.kind not in "iuf" or image.dtype.itemsize > 8:
        raise TypeError(f"image has dtype {image.dtype}. Convert it to integers or floats first.")
    if channel_axis is None and image.ndim == 4:
        raise ValueError(
            f"image has shape {image.shape}. Say where the channels of a batch of arrays are: "
            "channel_axis=-1 for (B, H, W, C), or channel_axis=1 for (B, C, H, W)."
        )
    if channel_axis is None and image.ndim == 3:
        channel_axis = -1
        if image.shape[0] <= 4 and image.shape[2] > 64:
            raise ValueError(
                f"image has shape {image.shape}, which looks like (C, H, W), but arrays are read "
                "as (H, W, C). Pass channel_axis=0."
            )
    native = np.require(image, image.dtype.newbyteorder("="), ["C", "W", "A", "E"])
    if isinstance(sigma, np.ndarray):
        sigma = torch.from_numpy(sigma.astype(np.float64, order="C"))
    result = apply(run, torch.from_numpy(native), sigma, channel_axis)
    return result.numpy().astype(image.dtype, copy=False)


def _on_tensor(run: Run, image: Tensor, sigma: Any, channel_axis: int | None) -> Tensor:
    if image.dtype == torch.bool or image.is_complex():
        raise TypeError(f"image has dtype {image.dtype}. Convert it to integers or floats first.")
    if image.ndim not in (2, 3, 4):
        raise ValueError(
            f"image has shape {tuple(image.shape)}, but needs 2 to 4 dimensions: height, width, "
            "and perhaps channels and a batch. Reshape it, or denoise it in parts."
        )
    if channel_axis is not None and (
        image.ndim == 2 or not -image.ndim <= channel_axis < image.ndim
    ):
        raise ValueError(
            f"channel_axis={channel_axis} is no channel axis of an image of shape "
            f"{tuple(image.shape)}. Leave it out for a grey (H, W) image."
        )

    def channels_first(x: Tensor) -> Tensor:
        if x.ndim == 2:
            return x.unsqueeze(0)
        return x if channel_axis is None else x.movedim(channel_axis, -3)

    if isinstance(sigma, list | tuple):
        sigma = torch.tensor(sigma, dtype=torch.float64)
    if isinstance(sigma, Tensor) and channel_axis is not None and sigma.ndim > 0:
        per_image = image.ndim == 4 and sigma.ndim == 1 and len(sigma) == len(channels_first(image))
        per_pixel = sigma.shape == channels_first(image).shape[-2:]
        if not (per_image or per_pixel) and sigma.ndim <= image.ndim:
            sigma = channels_first(sigma[(None,) * (image.ndim - sigma.ndim)])
    exact = torch.float32 if image.element_size() <= 2 else torch.float64
    x = channels_first(image)
    x = as_batch(x if x.is_floating_point() else x.to(exact, memory_format=torch.contiguous_format))
    result = _merging_equal_channels(run, x, None if sigma is None else as_sigma(sigma, x))
    if not image.is_floating_point():
        limits = torch.iinfo(image.dtype)
        top = limits.max if limits.bits < 64 else np.nextafter(float(limits.max), 0)
        result = result.round_().clamp_(float(limits.min), float(top))
    output = torch.empty(image.shape, dtype=image.dtype, device=image.device)
    channels_first(output).copy_(result if image.ndim == 4 else result.squeeze(0))
    return output


def _merging_equal_channels(run: Run, x: Tensor, sigma: Tensor | None) -> Tensor:
    """Denoise grey that was saved as several equal channels as the one channel that it is."""
    if x.shape[1] == 1 or x.numel() == 0 or (sigma is not None and sigma.shape[1] > 1):
        return run(x, sigma)
    grey = torch.stack([(image == image[:1]).all() for image in x])
    if not grey.any():
        return run(x, sigma)
    result = torch.empty_like(x)
    for chosen, part in ((grey, x[:, :1]), (~grey, x)):
        if chosen.any():
            result[chosen] = run(part[chosen], None if sigma is None else sigma[chosen])
    return result
