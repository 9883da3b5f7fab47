"""Checks on what users pass in. Each error names the argument, its value and the cure."""

import math
import numbers
import warnings
from collections.abc import Collection

import torch
from torch import Tensor
from torch._subclasses import FakeTensor

from torch_hosvd.ops.derivatives import is_transformed, is_vmapped


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    """Require a setting to be one of ``choices``."""
    if value not in tuple(choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name}={value!r} is not known. Choose one of {listed}.")


def check_integer(name: str, value: object, least: int = 1) -> None:
    """Require a setting to be a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name}={value!r} must be a whole number, {least} or more.")


def check_positive(name: str, value: object, *, or_zero: bool = False) -> None:
    """Require a setting to be a finite number above zero."""
    number = float(value) if isinstance(value, numbers.Real) else math.nan
    if not (math.isfinite(number) and (number > 0 or (or_zero and number == 0))):
        bound = "zero or more" if or_zero else "above zero"
        raise ValueError(f"{name}={value!r} must be a finite number, {bound}.")


def check_share(name: str, value: object) -> None:
    """Require a setting to be a number from 0 to 1."""
    if not (isinstance(value, numbers.Real) and 0 <= float(value) <= 1):
        raise ValueError(f"{name}={value!r} must be a number from 0 to 1.")


def check_patches(
    patch_size: int, stride: int, group_size: int = 1, search_radius: int = 0
) -> None:
    """Require settings that give groups, and reference patches that cover every pixel."""
    check_integer("patch_size", patch_size)
    check_integer("group_size", group_size)
    check_integer("search_radius", search_radius, least=0)
    check_integer("stride", stride)
    if stride > patch_size:
        raise ValueError(
            f"stride={stride} would leave pixels between the reference patches uncovered. "
            f"Lower stride to {patch_size} or less, or raise patch_size."
        )


def is_inexact(x: Tensor) -> bool:
    """Whether a tensor is floating or complex."""
    return x.is_floating_point() or x.is_complex()


def check_floating(x: object) -> None:
    """Require a module's input to be a floating or complex tensor."""
    if not isinstance(x, Tensor):
        raise TypeError(
            f"x must be a torch.Tensor, not {type(x).__name__}. "
            "torch_hosvd.denoise() takes arrays and PIL images."
        )
    if not is_inexact(x):
        raise TypeError(
            f"x must be floating point, not {x.dtype}. "
            "Call x.float(), or use torch_hosvd.denoise(), which takes integers."
        )


def as_batch(x: Tensor) -> Tensor:
    """View a floating ``(C, H, W)`` or ``(B, C, H, W)`` tensor as the latter."""
    check_floating(x)
    if x.ndim not in (3, 4):
        raise ValueError(
            f"x must be (B, C, H, W) or (C, H, W), but its shape is {tuple(x.shape)}. "
            "For a grey (H, W) image pass x[None], or use torch_hosvd.denoise(). "
            'For a stack, name its axes, such as axes="BTCYX".'
        )
    channels, height, width = x.shape[-3:]
    if width in (1, 3, 4) and channels > 4 * width and height > width:
        if channels > 64:  # C² work and memory would all but hang the machine
            raise ValueError(_channels_last(x.shape))
        warnings.warn(_channels_last(x.shape), stacklevel=4)
    return x if x.ndim == 4 else x.unsqueeze(0)


def _channels_last(shape: torch.Size) -> str:
    return (
        f"x has shape {tuple(shape)}, which looks like channels last, (H, W, C), but tensors are "
        "read as (C, H, W). Pass x.movedim(-1, -3), or call denoise() with channel_axis=-1."
    )


def as_values(sigma: object, x: Tensor) -> Tensor:
    """Sigma as a tensor beside ``x``, in any shape."""
    dtype = _sigma_dtype(x)
    try:
        if isinstance(sigma, bool | str):
            raise TypeError
        values = (
            sigma if isinstance(sigma, Tensor) else torch.tensor(sigma, dtype=dtype, device="cpu")
        )
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"sigma={sigma!r} must be a number or a tensor, or be left out.") from error
    return values.to(dtype).to(x.device)  # in this order, as MPS has no float64


def as_mask(mask: object, x: Tensor) -> Tensor:
    """Require booleans, since numbers leave open which pixels are meant."""
    if not isinstance(mask, Tensor) or mask.dtype != torch.bool:
        raise TypeError(
            f"mask must be a tensor of booleans, true where there is no data, not "
            f"{getattr(mask, 'dtype', type(mask).__name__)}. Compare first, as in mask=weights == 0."
        )
    return mask.to(x.device)[(None,) * (x.ndim - mask.ndim)]


def as_sigma(sigma: object, x: Tensor) -> Tensor:
    """Shape sigma for the batch ``x``, as ``(B, 1 or C, 1 or H, 1 or W)``."""
    dtype = _sigma_dtype(x)
    if isinstance(sigma, numbers.Real) and not isinstance(sigma, bool):
        # A product, because torch.full would make torch.compile start anew for each value.
        return x.new_ones((x.shape[0], 1, 1, 1), dtype=dtype) * float(sigma)
    values = as_values(sigma, x)
    shape = (
        (*values.shape, 1, 1, 1) if values.ndim == 1 else (*[1] * (4 - values.ndim), *values.shape)
    )
    if len(shape) != 4 or any(n != 1 and n != m for n, m in zip(shape, x.shape, strict=True)):
        raise ValueError(
            f"sigma has shape {tuple(values.shape)}, which does not fit images of shape "
            f"{tuple(x.shape)}. Pass a number, ({len(x)},) for one per image, "
            f"({x.shape[1]}, 1, 1) for one per channel, or a map that broadcasts to the images."
        )
    return values.reshape(shape).expand(x.shape[0], -1, -1, -1)


def _sigma_dtype(x: Tensor) -> torch.dtype:
    return torch.float64 if x.dtype in (torch.float64, torch.complex128) else torch.float32


def check_reverse_mode(x: object) -> None:
    """Refuse the kinds of derivative that would fail obscurely, or come out as zeros."""
    if is_transformed(x):
        raise NotImplementedError(
            "This function supports neither forward-mode derivatives nor torch.func transforms (vmap, "
            "grad, jvp). Call it before them, or use a module such as LearnedHOSVD."
        )


def has_values(x: Tensor) -> bool:
    """Whether ``x`` holds values to branch on, unlike a meta or fake tensor, or one under ``vmap``."""
    return not (x.is_meta or isinstance(x, FakeTensor) or is_vmapped())


def is_traced() -> bool:
    """Whether the operations that run now will be applied to values that cannot be seen."""
    return torch.compiler.is_exporting() or is_vmapped()


def is_real_cpu(x: Tensor) -> bool:
    """Whether ``x`` has values in the host's memory, which numpy and the CPU kernels can read."""
    return x.is_cpu and not isinstance(x, FakeTensor)


def check_values(x: Tensor, sigma: Tensor | None = None) -> None:
    """Require a finite batch and a valid sigma, and warn if sigma seems to be in other units.

    This is the only place where a call reads its input's values on the host.
    """
    if torch.compiler.is_compiling() or not has_values(x):
        return
    low, high = x.amin((1, 2, 3)).cpu().double(), x.amax((1, 2, 3)).cpu().double()
    broken = (~(low.isfinite() & high.isfinite())).nonzero().flatten().tolist()
    if broken:
        counts = [f"{int((~x[i].isfinite()).sum())} in image {i}" for i in broken[:8]]
        raise ValueError(
            f"x holds NaN or infinite values: {', '.join(counts)}"
            f"{' and more' if len(broken) > 8 else ''} of the batch. "
            'To leave them out, give denoise() nodata=float("nan"), a module mask=x.isnan(), or the '
            "command --nodata nan. Or replace them first, for instance with torch.nan_to_num."
        )
    if sigma is None:
        return
    sigma_min, sigma_max = (
        sigma.amin((1, 2, 3)).cpu().double(),
        sigma.amax((1, 2, 3)).cpu().double(),
    )
    for value in (float(sigma_min.min()), float(sigma_max.max())):
        if not 0 <= value < math.inf:
            raise ValueError(
                f"sigma={value:g} must be finite and not negative. Pass the noise's standard "
                "deviation in the units of the data, or leave it out to have it measured."
            )
    span = high - low
    suspect = ((sigma_min > 2 * span) & (span > 0)).nonzero().flatten().tolist()
    if suspect and x[0].numel() >= 16:  # fewer values can have a small range by chance
        i = suspect[0]
        warnings.warn(
            f"sigma={sigma_min[i]:g} is far above the whole range of image {i}, {low[i]:g} to "
            f"{high[i]:g}. sigma is in the units of the data: for floats in [0, 1], "
            "pass 25 / 255 and not 25.",
            stacklevel=2,
        )
