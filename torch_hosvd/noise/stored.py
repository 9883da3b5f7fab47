"""One image's map of noise as plain numbers, which compare, pickle and go into JSON."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_hosvd.noise.colour import ColourTransform
from torch_hosvd.noise.map import SHARES, NoiseMap
from torch_hosvd.noise.psd import COARSE, SIDE, Spectrum

_PRECISION = {
    "origin": np.float64,
    "unit": np.float64,
    "basis": np.float32,
    "knots": np.float32,
    "curves": np.float16,
    "field": np.float16,
    "spectrum": np.float16,
    "spectrum_variation": np.float16,
    "spectrum_weight": np.float16,
}


@dataclass(frozen=True)
class StoredMap:
    """The tensors of a :class:`NoiseMap` as nested tuples, without the batch.

    Attributes:
        description: A checksum of the model's other fields when it was measured.
        spectrum: With the next two, the map's ``Spectrum``. Format version 2 has none.
    """

    origin: Any
    unit: Any
    basis: Any
    knots: Any
    curves: Any
    field: Any
    description: int
    spectrum: Any = None
    spectrum_variation: Any = None
    spectrum_weight: Any = None

    def __post_init__(self) -> None:
        arrays = self._arrays()
        origin, unit, basis, knots, curves, field, *spectrum = arrays.values()
        channels, scales = origin.size, len(SHARES)
        if not (
            origin.shape == unit.shape == knots.shape[:-1] == (channels,)
            and basis.shape == (channels, channels)
            and curves.shape == (channels, scales, 2 * knots.shape[1])
            and field.shape[:-2] == (channels, scales)
            and all(array.size and np.isfinite(array).all() for array in arrays.values())
            and min(unit.min(), field.min()) >= 0
            and (not spectrum or _is_spectrum(channels, *spectrum))
        ):
            raise ValueError("the map's arrays do not fit together, or hold impossible numbers")
        for name, array in arrays.items():  # through text, for the fewest digits that keep them
            values, places = np.unique(array, return_inverse=True)
            shortest = values.astype(str).astype(float)[places].reshape(array.shape)
            object.__setattr__(self, name, _frozen(shortest))

    @classmethod
    def of(cls, noise: NoiseMap, description: int) -> "StoredMap":
        """Store the map of a batch of one."""
        tensors = (*noise.colour, noise.knots, noise.curves, noise.field, *(noise.spectrum or ()))
        origin, unit, *rest = (x[0].cpu().numpy() for x in tensors)
        arrays = zip(_PRECISION, (origin.ravel(), unit.ravel(), *rest), strict=False)
        return cls(description=description, **dict(arrays))

    def tensors(self) -> NoiseMap:
        """The map, for a batch of one on the CPU."""
        origin, unit, *rest = (torch.from_numpy(array[None]) for array in self._arrays().values())
        basis, knots, curves, field, *spectrum = (x.float() for x in rest)
        colour = ColourTransform(origin.view(1, -1, 1, 1), unit.view(1, -1, 1, 1), basis)
        return NoiseMap(colour, knots, curves, field, Spectrum(*spectrum) if spectrum else None)

    def _arrays(self) -> dict[str, np.ndarray]:
        names = list(_PRECISION)[: 6 if self.spectrum is None else None]
        with np.errstate(over="ignore"):
            return {name: np.array(getattr(self, name), _PRECISION[name]) for name in names}


def _is_spectrum(
    channels: int, overall: np.ndarray, variation: np.ndarray, weight: np.ndarray
) -> bool:
    return (
        overall.shape == (channels, SIDE, SIDE)
        and variation.shape[2:] == (COARSE, COARSE)
        and weight.shape == (channels,)
        and max(np.abs(overall).max(), np.abs(variation).max(initial=0)) < 40
        and 0 <= weight.min() <= weight.max() <= 1
    )


def _frozen(array: np.ndarray) -> tuple[Any, ...]:
    return tuple(map(_frozen, array) if array.ndim > 1 else array.tolist())
