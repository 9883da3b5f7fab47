"""Where a file's pixels meet a denoiser, and where their noise is measured."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_hosvd import api, denoisers
from torch_hosvd.noise import estimate_sigma


def measure(page: Tensor) -> float:
    """The noise found in a ``(C, H, W)`` page of any dtype, in its levels."""
    return float(
        estimate_sigma(page.to(torch.float32 if page.element_size() <= 2 else torch.float64))
    )


@dataclass(frozen=True)
class Remover:
    """A denoiser on a device, for pages on the CPU."""

    denoiser: denoisers.Denoiser
    device: torch.device

    @classmethod
    def of(cls, method: str, preset: str, device: torch.device) -> "Remover":
        """Make a method by its name. Only the learned one has presets."""
        settings = {"preset": preset} if method == "learned" else {}
        return cls(denoisers.create(method, **settings).to(device), device)

    def __call__(self, pages: Tensor, sigma: float | None) -> tuple[Tensor, list[float]]:
        """Denoise ``(B, C, H, W)`` of any dtype, and return each page's noise too."""
        found = [measure(page) if sigma is None else sigma for page in pages]
        result = api.apply(self.denoiser, pages.to(self.device), found).cpu()
        if not pages.is_floating_point():  # so that 12-bit data in 16 bits stays 12-bit
            for new, old in zip(result.numpy(), pages.numpy(), strict=True):
                np.clip(new, old.min(), old.max(), out=new)
        return result, found
