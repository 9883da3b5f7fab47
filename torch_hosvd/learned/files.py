"""Networks from plans and from weights files."""

import os
from collections.abc import Iterable, Mapping
from typing import Any

import torch

from torch_hosvd import weights
from torch_hosvd.learned.network import Network, Plan
from torch_hosvd.learned.steps import Steps
from torch_hosvd.names import PRESETS

KIND = "shrinkage weights"
FORMAT_VERSION = 5  # of weights files, training checkpoints and state_dicts
SHIPPED = weights.FOLDER / "shrinkage.safetensors"


def _first_architecture(plan: Plan) -> Network:
    from torch_hosvd.legacy.network import steps

    return steps.Steps.from_plan(plan)


# Stored weights name their architecture, so none that was released may leave this table, or change.
ARCHITECTURES = {"v1": _first_architecture, "v2": Steps.from_plan}


def build(plan: Plan, preset: str | None = None, source: object = "The plan") -> Network:
    """A plan's network, or its steps of one preset, with zeros for weights. Errors name ``source``."""
    architecture, held = plan["architecture"], len(plan["steps"])
    if architecture not in ARCHITECTURES:
        raise ValueError(
            f"{source} is of the architecture {architecture!r}, which this release does not have. "
            "Upgrade torch-hosvd."
        )
    count = held if preset is None else PRESETS.index(preset) + 1
    if count > held:
        raise ValueError(
            f"{source} holds weights for the presets {', '.join(PRESETS[:held])} only, and not for "
            f"{preset}. Choose one of those, or train with --preset {preset}."
        )
    return ARCHITECTURES[architecture](first_steps(plan, count))


def first_steps(plan: Plan, count: int) -> Plan:
    """The plan of no more than ``count`` steps."""
    return plan | {"steps": plan["steps"][:count]}


def first_plan(names: Iterable[str] | None = None, prefix: str = "") -> Plan:
    """The plan that version 1 did not store: all of it, or that of the tensors of these names."""
    from torch_hosvd.legacy import version1

    return version1.plan() if names is None else version1.plan_of(names, prefix)


def save_network(path: str | os.PathLike[str], network: Network, info: Mapping[str, Any]) -> None:
    """Write a network's weights and its plan."""
    weights.save(path, KIND, FORMAT_VERSION, network.pack(), {**info, "plan": network.plan})


def load_network(path: str | os.PathLike[str], preset: str | None = None) -> Network:
    """Read the steps of one preset from a file, or all that it has, with frozen parameters."""
    tensors, info, version = weights.load(path, KIND, FORMAT_VERSION)
    try:
        network = build(first_plan(tensors) if version == 1 else info["plan"], preset, path)
        if torch.get_default_dtype().itemsize < 4:  # which would round the weights
            network.float()
        network.unpack(tensors)
    except (KeyError, TypeError) as error:
        raise ValueError(
            f"The {KIND} file {path} is damaged (its plan and tensors differ: {error}). Train again."
        ) from error
    return network.requires_grad_(False)
