"""The method that a command was asked for, as a function of a file's pages."""

from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import torch
from torch import Tensor

import torch_hosvd
from torch_hosvd import api
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.core.sensor import PLAIN, Sensor
from torch_hosvd.core.streaming import Stack
from torch_hosvd.learned import LearnedHOSVD
from torch_hosvd.names import METHODS
from torch_hosvd.noise import NoiseModel


@dataclass(frozen=True)
class Method:
    """A preset or a denoiser on a device, for pages of any dtype on the CPU."""

    denoiser: str | Denoiser
    device: torch.device
    strength: float = 1.0
    gauge: Path | None = None
    model: NoiseModel | None = None

    @classmethod
    def of(
        cls,
        name: str,
        preset: str,
        device: torch.device,
        strength: float = 1.0,
        weights: Path | None = None,
        gauge: Path | None = None,
        noise_model: Path | None = None,
    ) -> Self:
        """Make a method by its name, perhaps with a user's own files."""
        denoiser: str | Denoiser = str(preset)
        if name != "learned":
            denoiser = getattr(torch_hosvd, METHODS[name][1])().to(device)
        elif weights is not None:
            denoiser = LearnedHOSVD(str(preset), weights=weights).to(device)
        check_gauge(gauge)
        try:
            model = None if noise_model is None else NoiseModel.from_json(noise_model.read_bytes())
        except ValueError as error:
            raise ValueError(f"{noise_model}: {error}") from error
        return cls(denoiser, device, strength, gauge, model)

    def __call__(
        self, pages: Tensor, sigma: float | None, sensor: Sensor = PLAIN, stack: Stack | None = None
    ) -> tuple[Tensor, list[api.NoiseSummary]]:
        """Denoise ``(B, C, H, W)``, and return each page's noise too."""
        if self.gauge is not None and stack is None and len(pages) > 1:
            results, said = zip(*(self(p, sigma, sensor) for p in pages.split(1)), strict=True)
            return torch.cat(results), [own[0] for own in said]
        model = self.model
        if self.gauge is not None:
            seen = pages if stack is None else stack.sample
            model = api.estimate_noise(
                seen, gauge=self.gauge, axes="TCYX", cfa=sensor.cfa, nodata=sensor.nodata
            )
        result, found = api.run(
            pages.to(self.device), self.denoiser, sigma, model, self.strength, None, sensor, stack
        )
        result = result.cpu()
        if not pages.is_floating_point() and pages.element_size() > 1:
            for new, old in zip(result.numpy(), pages.numpy(), strict=True):
                top = 2 ** max(8, int(old.max()).bit_length()) - 1  # 12-bit data stays 12-bit
                np.minimum(new, top, out=new)
        return result, found


def check_gauge(path: Path | None) -> None:
    """Refuse a file that is no gauge once, and not for each image."""
    if path is not None:
        api.estimate_noise(torch.zeros(1, 1), gauge=path)
