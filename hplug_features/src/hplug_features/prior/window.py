"""What the prior reads: whole local days of hourly values, from before the cutoff to after it."""

from functools import cached_property, lru_cache

import attrs
import numpy as np

from hplug_core import Array

HOURS = 24
SUNDAY = 6
_THURSDAY = 3
"""The weekday of 1 January 1970."""


@attrs.frozen(eq=False, slots=False)
class WindowDays:
    """The calendar of a window. Each array has one value for each day."""

    dates: np.ndarray
    """In days since 1970."""
    off: np.ndarray
    holiday: np.ndarray
    bridge: np.ndarray

    @cached_property
    def weekday(self) -> np.ndarray:
        """A holiday counts as a Sunday."""
        return np.where(self.holiday, SUNDAY, (self.dates + _THURSDAY) % 7)

    @cached_property
    def year_end(self) -> np.ndarray:
        """From 24 December to 1 January."""
        week_later = (self.dates + 8).astype("M8[D]")
        return np.asarray((week_later - week_later.astype("M8[Y]")).astype(int) <= 8)

    @cached_property
    def unusual(self) -> np.ndarray:
        return np.asarray(self.holiday | self.bridge | self.year_end)

    def fading(self, half_life: float) -> Array:
        """(days, days): each earlier day's weight for each day, by its age alone."""
        return _fading(len(self.dates), half_life)

    def likeness(self, same_weekday: float = 2.0) -> Array:
        """(days, days): how well the day of a column stands for the day of a row.

        No weight is zero, so that a day with no like day yet has the others to go by.
        """
        # Saturdays and Sundays differ more than working days do.
        bonus = np.where(self.off, 3 * same_weekday, same_weekday)[:, None]
        weights = np.where(self.weekday[:, None] == self.weekday, bonus, 1.0)
        weights[self.off[:, None] != self.off] = 1e-4
        return weights * np.where(self.unusual & ~self.unusual[:, None], 0.15, 1.0)

    @cached_property
    def like(self) -> Array:
        """(days, days): the weights of the usual profile of each day."""
        return self.likeness() * self.fading(5.0)


@attrs.frozen(eq=False)
class Weather:
    """The conditions that some nodes share. Each series is (days * 24,), in any unit."""

    nodes: np.ndarray
    temperature: Array | None = None
    radiation: Array | None = None
    others: tuple[Array, ...] = ()


@attrs.frozen(eq=False, slots=False)
class Window:
    """One issue, for nodes that share a calendar. Hours are counted from the first midnight."""

    days: WindowDays
    load: Array  # (nodes, days, 24): finite, also where it has no weight
    weight: Array  # (nodes, days, 24): 1 where observed, and 0 outside the history
    weather: tuple[Weather, ...]
    start: int
    """The first hour of the history."""
    cutoff: int
    """The first hour to forecast."""
    stop: int
    step_hours: float
    """Steps longer than an hour are repeated for each of their hours."""

    @cached_property
    def in_history(self) -> Array:
        """(days, 24)."""
        hours = np.arange(self.load[0].size).reshape(-1, HOURS)
        return ((hours >= self.start) & (hours < self.cutoff)).astype(float)

    @cached_property
    def comparable(self) -> Array:
        """(days, 24): 1 at the hours of the history that have a like day before them."""
        return np.asarray(self.in_history * (self.days.like @ self.in_history > 0.02))

    def recency(self, half_life_days: float) -> Array:
        """(days, 24): weights for the comparable hours, which fade from 1 at the cutoff."""
        age = np.maximum(self.cutoff // HOURS - np.arange(len(self.days.dates)), 0)
        return np.asarray(self.comparable * np.exp2(-age / half_life_days)[:, None])


@lru_cache(maxsize=128)
def _fading(days: int, half_life: float) -> Array:
    age = np.arange(days)[:, None] - np.arange(days)
    weights = np.where(age > 0, np.exp2(-np.abs(age) / half_life), 0.0)
    weights.flags.writeable = False
    return weights


def profile(weights: Array, values: Array, known: Array) -> Array:
    """Means over days, hour by hour: (rows, days) and (..., days, 24) give (..., rows, 24)."""
    return np.asarray(weights @ (values * known) / (weights @ known + 1e-100))
