"""Sorting the frames of a scan into volumes, by where and when each was taken."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from torch_hosvd.io.image import FramePlace

_PARALLEL = 2e-3  # the largest difference between direction cosines that is taken for rounding
_SAME_DEPTH = 0.01  # millimetres, likewise
_SAME_DEPTH_IN_SLICES = 0.05  # slices that are nearer, as a share of their thickness, are repeats
_WIDEST_GAP = 3.5  # times the usual distance between slices: two may be missing from one volume


def arrange(places: Sequence[FramePlace]) -> list[np.ndarray]:
    """Arrays ``(T, Z)`` of indices into ``places``, which together hold each index once."""
    return [
        volume
        for parallel in _parallel_sets(places)
        for numbers in _by_echo(places, parallel)
        for block in _blocks(_by_position(places, numbers))
        for volume in _cut_at_gaps(places, block)
    ]


def _parallel_sets(places: Sequence[FramePlace]) -> list[list[int]]:
    """The frames of each kind and orientation."""
    sets: list[list[int]] = []
    for number, place in enumerate(places):
        for members in sets:
            first = places[members[0]]
            pairs = zip(first.orientation, place.orientation, strict=True)
            if first.kind == place.kind and all(abs(a - b) <= _PARALLEL for a, b in pairs):
                members.append(number)
                break
        else:
            sets.append([number])
    return sets


def _by_echo(places: Sequence[FramePlace], numbers: list[int]) -> list[list[int]]:
    """There is only one ``T``, so echoes part if each of them is a time series."""
    echoes = defaultdict(list)
    for number in numbers:
        echoes[places[number].echo].append(number)
    repeats = [len(frames) / len(_by_position(places, frames)) for frames in echoes.values()]
    return list(echoes.values()) if min(repeats) > 1.5 else [numbers]


def _by_position(places: Sequence[FramePlace], numbers: list[int]) -> list[list[int]]:
    """The frames at each depth along the normal, in the order of their echoes and times."""
    first = places[numbers[0]]
    depths = _offsets(places, numbers)[0]
    order = np.argsort(depths, kind="stable")
    tolerance = max(_SAME_DEPTH, _SAME_DEPTH_IN_SLICES * first.thickness)
    starts = np.flatnonzero(np.diff(depths[order]) > tolerance) + 1
    return [
        sorted(
            repeats.tolist(), key=lambda number: (places[number].echo, places[number].time, number)
        )
        for repeats in np.split(np.array(numbers)[order], starts)
    ]


def _blocks(positions: list[list[int]]) -> Iterator[np.ndarray]:
    """Rectangles ``(T, Z)``: first of the most common number of repeats, then of what is left."""
    while positions:
        counts = Counter(map(len, positions))
        length = max(sorted(counts), key=counts.__getitem__)
        yield np.array([frames[:length] for frames in positions if len(frames) >= length]).T
        remaining = (frames[length:] if len(frames) >= length else frames for frames in positions)
        positions = list(filter(None, remaining))


def _cut_at_gaps(places: Sequence[FramePlace], block: np.ndarray) -> list[np.ndarray]:
    """Cut where neighbouring slices lie far apart, in depth or sideways."""
    if block.shape[1] == 1:
        return [block]
    depths, positions = _offsets(places, block[0].tolist())
    usual = np.quantile(np.diff(depths), 0.5, method="lower")
    distances = np.linalg.norm(np.diff(positions, axis=0), axis=1)
    return np.split(block, np.flatnonzero(distances > _WIDEST_GAP * usual) + 1, axis=1)


def _offsets(places: Sequence[FramePlace], numbers: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The depths of parallel frames along their normal, and their positions."""
    positions = np.array([places[number].position for number in numbers])
    orientation = places[numbers[0]].orientation
    return positions @ np.cross(orientation[:3], orientation[3:]), positions
