"""Timestamps that a muxer takes: all present, and rising."""

import statistics
from dataclasses import dataclass
from fractions import Fraction
from itertools import accumulate, pairwise
from typing import Self

#: A frame's timestamp and duration as its decoder gave them, in ticks of the stream's time base.
Stamp = tuple[int | None, int | None]

MAX_REORDERING = 16  # frames, in H.264 and HEVC
#: How far timestamps that are rounded, as Matroska's are to milliseconds, may miss their rate.
_RATE_TOLERANCE = 0.1


class Clock:
    """Mends the timestamps of one stream, which may be missing, repeat, or jump back at a splice."""

    def __init__(self, time_base: Fraction) -> None:
        self._one_second = 1 / time_base
        self._last: int | None = None
        self._end = self._offset = 0

    def next(self, timestamp: int | None, duration: int) -> int:
        """The timestamp itself, unless it fails to follow the one before."""
        time = self._end if timestamp is None else timestamp + self._offset
        if self._last is not None:
            if self._last - time > min(self._one_second, 4 * duration or self._one_second):
                self._offset, time = self._offset + self._end - time, self._end
            time = max(time, self._last + 1)
        self._last, self._end = time, time + duration
        return time


@dataclass(frozen=True)
class Timeline:
    """When each frame is shown and for how long, in ticks of ``time_base``; and the usual rate."""

    times: list[int]
    last_duration: int
    time_base: Fraction
    rate: Fraction

    @classmethod
    def of(cls, stamps: list[Stamp], time_base: Fraction, stated_rate: Fraction | None) -> Self:
        """The stated rate is believed only if the frames keep to it."""
        timestamps = _unshuffled([timestamp for timestamp, _ in stamps])
        gaps = [b - a for a, b in pairwise(timestamps) if a is not None and b is not None and b > a]
        rate = Fraction(stated_rate or 25)
        if gaps:
            gap = statistics.median_low(gaps)
            if abs(gap - 1 / (rate * time_base)) > max(_RATE_TOLERANCE * gap, 0.99):
                rate = (1 / (gap * time_base)).limit_denominator(1001) or rate
        step, clock = max(1, round(1 / (rate * time_base))), Clock(time_base)
        times = [clock.next(timestamp, step) for timestamp in timestamps]
        return cls(times, stamps[-1][1] or step, time_base, rate)

    @property
    def is_steady(self) -> bool:
        """Whether the frames follow each other at ``rate``, but for rounding."""
        step = 1 / (self.rate * self.time_base)
        return all(abs(b - a - step) < 1 for a, b in pairwise(self.times))

    def seconds(self) -> list[Fraction]:
        """The time of each frame, and then the end of the last."""
        return [
            time * self.time_base for time in (*self.times, self.times[-1] + self.last_duration)
        ]

    def ticks(self, time_base: Fraction, start: Fraction) -> list[int]:
        """As :meth:`seconds`, but from ``start`` and in another time base, and still all different."""
        rounded = (round((seconds - start) / time_base) for seconds in self.seconds())
        return list(accumulate(rounded, lambda last, time: max(time, last + 1)))


def _unshuffled(timestamps: list[int | None]) -> list[int | None]:
    """Some files, and all AVIs, stamp reordered frames in the order in which they are decoded."""
    present = [time for time in timestamps if time is not None]
    rising = sorted(set(present))
    if len(rising) < max(len(timestamps), 2):
        return timestamps
    reach = MAX_REORDERING * statistics.median_low(b - a for a, b in pairwise(rising))
    is_shuffled = all(abs(a - b) <= reach for a, b in zip(present, rising, strict=True))
    return list(rising) if is_shuffled else timestamps
