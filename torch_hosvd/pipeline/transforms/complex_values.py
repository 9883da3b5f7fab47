"""Complex channels as their real and imaginary parts, and back."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.noise import NoiseModel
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


def model_for_parts(model: NoiseModel | None, x: Tensor) -> NoiseModel | None:
    """A model that was stated for the complex channels of ``x``, as one for each of their parts.

    A measured model describes the parts already, and is returned as it is, like any other.
    """
    if model is None or model.map is not None or not x.is_complex() or model.channels != x.shape[1]:
        return model
    covariance = np.kron(np.eye(2), model.covariance).tolist()
    return replace(model, covariance=covariance, gain=[*model.gain] * 2, floor=[*model.floor] * 2)


def _as_parts(frames: Frames) -> Frames:
    if frames.sigma is not None and frames.sigma.shape[1] > 1:
        frames = frames.with_sigma(frames.sigma.repeat(1, 2, 1, 1))
    return frames._replace(
        pixels=parts(frames.pixels),
        missing=None if frames.missing is None else frames.missing.repeat(1, 2, 1, 1),
    )
