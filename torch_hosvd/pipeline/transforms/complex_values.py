"""Complex channels as their real and imaginary parts, and back."""

import torch
from torch import Tensor

from torch_hosvd.pipeline.frames import Frames, Prepared, Result


def split(frames: Frames) -> Prepared | None:
    """The transform from ``(B, C, H, W)`` to ``(B, 2C, H, W)``. Sigma is that of each part."""
    if not frames.pixels.is_complex():
        return None

    def restore(results: list[Result]) -> Result:
        ((image, reports),) = results
        return Result(torch.complex(*image.chunk(2, 1)), reports)

    return [_as_parts(frames)], restore


def parts(x: Tensor) -> Tensor:
    """``(B, C, H, W)`` as it is if it is real, and else its real and then its imaginary parts."""
    return torch.cat([x.real, x.imag], 1) if x.is_complex() else x


def _as_parts(frames: Frames) -> Frames:
    if frames.sigma is not None and frames.sigma.shape[1] > 1:
        frames = frames.with_sigma(frames.sigma.repeat(1, 2, 1, 1))
    return frames._replace(
        pixels=parts(frames.pixels),
        missing=None if frames.missing is None else frames.missing.repeat(1, 2, 1, 1),
        sample=frames.sample and _as_parts(frames.sample),
    )
