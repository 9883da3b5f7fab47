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
from torch_hosvd.learned import LearnedHOSVD
from torch_hosvd.names import METHODS


@dataclass(frozen=True)
class Method:
    """A preset or a denoiser on a device, for pages of any dtype on the CPU."""

    denoiser: str | Denoiser
    device: torch.device
    strength: float = 1.0

    @classmethod
    def of(
        cls,
        name: str,
        preset: str,
        device: torch.device,
        strength: float = 1.0,
        weights: Path | None = None,
    ) -> Self:
        """Make a method by its name; the learned one perhaps with a user's own ``weights``."""
        if name != "learned":
            return cls(getattr(torch_hosvd, METHODS[name][1])().to(device), device, strength)
        if weights is None:
            return cls(str(preset), device, strength)
        return cls(LearnedHOSVD(str(preset), weights=weights).to(device), device, strength)

    def __call__(self, pages: Tensor, sigma: float | None) -> tuple[Tensor, list[api.NoiseSummary]]:
        """Denoise ``(B, C, H, W)``, and return each page's noise too."""
        result, found = api.run(pages.to(self.device), self.denoiser, sigma, strength=self.strength)
        result = result.cpu()
        if not pages.is_floating_point() and pages.element_size() > 1:
            for new, old in zip(result.numpy(), pages.numpy(), strict=True):
                top = 2 ** max(8, int(old.max()).bit_length()) - 1  # 12-bit data stays 12-bit
                np.minimum(new, top, out=new)
        return result, found
