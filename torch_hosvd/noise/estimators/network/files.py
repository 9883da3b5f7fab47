"""The estimator's weights files. Their format and the command's flags call it a "gauge"."""

import functools
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch._subclasses.fake_tensor import unset_fake_temporarily

from torch_hosvd import weights
from torch_hosvd.noise.estimators.network.layers import EstimatorNetwork

KIND, FORMAT_VERSION = "noise gauge", 3
SHIPPED = weights.FOLDER / "gauge.safetensors"
#: The layers that version 2 has other names for.
_RENAMED = {"guess": "message_out", "hear": "message_in", "think": "update"}


def save(path: str | os.PathLike[str], network: EstimatorNetwork, info: Mapping[str, Any]) -> None:
    """Write an estimator's weights."""
    weights.save(path, KIND, FORMAT_VERSION, network.state_dict(), info)


def version_of(path: str | os.PathLike[str]) -> int:
    """The format version of a file, which is checked on the way."""
    return weights.load(path, KIND, FORMAT_VERSION).version


def load(path: str | os.PathLike[str]) -> EstimatorNetwork:
    """Read a file of version 2 or later, with frozen parameters."""
    tensors, _, version = weights.load(path, KIND, FORMAT_VERSION)
    if version == 1:
        raise ValueError(
            f"{path} is a gauge of format version 1, which gives no map. Pass it to "
            "estimate_noise, or make a new one with torch-hosvd train-gauge."
        )
    for name in list(tensors):
        layer, dot, rest = name.partition(".")
        tensors[_RENAMED.get(layer, layer) + dot + rest] = tensors.pop(name)
    # On the meta device, building it would import torch's compiler, which takes a second.
    with torch.random.fork_rng([]), torch.device("cpu"):
        network = EstimatorNetwork()
        if "from_spectrum.bias" in tensors:
            network.with_spectrum()
    network.load_state_dict(tensors, assign=True)
    return network.requires_grad_(False)


@functools.cache
def shipped() -> EstimatorNetwork:
    """The network that ships in the package. It stays on the CPU, and serves any device."""
    with torch.inference_mode(False), unset_fake_temporarily():  # it outlives this call
        return load(SHIPPED)
