"""The array that ``denoise()`` writes into: the user's ``out``, or a new one like the image."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_hosvd.pipeline.frames import Input, Result


class Target(NamedTuple):
    """An array that takes slices by assignment, and whether integers are to come unrounded."""

    array: Any
    widens: bool

    @classmethod
    def of(cls, image: Any, out: Any) -> "Target":
        """Check ``out`` before any work is done, or make an array."""
        if out is None:
            if isinstance(image, Tensor):
                return cls(torch.empty(image.shape, dtype=image.dtype, device=image.device), False)
            masked = isinstance(image, np.ma.MaskedArray)
            return cls(image.copy() if masked else np.empty(image.shape, image.dtype), False)
        if not (hasattr(image, "shape") and hasattr(out, "shape") and hasattr(out, "__setitem__")):
            raise TypeError(
                f"out works with arrays and tensors, but it is a {type(out).__name__} and image is "
                f"a {type(image).__name__}. Convert them with numpy.asarray, or leave out out."
            )
        if tuple(out.shape) != tuple(image.shape):
            raise ValueError(
                f"out has shape {tuple(out.shape)}, but image has {tuple(image.shape)}. Make them alike."
            )
        wide = "complex" if "complex" in _name(image) else "float"
        if _name(out) != _name(image) and wide not in _name(out):
            raise TypeError(
                f"out holds {_name(out)}, which could lose values of the image's {_name(image)}. "
                f"Make it of that dtype, or of a {wide} one."
            )
        if getattr(out, "read_only", False) or (
            isinstance(out, np.ndarray) and not out.flags.writeable
        ):
            raise ValueError('out is read-only. Open it for writing, as with mode="r+".')
        return cls(out, "float" in _name(out) and "int" in _name(image))

    def adapted(self, pipeline: Callable[[Input], Result]) -> Callable[[Input], Result]:
        """The pipeline, with results that can be assigned to the array."""

        def run(source: Input) -> Result:
            image, reports = pipeline(source._replace(image=self._widened(source.image)))
            return Result(self._fitted(image), reports)

        return run

    def _widened(self, image: Any) -> Any:
        """The image in a dtype that makes its result fit."""
        if not self.widens:
            return image
        name = "float32" if image.dtype.itemsize <= 2 else "float64"
        return image.to(getattr(torch, name)) if isinstance(image, Tensor) else image.astype(name)

    def _fitted(self, result: Any) -> Any:
        """A result as the kind of array that can be assigned."""
        if isinstance(self.array, Tensor) == isinstance(result, Tensor):
            return result
        if isinstance(result, Tensor):
            return result.numpy(force=True)
        return torch.from_numpy(result.astype(result.dtype.newbyteorder("="), copy=False))


def _name(array: Any) -> str:
    return str(getattr(array.dtype, "name", array.dtype)).removeprefix("torch.")
