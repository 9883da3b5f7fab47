"""The shipped weights, and the versioned safetensors files that hold them and users' own."""

import hashlib
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save as serialise

FOLDER = Path(__file__).parent


class Contents(NamedTuple):
    """What a file holds, and the version of its format."""

    tensors: dict[str, torch.Tensor]
    info: dict[str, Any]
    version: int


def save(
    path: str | os.PathLike[str],
    kind: str,
    version: int,
    tensors: Mapping[str, torch.Tensor],
    info: Mapping[str, Any] | None = None,
) -> None:
    """Write tensors and JSON-able ``info`` as version ``version`` of the format ``kind``.

    The file appears whole or not at all.
    """
    path = Path(path)
    plain = {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}
    header = {"format": kind, "version": version, "sha256": _digest(plain), "info": info or {}}
    # One key, because safetensors writes several in no fixed order.
    data = serialise(plain, {"torch_hosvd": json.dumps(header, sort_keys=True)})
    partial = path.with_name(f".{path.name}.partial")
    try:
        partial.write_bytes(data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], kind: str, newest: int) -> Contents:
    """Read a file of format ``kind``, up to version ``newest``."""
    path = Path(path)
    cure = "Reinstall torch-hosvd." if path.parent == FOLDER else "Check the path, or train again."
    if not path.is_file():
        raise FileNotFoundError(f"The {kind} file {path} is missing. {cure}")
    try:
        with safe_open(path, "numpy") as file:
            header = json.loads((file.metadata() or {}).get("torch_hosvd", "{}"))
            arrays = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except (SafetensorError, TypeError, ValueError) as error:
        raise ValueError(f"The {kind} file {path} is damaged ({error}). {cure}") from error
    if header.get("format") != kind:
        held = header.get("format", "something else")
        raise ValueError(f"{path} is not a {kind} file of torch-hosvd: it holds {held}. {cure}")
    if header.get("version", 0) > newest:
        raise ValueError(
            f"{path} has format version {header['version']}, newer than the {newest} that this "
            "release reads. Upgrade torch-hosvd."
        )
    if header.get("sha256") != _digest(arrays):
        raise ValueError(f"The {kind} file {path} is damaged (its checksum is wrong). {cure}")
    tensors = {name: torch.from_numpy(array) for name, array in arrays.items()}
    return Contents(tensors, header["info"], header["version"])


def _digest(arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(arrays):
        digest.update(name.encode())
        digest.update(arrays[name].tobytes())
    return digest.hexdigest()
