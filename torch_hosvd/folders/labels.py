"""Telling a label map or a mask from an image, by its values.

A label map is piecewise constant and has no noise. Two of its pixels differ only if a boundary lies
between them, which is about twice as likely at a distance of two as at a distance of one. Noise
makes pixels differ equally often at both distances, however few levels or photons there are.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from torch_hosvd.io import spool

_LEAST_GROWTH = 1.45  # noise gives 1, a brain's tissue classes 1.5 to 1.8, and large regions 2
_MOST_ISOLATED = 0.07  # those tissue classes stay below this, and the faintest noise above
_DENSE = 0.6  # if a larger share of neighbours differ, the regions would be single pixels
_FEW_CLASSES = 8  # up to this many, nested classes such as tissues may be numbered in order
_MANY_CLASSES = 32  # thresholding, which leaves ragged regions, does not give more
_ENLARGED_SIDE = 24  # with fewer distinct rows or columns, repeated ones are a map of boxes
_SAMPLES = 1 << 12  # of each plane's boundaries, for the statistics of their values


@dataclass(frozen=True)
class Boundaries:
    """Statistics of the places where neighbouring pixels differ.

    Attributes:
        growth: The pairs that differ at distance two, over those at distance one.
        isolated: The share of the latter that is due to pixels unlike all eight neighbours.
        levels: The number of distinct values.
        is_rounded: Whether the values move one level at a time, as in a smooth image.
    """

    growth: float
    isolated: float
    levels: int
    is_rounded: bool

    @classmethod
    def of(cls, planes: Iterable[np.ndarray]) -> Self | None:
        """Measure ``(H, W)`` planes together. None if they are constant, or plainly an image."""
        near = far = isolated = 0
        sides = []
        for plane in planes:
            rows = plane[:: 1 + len(plane) // 16]  # these rule out most images at little cost
            if not _is_sparse(rows) or not _is_sparse(plane := _without_repeats(plane)):
                return None
            for view in (plane, plane.T):
                differs = view[:, 1:] != view[:, :-1]
                near += int(np.count_nonzero(differs))
                far += int(np.count_nonzero(view[:, 2:] != view[:, :-2]))
                pairs = np.stack([view[:, 1:][differs], view[:, :-1][differs]])
                sides.append(pairs[:, :: 1 + pairs.shape[1] // _SAMPLES].astype(np.float64))
            isolated += 4 * _count_isolated(plane)
            spool.release()
        if not near:
            return None
        levels, ranks = np.unique(np.hstack(sides).ravel(), return_inverse=True)
        is_stepwise = (np.abs(np.subtract(*ranks.reshape(2, -1))) == 1).mean() > 0.75
        are_spaced = np.diff(levels).min() > 1
        are_classes = len(levels) <= _FEW_CLASSES and (levels[0] <= 1 or are_spaced)
        return cls(far / near, isolated / near, len(levels), is_stepwise and not are_classes)

    @property
    def are_labels(self) -> bool:
        """Whether they enclose flat regions that are free of noise."""
        return (
            self.growth >= _LEAST_GROWTH and self.isolated <= _MOST_ISOLATED and not self.is_rounded
        )

    @property
    def may_be_labels(self) -> bool:
        """Whether they could also be the ragged regions that thresholding a noisy image leaves."""
        least_growth = 1.25 if self.levels <= _MANY_CLASSES else _LEAST_GROWTH
        return self.growth >= least_growth and self.isolated <= 0.2 and not self.is_rounded


def _is_sparse(plane: np.ndarray) -> bool:
    """Whether a plane holds whole numbers, and most neighbours are equal."""
    plane = _comparable(plane)
    if plane.shape[1] < 3 or (plane.dtype.kind == "f" and (plane != plane.round()).any()):
        return False
    return bool((plane[:, 1:] != plane[:, :-1]).mean() <= _DENSE)


def _without_repeats(plane: np.ndarray) -> np.ndarray:
    """Undo an enlargement by repeated pixels, which would make noise look like regions."""
    plane = _comparable(plane)
    rows, columns = (np.r_[True, (view[1:] != view[:-1]).any(1)] for view in (plane, plane.T))
    if all(_ENLARGED_SIDE <= is_new.sum() <= 0.7 * len(is_new) for is_new in (rows, columns)):
        return plane[np.ix_(rows, columns)]
    return plane


def _comparable(plane: np.ndarray) -> np.ndarray:
    """The values, with NaN as a background that equals itself."""
    return np.nan_to_num(plane, nan=-1, posinf=-1, neginf=-1) if plane.dtype.kind == "f" else plane


def _count_isolated(plane: np.ndarray) -> int:
    centre = plane[1:-1, 1:-1]
    is_isolated, (height, width) = np.ones(centre.shape, bool), centre.shape
    for y, x in set(np.ndindex(3, 3)) - {(1, 1)}:
        is_isolated &= centre != plane[y : y + height, x : x + width]
    return int(np.count_nonzero(is_isolated))
