"""An array with named axes, as runs of ``(F, C, H, W)`` frames. The letters are tifffile's."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from torch_hosvd.names import check_axes
from torch_hosvd.pipeline.transforms import complex_values

Index = tuple[int | slice, ...]
COMPARED = 32  # the volumes of a series whose contrast is compared
# They differ in contrast if, in a quarter of the blocks of 4×4 pixels, neighbours differ by so many times
# the noise's variance, and if blocks of 8×8 keep such a share of the difference. Motion cancels in them.
CONTRAST, COARSE_SHARE = 3.0, 0.5


@dataclass(frozen=True)
class Layout:
    """Which of an array's dimensions are which.

    Attributes:
        axes: One of ``TZBCYX`` for each dimension.
        frame_dim: The dimension that a run of frames lies along, if there is any beside the image's.
        volumes: If the channels are a series of volumes, the most that a run holds.
    """

    axes: str
    shape: tuple[int, ...]
    frame_dim: int | None
    volumes: int = 0

    @classmethod
    def of(cls, array: Any, axes: str) -> Self:
        """Check a user's ``axes``. Of ``T`` and ``Z``, runs take the one whose frames are more alike."""
        letters, shape = check_axes(axes), tuple(array.shape)
        if len(letters) != len(shape):
            raise ValueError(
                f"axes={axes!r} names {len(letters)} axes, but the shape is {shape}. "
                'Give one letter for each, such as "ZYX" or "TYXC".'
            )
        stacked = [d for d, axis in enumerate(letters) if axis in "TZ" and shape[d] > 1]
        dims = stacked or [d for d, axis in enumerate(letters) if axis in "TZB"]
        layouts = [cls(letters, shape, dim) for dim in dims] or [cls(letters, shape, None)]
        if len(stacked) == 2 and math.prod(shape):
            return min(layouts, key=lambda layout: layout._frame_difference(array))
        return max(layouts, key=lambda layout: layout.length)

    def with_contrasts(self, array: Any, most: int) -> Self:
        """With ``T`` as the channels, if its volumes show one object in different contrasts.

        Patches of such volumes do not match, but they share their edges as colours do.
        """
        if min(self.size("T"), self.size("Z")) < 2 or self.size("C") > 1 or not self.size("B"):
            return self
        in_time = replace(self, frame_dim=self.axes.index("T"))
        (index,) = in_time.evenly_spaced(next(in_time.runs()), 1)
        index = in_time.window(index, range(min(in_time.length, COMPARED, 2 * most)))
        if not _differ_in_contrast(in_time._changes(array, index)):
            return self
        axes = self.axes.replace("C", "B").replace("T", "C")
        return replace(self, axes=axes, frame_dim=axes.index("Z"), volumes=most)

    @property
    def length(self) -> int:
        """The frames in a run."""
        return 1 if self.frame_dim is None else self.shape[self.frame_dim]

    @property
    def stack_axis(self) -> str:
        """``"T"`` or ``"Z"`` if the frames of a run are a stack, and else ``""``."""
        return self.axes[self.frame_dim or 0].strip("B") if self.length > 1 else ""

    def size(self, letters: str) -> int:
        """The product of the lengths of these axes."""
        return math.prod(
            n for axis, n in zip(self.axes, self.shape, strict=True) if axis in letters
        )

    def runs(self) -> Iterator[Index]:
        """The index of each run. Those of one stack follow each other."""
        outer = [d for d, axis in enumerate(self.axes) if axis in "TZB" and d != self.frame_dim]
        outer.sort(key=lambda dim: self.axes[dim] != "B")
        for places in itertools.product(*(range(self.shape[dim]) for dim in outer)):
            chosen: dict[int, int | slice] = dict(zip(outer, places, strict=True))
            for part in self._channel_parts():
                yield tuple(
                    chosen.get(dim, part if axis == "C" else slice(None))
                    for dim, axis in enumerate(self.axes)
                )

    def window(self, run: Index, frames: range) -> Index:
        """The index of some frames of a run."""
        span = slice(frames.start, frames.stop)
        return tuple(span if dim == self.frame_dim else i for dim, i in enumerate(run))

    def evenly_spaced(self, run: Index, count: int) -> list[Index]:
        """The indices of ``count`` single frames, spread evenly over all of a run's ``T`` and ``Z``."""
        indices = []
        for i in range(count):
            places = [(2 * i + 1) * n // (2 * count) for n in self.shape]
            axes = zip(self.axes, places, run, strict=True)
            frame = places[self.frame_dim or 0]
            index = tuple(place if axis in "TZ" else old for axis, place, old in axes)
            indices.append(self.window(index, range(frame, frame + 1)))
        return indices

    def frames(self, array: Any, index: Index) -> Any:
        """Read ``(F, C, H, W)``. Dimensions of length 1 in ``array`` stand for any length."""
        index = tuple(
            i if n > 1 else slice(None) if isinstance(i, slice) else 0
            for i, n in zip(index, array.shape, strict=True)
        )
        part = array[index]
        part = part if isinstance(part, Tensor) else np.asanyarray(part)
        return _permuted(part[(None,) * (4 - part.ndim)], self._order())

    def restored(self, frames: Any) -> Any:
        """Undo :meth:`frames`: what to assign to the same index."""
        absent = (self.frame_dim is None) + ("C" not in self.axes)
        return _permuted(frames, np.argsort(self._order()).tolist())[(0,) * absent]

    def aligned(self, name: str, values: Any) -> Any:
        """Give a sigma or a mask all dimensions. A list is for the first axis, if that is no image's."""
        if not hasattr(values, "shape"):
            values = np.asarray(values)
        shape = tuple(values.shape)
        if shape == self.shape[:1] and self.axes[0] not in "YX":
            return values[(slice(None), *(None,) * (len(self.shape) - 1))]
        extra = len(self.shape) - len(shape)
        if extra < 0 or any(
            n not in (1, m) for n, m in zip(shape, self.shape[extra:], strict=True)
        ):
            raise ValueError(
                f"{name} has shape {shape}, which does not fit the shape {self.shape}. "
                "Pass one that broadcasts to it."
            )
        return values[(None,) * extra] if extra else values

    def _channel_parts(self) -> list[slice]:
        if not self.volumes:
            return [slice(None)]
        count = math.ceil(self.size("C") / self.volumes)
        ends = (self.size("C") * i // count for i in range(count + 1))
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def _order(self) -> list[int]:
        marked = ("F" if dim == self.frame_dim else a for dim, a in enumerate(self.axes))
        kept = "".join(axis for axis in marked if axis in "FCYX")
        padded = "".join(axis for axis in "FC" if axis not in kept) + kept
        return [padded.index(axis) for axis in "FCYX"]

    def _frame_difference(self, array: Any) -> float:
        """How far the middle frames differ, against how many neighbours each has."""
        (index,), middle = self.evenly_spaced(next(self.runs()), 1), self.length // 2
        change = self._changes(array, self.window(index, range(middle - 1, middle + 1)))
        change = F.avg_pool2d(change, min(4, *change.shape[2:])).abs().flatten().sort().values
        return float(change[: len(change) * 49 // 50 + 1].mean()) / min(self.length, 9) ** 0.5

    def _changes(self, array: Any, index: Index) -> Tensor:
        """The differences between neighbouring frames, on the CPU."""
        frames = self.frames(array, index)
        if not isinstance(frames, Tensor):
            frames = torch.from_numpy(np.array(frames, "c8" if np.iscomplexobj(frames) else "f4"))
        return complex_values.parts(frames.detach()).float().diff(dim=0).nan_to_num(0, 0, 0).cpu()


def _differ_in_contrast(changes: Tensor) -> bool:
    if min(changes.shape[2:]) < 8:
        return False
    changes = changes.double()
    fine = changes.diff(dim=2).diff(dim=3).abs()
    noise = (fine[fine > 0].median() / (2 * 0.6745)).square()
    energies = {side: F.avg_pool2d(changes, side).square().mean((0, 1)) for side in (2, 4, 8)}
    small, large = (energies[side].mean() - noise / side**2 for side in (2, 8))
    blocks = energies[4][energies[4] > 0]
    return bool(
        (blocks > CONTRAST * noise / 16).double().mean() > 0.25 and large > COARSE_SHARE * small
    )


def _permuted(x: Any, order: list[int]) -> Any:
    return x.permute(order) if isinstance(x, Tensor) else x.transpose(order)
