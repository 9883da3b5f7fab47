"""``LearnedHOSVD``."""

import functools
import json
import os
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from torch_hosvd.backends import Backend
from torch_hosvd.core.denoiser import StagedDenoiser
from torch_hosvd.learned import blind, files
from torch_hosvd.learned.network import Network, Plan
from torch_hosvd.names import PRESETS
from torch_hosvd.noise.map import NoiseMap
from torch_hosvd.ops.checks import check_choice
from torch_hosvd.pipeline.steps import Method


class LearnedHOSVD(StagedDenoiser):
    """HOSVD stages whose shrinkage is learned, each followed by a small convolutional refiner.

    The factors come from the image itself, and the weights, which ship in the package, serve any
    sigma and any number of channels. They are frozen until you call ``requires_grad_()``. Called without
    a sigma, it maps the noise as :func:`denoise` does.

    A state_dict carries the plan of its network. Loading one whose tensors have other shapes replaces
    the parameters, and an optimiser must then be made again.

    Args:
        preset: ``"fast"``, ``"balanced"`` or ``"best"``: one, two or three stages.
        backend: ``"svd"``, ``"eigh"``, ``"fused"``, ``"cuda"``, ``"opencl"``, ``"portable"`` for
            export and ``torch.func``, or ``"auto"`` for the fastest that applies.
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
        return self._principal_basis(noisy, lag=2)

    @property
    def _stages(self) -> Network:  # type: ignore[override]
        return self.steps

    def _method(self) -> Method:
        takes_subspace = self.steps.takes_subspace
        return (
            super()
            ._method()
            ._replace(remove_mapped=self._remove_mapped, takes_subspace=takes_subspace)
        )

    def _remove_mapped(self, x: Tensor, noise: NoiseMap, stack_axis: str) -> Tensor:
        def engine(noisy: Tensor, stack_axis: str) -> Backend:
            return self._engine(noisy, stack_axis=stack_axis)

        return blind.remove_noise(
            self.steps, engine, x, noise, self._working_dtype(x, x), stack_axis
        )

    def _hold(self, network: Network) -> None:
        self.steps = network
        self._plan = json.dumps(network.plan, sort_keys=True)  # as text, which tracers can record

    def _adopt(self, plan: Plan) -> None:
        """Make room for weights of that plan, keeping the ``Parameter`` objects if their shapes fit."""
        held = json.loads(self._plan)
        if files.first_steps(plan, len(held["steps"])) == files.first_steps(
            held, len(plan["steps"])
        ):
            return
        old = dict(self.steps.named_parameters())
        like = next(iter(old.values()))
        network = files.build(plan, self.preset, "The state_dict").to(like)
        network.requires_grad_(like.requires_grad).train(self.training)
        if [(k, x.shape) for k, x in network.named_parameters()] == [
            (k, x.shape) for k, x in old.items()
        ]:
            for name, parameter in old.items():
                owner, _, attribute = name.rpartition(".")
                setattr(network.get_submodule(owner), attribute, parameter)
        elif any(parameter.requires_grad for parameter in old.values()):
            warnings.warn(
                "This state_dict is of a network with other shapes, so LearnedHOSVD's parameters were "
                "replaced. An optimiser that holds the old ones no longer trains it: make the "
                "optimiser again, after loading.",
                stacklevel=2,
            )
        self._hold(network)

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
            plan = files.first_plan(state, f"{prefix}steps.")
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
        denoiser._adopt(files.first_plan() if _plan is None else json.loads(_plan))
        return denoiser


def frozen(
    preset: str, device: torch.device, weights: str | os.PathLike[str] | None = None
) -> LearnedHOSVD:
    """A frozen denoiser that calls share. A weights file is read again once it has changed."""
    if weights is None or not os.path.isfile(weights):
        return _cached(preset, device, None if weights is None else os.fspath(weights), None)
    status = os.stat(weights)
    return _cached(preset, device, os.path.abspath(weights), (status.st_ino, status.st_mtime_ns))


@functools.lru_cache(maxsize=16)
def _cached(
    preset: str, device: torch.device, weights: str | None, _identity: object
) -> LearnedHOSVD:
    with torch.inference_mode(False), torch.device("cpu"):  # it outlives this call
        return LearnedHOSVD(preset, weights=weights).to(device)


def _as_bytes(text: str) -> Tensor:
    return torch.tensor(list(text.encode()), dtype=torch.uint8, device="cpu")
