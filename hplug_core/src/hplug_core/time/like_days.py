"""Weighted means over the same time on recent like days: days off, or else working days."""

from functools import lru_cache
from typing import Any, Self

import attrs
import numpy as np
from scipy import sparse

from hplug_core.protocols import Array, Indices
from hplug_core.time.calendar import Calendar
from hplug_core.time.duration import DAY
from hplug_core.time.grid import seconds_of

DAYS = 21
"""How many of the latest known days count."""
SAME_WEEKDAY, UNLIKE = 2.0, 0.02
"""Their weights beside another like day. Unlike days keep a little, in case there is no other."""
_ALIGNED = 128
"""The calendar is read in whole stretches of this many steps, which calls can then share."""


def look_back(day: int) -> int:
    """The most steps before a cutoff that are read, if a day has this many."""
    return (DAYS + 2) * day


@attrs.frozen(eq=False)
class LikeDaySteps:
    """The earlier steps that each row averages, and how like its own day theirs are.

    Arrays are (DAYS, distinct rows), the latest day first.
    """

    steps: Indices
    likeness: Array
    """0 for a day that lies before the data."""
    rows: Indices
    """Which of the distinct rows each row is."""

    @classmethod
    def before(cls, calendar: Calendar, places: Indices, cutoffs: Indices, start: int = 0) -> Self:
        """The days before each place that its cutoff knows, back to step `start` at the most."""
        is_new = np.ones(len(places), dtype=bool)
        is_new[1:] = (np.diff(places) != 0) | (np.diff(cutoffs) != 0)
        places, cutoffs = places[is_new], cutoffs[is_new]
        step = calendar.grid.step.mean_seconds
        steps_per_day = DAY / step
        days_ago = (
            np.ceil((places - cutoffs) / steps_per_day).clip(1).astype(np.intp)
            + np.arange(DAYS)[:, None]
        )
        steps = places - np.rint(days_ago * steps_per_day).astype(np.intp)
        first = (int(steps.min()) - calendar.slots) // _ALIGNED * _ALIGNED
        stop = (int(places.max()) // _ALIGNED + 1) * _ALIGNED
        clock, is_off = _days(calendar, first, stop)
        # Habits keep to the local clock when it changes.
        slip = clock[places - first] - days_ago * DAY - clock[steps - first]
        steps = np.minimum(steps + np.rint(slip / step).astype(np.intp), cutoffs)
        alike = is_off[steps - first] == is_off[places - first]
        likeness = np.select(
            [steps < start, ~alike, days_ago % 7 == 0], [0, UNLIKE, SAME_WEEKDAY], 1
        )
        return cls(steps, likeness, is_new.cumsum() - 1)

    def mean(self, source: Array, origin: int, half_life: float) -> Array:
        """The rows' means of a source that starts at step `origin`, NaN where no day is known.

        `half_life` is in days. Each row rounds the same alone as beside others.
        """
        weights, total = _weights(self, origin, len(source), half_life)
        with np.errstate(invalid="ignore"):
            return np.asarray(((weights @ source).T / total).T.take(self.rows, axis=0))


def like_days(calendar: Calendar, places: Indices, cutoffs: Indices, start: int) -> LikeDaySteps:
    """`LikeDaySteps.before`, remembered, since every node asks for the same rows in turn."""
    return _remembered(
        calendar, places.astype(np.intp).tobytes(), cutoffs.astype(np.intp).tobytes(), start
    )


@lru_cache(24)
def _remembered(calendar: Calendar, places: bytes, cutoffs: bytes, start: int) -> LikeDaySteps:
    """Takes bytes, because an array cannot be a cache's key."""
    return LikeDaySteps.before(
        calendar, np.frombuffer(places, np.intp), np.frombuffer(cutoffs, np.intp), start
    )


@lru_cache(48)
def _weights(days: LikeDaySteps, origin: int, length: int, half_life: float) -> tuple[Any, Array]:
    """A sparse (distinct rows, steps) whose entries stay in the order of the days, and its sums."""
    weights = days.likeness * 0.5 ** (np.arange(DAYS) / half_life)[:, None]
    steps = (np.where(days.likeness > 0, days.steps, days.steps[0]) - origin).clip(0, length - 1)
    entries = (
        weights.T.ravel(),
        steps.T.ravel().astype(np.int32),
        np.arange(0, steps.size + 1, DAYS, dtype=np.int32),
    )
    matrix = sparse.csr_array(entries, shape=(steps.shape[1], length))
    return matrix, np.asarray(matrix @ np.ones(length))


@lru_cache(16)
def _days(calendar: Calendar, first: int, stop: int) -> tuple[Indices, Array]:
    """Each step's time on the local clock, and whether it is on a day off."""
    clock = seconds_of(calendar.grid.times(first, stop).tz_localize(None))
    return clock, calendar.column("day_off", first, stop)
