"""One image's map of noise as plain numbers, which compare, pickle and go into JSON."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.map import SHARES, NoiseMap

_PRECISION = {
    "origin": np.float64,
    "unit": np.float64,
    "basis": np.float32,
    "knots": np.float32,
    "curves": np.float16,
    "field": np.float16,
}


@dataclass(frozen=True)
class StoredMap:
    """The tensors of a :class:`NoiseMap` as nested tuples, without the batch.

    Attributes:
        description: A checksum of the model's other fields when it was measured.
    """

    origin: Any
    unit: Any
    basis: Any
    knots: Any
    curves: Any
    field: Any
    description: int

    def __post_init__(self) -> None:
        with np.errstate(over="ignore"):
            arrays = {k: np.array(getattr(self, k), dtype) for k, dtype in _PRECISION.items()}
        origin, unit, basis, knots, curves, field = arrays.values()
        channels, scales = origin.size, len(SHARES)
        if not (
            origin.shape == unit.shape == knots.shape[:-1] == (channels,)
            and basis.shape == (channels, channels)
            and curves.shape == (channels, scales, 2 * knots.shape[1])
            and field.shape[:-2] == (channels, scales)
            and all(array.size and np.isfinite(array).all() for array in arrays.values())
            and min(unit.min(), field.min()) >= 0
        ):
            raise ValueError("the map's arrays do not fit together, or hold impossible numbers")
        for name, array in arrays.items():  # through text, for the fewest digits that keep them
            object.__setattr__(self, name, _frozen(array.astype(str).astype(float).tolist()))

    @classmethod
    def of(cls, noise: NoiseMap, description: int) -> "StoredMap":
        """Store the map of a batch of one."""
        origin, unit, *rest = (x[0].cpu().numpy() for x in (*noise.colour, *noise[1:]))
        basis, knots, curves, field = rest
        return cls(origin.ravel(), unit.ravel(), basis, knots, curves, field, description)

    def tensors(self) -> NoiseMap:
        """The map, for a batch of one on the CPU."""
        origin, unit, *rest = (
            torch.from_numpy(np.array([getattr(self, k)], dtype)) for k, dtype in _PRECISION.items()
        )
        basis, knots, curves, field = (x.float() for x in rest)
        colour = ColourTransform(origin.view(1, -1, 1, 1), unit.view(1, -1, 1, 1), basis)
        return NoiseMap(colour, knots, curves, field)


def _frozen(values: Any) -> Any:
    return tuple(map(_frozen, values)) if isinstance(values, list) else values
