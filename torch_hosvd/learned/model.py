"""``LearnedHOSVD``."""

import functools
import json
import os
from typing import Any, Self

import torch
from torch import Tensor

from torch_hosvd import ops
from torch_hosvd.core.denoiser import StagedDenoiser
from torch_hosvd.learned import bands, blind, blotches, files
from torch_hosvd.learned.network import Network, Plan
from torch_hosvd.legacy import version1
from torch_hosvd.names import PRESETS
from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.noise.measure import is_measurable, measure, measure_stack
from torch_hosvd.ops.checks import check_choice, check_values, has_values


class LearnedHOSVD(StagedDenoiser):
    """HOSVD stages whose shrinkage is learned, each followed by a small convolutional refiner.

    The factors come from the image itself, and the weights, which ship in the package, serve any
    sigma and any number of channels. They are frozen until you call ``requires_grad_()``. Called without
    a sigma, it maps the noise as :func:`denoise` does.

    A state_dict carries the plan of its network. Loading one of another plan replaces ``steps``, so
    make an optimiser after loading.

    Args:
        preset: ``"fast"``, ``"balanced"`` or ``"best"``: one, two or three stages.
        backend: ``"svd"``, ``"eigh"``, ``"fused"``, ``"cuda"``, ``"opencl"``, or ``"auto"`` for the
            fastest that applies.
        basis_gradient: Also differentiate through the factors.
        weights: A file from ``torch-hosvd train-shrinkage``, in place of the shipped weights.

    Example:
        >>> noisy = 0.5 + 0.1 * torch.randn(2, 3, 32, 32, generator=torch.Generator().manual_seed(0))
        >>> bool(LearnedHOSVD("fast")(noisy, sigma=0.1).std() < 0.02)
        True
    """

    _recipe_extras = ("_plan",)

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
        self._hold(files.load_network(files.SHIPPED if weights is None else weights, preset))
        # A buffer, because safetensors and most checkpoint tools drop a state_dict's metadata.
        self.register_buffer("format_version", torch.tensor(files.FORMAT_VERSION))

    def _channel_basis(self, noisy: Tensor) -> Tensor:
        return self.steps.channel_basis(noisy if self.basis_gradient else noisy.detach())

    def _denoise(self, noisy: Tensor, level: Tensor | None) -> Tensor:
        return self.steps(noisy, self._engine(noisy, level), level)

    def _eager(self, x: Tensor, sigma: Tensor | None) -> Tensor:
        if not self._has_bands(x):
            return super()._eager(x, sigma)
        check_values(x.detach(), None if sigma is None else sigma.detach())
        step = len(x) if self._along else 1
        sigmas = [None] * (len(x) // step) if sigma is None else sigma.split(step)
        with ops.full_precision(x):
            return torch.cat(list(map(self._in_subspace, x.split(step), sigmas)))

    def _has_bands(self, x: Tensor) -> bool:
        real = x.numel() > 0 and has_values(x)
        return x.shape[1] > bands.FEW and real and self.steps.takes_subspace

    def _in_subspace(self, x: Tensor, sigma: Tensor | None) -> Tensor:
        """Denoise one image or one stack of many channels."""
        wide = x.to(torch.promote_types(x.dtype, torch.float32))
        if sigma is None:
            space = bands.Subspace.of(wide)
            return space.restored(wide, self._blind(space.components(wide))).to(x.dtype)
        unit = sigma.mean((0, 2, 3), keepdim=True).expand(1, x.shape[1], 1, 1)
        level = (sigma / torch.where(unit > 0, unit, 1)).sum(1, keepdim=True)
        level = level / (unit > 0).sum().clamp_min(1)
        space = bands.Subspace.of(wide, unit)
        result = space.restored(wide, self._in_noise_units(space.components(wide), level))
        return torch.where(sigma > 0, result.to(x.dtype), x)

    def _blind(self, x: Tensor) -> Tensor:
        if not is_measurable(x):
            return super()._blind(x)
        return self._mapped(x, (measure_stack if self._along else measure)(x).map)

    def _mapped(self, x: Tensor, noise: NoiseMap, strength: float = 1.0) -> Tensor:
        """Remove the noise that a map describes, times ``strength``, from ``(B, C, H, W)``."""
        own = self._on_stack(blind.helpful_axis(x, noise) if self._along == "Z" else self._along)

        def network(noisy: Tensor, level: Tensor, features: Tensor) -> Tensor:
            return self.steps(noisy, own._engine(noisy), level, features)

        with ops.full_precision(x):
            dtype, stacked = self._working_dtype(x, x), bool(self._along)
            noise, limits = noise.times(strength), blind.limits_of(x, stacked)
            result = blind.remove_noise(network, x, noise, limits, dtype, stacked)
            if further := self.steps.for_blotches:
                backend = self._on_stack("")._engine(x)
                result = blotches.weakened(further, x, result, noise, limits, dtype, backend)
            return result.to(x.dtype)

    def _hold(self, network: Network) -> None:
        self.steps = network
        self._plan = json.dumps(network.plan, sort_keys=True)  # as text, which tracers can record

    def _adopt(self, plan: Plan) -> None:
        """Make room for weights of that plan. A network that they fit is kept, with its parameters."""
        own = json.loads(self._plan)
        if files.first_steps(plan, len(own["steps"])) != files.first_steps(own, len(plan["steps"])):
            like = next(self.steps.parameters())
            network = files.build(plan, self.preset, "The state_dict").to(like)
            self._hold(network.requires_grad_(like.requires_grad).train(self.training))

    def get_extra_state(self) -> Tensor:
        """The plan, as bytes of JSON. It is a tensor so that safetensors can hold a state_dict."""
        return _as_bytes(self._plan)

    def set_extra_state(self, state: Tensor) -> None:
        """Take on a state_dict's plan, before its weights are loaded."""
        self._adopt(json.loads(bytes(map(round, state.tolist()))))

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        version = int(state.get(f"{prefix}format_version", files.FORMAT_VERSION))
        if version > files.FORMAT_VERSION:
            raise ValueError(
                f"This state_dict has format version {version}, newer than the "
                f"{files.FORMAT_VERSION} that this release reads. Upgrade torch-hosvd."
            )
        if version == 1:
            plan = version1.plan_of(state, f"{prefix}steps.")
            state[f"{prefix}_extra_state"] = _as_bytes(json.dumps(plan))
        if f"{prefix}format_version" in state:
            state[f"{prefix}format_version"] = torch.tensor(files.FORMAT_VERSION)
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_plan" not in state:  # a pickle of version 1
            self._hold(self.steps)
            self.format_version = torch.full_like(
                self.get_buffer("format_version"), files.FORMAT_VERSION
            )

    @classmethod
    def _from_recipe(cls, _plan: str | None = None, **arguments: Any) -> Self:
        denoiser = cls(**arguments)
        denoiser._adopt(version1.plan() if _plan is None else json.loads(_plan))
        return denoiser


@functools.cache
def shipped(preset: str, device: torch.device) -> LearnedHOSVD:
    """The shared, frozen denoiser of a preset."""
    with torch.inference_mode(False), torch.device("cpu"):  # it outlives this call
        return LearnedHOSVD(preset).to(device)


def _as_bytes(text: str) -> Tensor:
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")
