"""The wrapper for noise that is correlated between pixels or channels."""

import dataclasses
from typing import Any

import torch
from torch import Tensor

from torch_hosvd.core.denoiser import Denoiser, check_denoiser
from torch_hosvd.noise import NoiseModel, spectrum
from torch_hosvd.noise.description import to_model
from torch_hosvd.noise.estimate import NoiseEstimate
from torch_hosvd.noise.estimators.choice import estimate_with
from torch_hosvd.noise.whitening import whitened
from torch_hosvd.ops.checks import as_sigma
from torch_hosvd.pipeline.steps import Method


class Whitened(Denoiser):
    """Let any denoiser remove correlated Gaussian noise: whiten, denoise, and colour again.

    The call's ``sigma`` is the noise's deviation at a pixel. Left out, it is measured in each image.
    So are the spectrum and the covariance, unless either is given: the other is then taken as white.

    Args:
        denoiser: Any ``denoiser(x, sigma)`` for white noise.
        kernel: The 2-D filter that turns white noise into this noise, at any scale.
        covariance: ``C × C``, between the channels, at any scale.

    Example:
        >>> from torch_hosvd import LearnedHOSVD
        >>> kernel = torch.ones(2, 2) / 2
        >>> noise = torch.conv2d(torch.randn(1, 1, 65, 65), kernel[None, None])
        >>> bool(Whitened(LearnedHOSVD("fast"), kernel)(noise, sigma=1).std() < 0.2)
        True
    """

    _is_wrapper = True

    def __init__(self, denoiser: Denoiser, kernel: Any = None, covariance: Any = None) -> None:
        super().__init__()
        check_denoiser(denoiser)
        self.denoiser = denoiser
        self.kernel = _matrix("kernel", kernel)
        self.covariance = _matrix("covariance", covariance)

    def _method(self) -> Method:
        return super()._method()._replace(measures_noise=True)

    def _remove(self, x: Tensor, noise: NoiseEstimate | None, stack_axis: str) -> Tensor:
        sigma = None if noise is None else as_sigma(noise.sigma, x)
        if sigma is not None and sigma.shape[1:].numel() > 1:
            raise ValueError(
                f"Whitened needs one sigma per image, but sigma has shape {tuple(sigma.shape)}. "
                "Give the channels' variances as covariance."
            )
        results = []
        for i, image in enumerate(x.to(torch.promote_types(x.dtype, torch.float32))):
            model = self._model(image, measure_sigma=sigma is None)
            strength = 1.0 if sigma is None else sigma[i : i + 1] / (model.sigma or 1)
            results.append(whitened(self.denoiser, image.unsqueeze(0), model, strength))
        return torch.cat(results).to(x.dtype)

    def _model(self, image: Tensor, measure_sigma: bool) -> NoiseModel:
        if self.kernel is None and self.covariance is None:
            measured = _measure(image[None])
            return dataclasses.replace(
                measured, kind="correlated", brightness=(), level=(), map=None, psd=()
            )
        rows = self.covariance or torch.eye(len(image), device="cpu").tolist()
        shape = torch.tensor(rows, dtype=torch.float64, device="cpu")
        if shape.shape != (len(image), len(image)):
            raise ValueError(
                f"covariance has shape {tuple(shape.shape)}, but the image has {len(image)} "
                "channels. Give one row and one column for each."
            )
        sigma = _measure(image[None]).sigma if measure_sigma else 1.0
        power = []
        if self.kernel is not None:
            kernel = torch.tensor(self.kernel, dtype=torch.float32, device="cpu")
            power = spectrum.from_kernel(kernel).tolist()
        covariance = shape / shape.diagonal().mean() * sigma**2
        return NoiseModel("correlated", covariance.tolist(), spectrum=power)


def _measure(x: Tensor) -> NoiseModel:
    return to_model(estimate_with(None, x, x), x)


def _matrix(name: str, value: Any) -> tuple[tuple[float, ...], ...] | None:
    if value is None:
        return None
    matrix = torch.as_tensor(value, dtype=torch.float64, device="cpu")
    if matrix.ndim != 2 or not matrix.isfinite().all() or not matrix.any():
        raise ValueError(f"{name}={value!r} must be a 2-D array of finite numbers, not all zero.")
    return tuple(map(tuple, matrix.tolist()))
