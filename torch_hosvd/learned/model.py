"""``LearnedHOSVD``."""

import os
from typing import Any

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.core.denoiser import StagedDenoiser
from torch_hosvd.learned.files import WHITE, load_steps
from torch_hosvd.learned.v1.steps import FORMAT_VERSION
from torch_hosvd.names import PRESETS
from torch_hosvd.ops.checks import check_choice


class LearnedHOSVD(StagedDenoiser):
    """HOSVD stages whose shrinkage is learned, each followed by a small convolutional correction.

    The factors come from the image itself, and the weights, which ship in the package, serve any
    noise level and any number of channels. They are frozen until you call ``requires_grad_()``.

    Args:
        preset: ``"fast"``, ``"balanced"`` or ``"best"``: one, two or three stages.
        backend: ``"svd"``, ``"eigh"``, ``"fused"``, or ``"auto"`` for the fastest that applies.
        basis_gradient: Also differentiate through the factors.
        weights: A file from ``torch-hosvd train-shrinkage``, in place of the shipped weights.

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))
        >>> bool(LearnedHOSVD("fast")(noisy, sigma=0.1).std() < 0.02)
        True
    """

    def __init__(
        self,
        preset: str = "balanced",
        backend: str = "auto",
        *,
        basis_gradient: bool = False,
        weights: str | os.PathLike[str] | None = None,
    ) -> None:
        super().__init__(backend, basis_gradient)
        check_choice("preset", preset, PRESETS)
        self.preset = preset
        self.steps = load_steps(WHITE if weights is None else weights, PRESETS.index(preset) + 1)
        # A buffer, because safetensors and most checkpoint tools drop a state_dict's metadata.
        self.register_buffer("format_version", torch.tensor(FORMAT_VERSION))

    def _channel_basis(self, noisy: Tensor) -> Tensor:
        return ops.principal_basis(noisy if self.basis_gradient else noisy.detach(), lag=2)

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        engine = self._engine(noisy, level)
        estimate = None
        for step in self.steps:
            estimate = step(noisy, engine, estimate, level)
        assert estimate is not None
        return estimate

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        version = int(state.get(f"{prefix}format_version", FORMAT_VERSION))
        if version > FORMAT_VERSION:
            raise ValueError(
                f"This state_dict has format version {version}, newer than the {FORMAT_VERSION} "
                "that this release reads. Upgrade torch-hosvd."
            )
        super()._load_from_state_dict(state, prefix, *rest)
