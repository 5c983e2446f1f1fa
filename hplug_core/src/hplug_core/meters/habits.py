"""What a series usually does, from the extremes of its last 35 days.

A series has three habits: its `high`, its `low`, and its longest run of one value. Each is the most
extreme that it has reached on five of those days. Its `size` is the larger of |high| and |low|. It
is steady if it stays positive and its high is under eight times its low, as a substation does and
a home does not.

A day that looks like a change of unit does not count towards the habits. It is set aside when:

- high and low both rise, the high over 30 times: for as long as it lasts.
- a steady meter's high and low both rise, the high over 6 times: for 40 days.
- a steady meter falls to under 1/70, and is neither flat nor zero: for as long as it lasts.

A rise to under three times the meter's largest size ever is exempt, so that a plant can reopen. A
notice names a jump near a power of ten as a likely change of unit. Nothing is converted.
"""

from typing import Any, Self

import attrs
import numpy as np
from numpy.typing import NDArray

from hplug_core.protocols import Array, Mask

HIGHEST, LOWEST, LONGEST, LASTING_HIGH, LASTING_LOW = range(5)
"""A day's extremes, of which the first three make the habits. A lasting one held for two steps.
All are kept as maxima, so the lows are negated, and are -inf where they are not known."""

HABIT_DAYS = 5
SPIKE_DAYS = 12
"""Lone spikes and dropouts become a habit only when they come on this many days."""
MEMORY_DAYS = 35
LEAST_DAYS = 10
"""A series has no habits until it has readings on this many days."""
STEADY = 8
WILD = 10


@attrs.frozen(eq=False)
class Scale:
    """The low and high of some series on some days or steps, NaN until they are known."""

    low: Array
    high: Array

    @classmethod
    def of(cls, extremes: Array) -> Self:
        known = np.where(np.isinf(extremes), np.nan, extremes)
        return cls(low=-known[..., LOWEST], high=known[..., HIGHEST])

    @property
    def size(self) -> Array:
        return np.maximum(abs(self.high), abs(self.low))

    @property
    def is_steady(self) -> Mask:
        return (self.low > 0) & (self.high < STEADY * self.low)

    def may_be_left(self, day: "Scale") -> Mask:
        """Whether a day with these extremes could hold a reading that is off this scale."""
        wild = (day.high > self.high + WILD * self.size) | (day.low < self.low - WILD * self.size)
        return wild | (self.is_steady & ((day.high > 2 * self.high) | (day.low < 0.4 * self.low)))


def size_of(extremes: Array) -> Array:
    return Scale.of(extremes).size


def habits_of(days: NDArray[np.floating[Any]]) -> Array:
    """From (..., MEMORY_DAYS, 5) to (..., 3), which is -inf where too few days have readings."""
    ordered = np.moveaxis(days, -2, -1).copy()
    ordered.sort()
    reached = ordered[..., -HABIT_DAYS].astype(np.float64)
    habits, lasting = reached[..., :LASTING_HIGH], reached[..., LASTING_HIGH:]
    often = ordered[..., :LONGEST, -SPIKE_DAYS]
    without_spikes = np.maximum(lasting, often)
    has_spikes = Scale.of(without_spikes).may_be_left(Scale.of(habits))
    has_spikes &= often[..., HIGHEST] > -np.inf
    habits[has_spikes, :LONGEST] = without_spikes[has_spikes]
    return np.where(ordered[..., :1, -LEAST_DAYS] > -np.inf, habits, -np.inf)


def has_woken(day: Array, days: NDArray[np.floating[Any]]) -> Mask:
    """Whether a series that mostly idled now varies, which no change of unit would make it do.

    `day` is (series, 5), and `days` are those before it.
    """
    in_use = size_of(days.astype(np.float64)) > 0
    idled = in_use & (days[..., LONGEST] > 2 * day[:, None, LONGEST] + 1)
    return np.asarray(2 * idled.sum(axis=1) > in_use.sum(axis=1))


def is_implausible(day: Scale, usual: Scale, largest: Array, doubted: NDArray[np.intp]) -> Mask:
    """Whether a whole day looks like the usual one in another unit, and so must not become a habit.

    `largest` is the greatest size that each series has ever had, to which it may well return.
    `doubted` counts the implausible days just before this one, after which less will do.
    """
    size, again = np.where(usual.size > 0, usual.size, np.nan), doubted > 0
    factor = day.size / size
    least = np.where(usual.is_steady & (doubted < MEMORY_DAYS), 6, 30) / np.where(again, 1.5, 1)
    lows_rose = (abs(day.low) >= 4 * abs(usual.low)) | (factor > 300)
    rose = (factor > least) & lows_rose & (day.size > 3 * largest)
    # A plant that is shut down draws a flat load, or none.
    keeps_shape = day.high**2 * usual.low > day.low**2 * usual.high
    fell = (factor < 1 / 70) & (day.low > 0) & (keeps_shape | again | (factor < 1 / 300))
    return np.asarray(rose | (fell & usual.is_steady))
