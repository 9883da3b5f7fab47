"""Weights files of :class:`LearnedHOSVD`."""

import os
from collections.abc import Mapping
from typing import Any

import torch

from torch_hosvd import weights
from torch_hosvd.learned.v1.steps import FORMAT_VERSION, Steps, make_steps
from torch_hosvd.names import PRESETS

KIND = "shrinkage weights"
WHITE = weights.FOLDER / "shrinkage.safetensors"
#: For each kind of noise, the shipped file and the largest preset that it holds.
SHIPPED = {
    "white": (WHITE, "best"),
    "correlated": (weights.FOLDER / "shrinkage-correlated.safetensors", "balanced"),
    "camera": (weights.FOLDER / "shrinkage-camera.safetensors", "balanced"),
}


def save_steps(path: str | os.PathLike[str], steps: Steps, info: Mapping[str, Any]) -> None:
    """Write steps to a file: the rules in float32, the refiners in 8 bits with a scale per filter.

    A refiner that changes nothing is left out.
    """
    idle = tuple(f"{i}.refiner." for i, step in enumerate(steps) if step.refiner.is_idle)
    tensors = {k: v for k, v in steps.state_dict().items() if not k.startswith(idle)}
    for name in [name for name in tensors if ".refiner." in name]:
        scale = tensors[name].abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-12) / 127
        tensors[name], tensors[f"{name}.scale"] = (tensors[name] / scale).round().char(), scale
    weights.save(path, KIND, FORMAT_VERSION, tensors, info)


def load_steps(path: str | os.PathLike[str], count: int | None = None) -> Steps:
    """Read the first ``count`` steps of a file, or all that it has, with frozen parameters."""
    tensors, _ = weights.load(path, KIND, FORMAT_VERSION)
    held = len({name.partition(".")[0] for name in tensors})
    if count is not None and count > held:
        raise ValueError(
            f"{path} holds weights for the presets {', '.join(PRESETS[:held])} only, and not for "
            f"{PRESETS[count - 1]}. Choose one of those, or train with --preset {PRESETS[count - 1]}."
        )
    steps = make_steps(count or held)
    idle = tuple(f"{i}.refiner." for i in range(held) if f"{i}.refiner.exit" not in tensors)
    wanted = {k: v for k, v in steps.state_dict().items() if not k.startswith(idle)}
    if any(name not in tensors or tensors[name].shape != wanted[name].shape for name in wanted):
        raise ValueError(f"The {KIND} file {path} is damaged (wrong shapes). Train again.")
    with torch.no_grad():
        for name, parameter in wanted.items():
            parameter.copy_(tensors[name] * tensors.get(f"{name}.scale", 1))
    return steps.requires_grad_(False)
