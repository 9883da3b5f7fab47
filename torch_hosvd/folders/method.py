"""Where a file's pixels meet a denoiser, and where their noise is measured."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

import torch_hosvd
from torch_hosvd import api
from torch_hosvd.core.denoiser import Denoiser
from torch_hosvd.learned import LearnedHOSVD, blind
from torch_hosvd.names import METHODS
from torch_hosvd.noise import estimate_sigma


class Noise(NamedTuple):
    """The noise that a page was found, or said, to have."""

    sigma: float
    kind: str = "white"

    def __str__(self) -> str:
        return f"{self.kind} noise, sigma {self.sigma:.3g}"


@dataclass(frozen=True)
class Method:
    """A method on a device, for pages of any dtype on the CPU.

    With a ``preset`` it is the learned method, and does as :func:`torch_hosvd.denoise`. The other
    methods take all noise to be white.
    """

    denoiser: Denoiser
    device: torch.device
    preset: str | None = None
    strength: float = 1.0

    @classmethod
    def of(
        cls,
        method: str,
        preset: str,
        device: torch.device,
        strength: float = 1.0,
        weights: Path | None = None,
    ) -> Self:
        """Make a method by its name; the learned one perhaps with a user's own ``weights``."""
        if weights is not None:
            if method != "learned":
                raise ValueError(f"--method {method} has no weights. Leave out one of the two.")
            tuned = LearnedHOSVD(str(preset), weights=weights)
            return cls(tuned.to(device), device, None, strength)
        if method == "learned":
            return cls(blind.learned(str(preset), device), device, str(preset), strength)
        return cls(getattr(torch_hosvd, METHODS[method][1])().to(device), device, None, strength)

    def __call__(self, pages: Tensor, sigma: float | None) -> tuple[Tensor, list[Noise]]:
        """Denoise ``(B, C, H, W)``, and return each page's noise too."""
        x = pages.to(self.device)
        if sigma is None and self.preset:
            result, found = self._blind(x, self.preset)
        else:
            found = [Noise(_white_sigma(page) if sigma is None else sigma) for page in x]
            result = api.apply(self.denoiser, x, [self.strength * noise.sigma for noise in found])
        result = result.cpu()
        if not pages.is_floating_point() and pages.element_size() > 1:
            for new, old in zip(result.numpy(), pages.numpy(), strict=True):
                top = 2 ** max(8, int(old.max()).bit_length()) - 1  # 12-bit data stays 12-bit
                np.minimum(new, top, out=new)
        return result, found

    def _blind(self, x: Tensor, preset: str) -> tuple[Tensor, list[Noise]]:
        models = [api.estimate_noise(page) for page in x]

        def run(part: Tensor, _: None) -> Tensor:
            # Pages whose channels are all equal come apart from the rest, as one channel.
            own = [model for model in models if model.channels == part.shape[1]]
            return blind.remove_each(part, own, preset, self.strength)

        return api.apply(run, x), [Noise(model.sigma, model.kind) for model in models]


def _white_sigma(page: Tensor) -> float:
    exact = torch.float32 if page.element_size() <= 2 else torch.float64
    return float(estimate_sigma(page if page.is_floating_point() else page.to(exact)))
