"""Earlier years' weather, which stands in for the weather that no run reaches.

Each year is also moved by some days either way, so that a few years make many members: the
shifted-date method of Xie and Hong (2018), "Temperature scenario generation for probabilistic load
forecasting".
"""

import math
from collections.abc import Mapping, Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.stations import Stations
from hplug_core.errors import InputError, counted
from hplug_core.protocols import Array, Indices
from hplug_core.time.duration import DAY, YEAR
from hplug_core.time.grid import Grid, seconds_of
from hplug_core.time.timeline import Timeline

YEAR_DAYS = 365
MOST_YEARS = 30
LONGEST_GAP = 14 * DAY
MEMBERS = 28
"""Years are moved by as many different numbers of days as it takes to make this many."""
SHIFT_DAYS, FURTHEST_SHIFT = 7, 21
"""The days between a year's members, and the most that one is moved either way."""


def days_back(known_days: float) -> Indices:
    """How far back each member lies, for a history of this length. The years take turns."""
    years = max(round(known_days / YEAR_DAYS), 1)
    count = min(math.ceil(MEMBERS / years), 2 * FURTHEST_SHIFT + 1)
    reach = min(FURTHEST_SHIFT, SHIFT_DAYS * (count - 1) / 2)
    shifts = np.rint(np.linspace(-reach, reach, count))
    shifts = shifts[np.argsort(np.abs(shifts), kind="stable")]
    anniversaries = np.rint(np.arange(1, years + 1) * YEAR / DAY)
    return np.asarray((shifts[:, None] + anniversaries).ravel().astype(np.intp))


def folded(places: Indices, first: Indices | int, last: Indices | int, period: int) -> Indices:
    """Move each place by the fewest periods into the span. It ends under `first` if none does."""
    places = places - np.minimum((places - first) // period, 0) * period
    return np.asarray(places + np.minimum((last - places) // period, 0) * period)


@attrs.frozen(eq=False)
class PastYears:
    """The observed weather of the years before a step, which may start before the load does."""

    length: int
    """How many steps, up to its cutoff, an issue draws on."""
    first: int
    weather: dict[str, Array]  # (steps from `first`, stations) by column

    def then(self, new: Mapping[str, Array]) -> Self:
        weather = {name: np.concatenate([past, new[name]]) for name, past in self.weather.items()}
        return type(self)(self.length, self.first, weather)

    def since(self, step: int) -> Self:
        dropped = max(step - self.first, 0)
        weather = {name: past[dropped:].copy() for name, past in self.weather.items()}
        return type(self)(self.length, self.first + dropped, weather)

    def steps_back(self, grid: Grid) -> Indices:
        """(members,)"""
        per_day = DAY / grid.step.mean_seconds
        return np.asarray(np.rint(days_back(self.length / per_day) * per_day), np.intp)

    def at(self, column: str, steps: Indices, cutoffs: Indices, back: int, grid: Grid) -> Array:
        """One member's weather: (*steps.shape, stations), NaN if no year before is known.

        Where the history lacks the member's own year, the nearest year stands in.
        """
        year = int(YEAR_DAYS * DAY / grid.step.mean_seconds)
        oldest = np.maximum(cutoffs + 1 - self.length, self.first)
        places = folded(steps - back, oldest, cutoffs, year)
        values = self.weather[column].take(places - self.first, axis=0, mode="clip")
        values[places < oldest] = np.nan
        return values


def years_before(
    frame: pd.DataFrame, like: Stations, columns: Sequence[str], timeline: Timeline
) -> PastYears:
    """The table's weather before training, for as far back as it has no long gap."""
    grid = timeline.grid
    per_day = DAY / grid.step.mean_seconds
    times = pd.DatetimeIndex(frame.dropna(subset=list(columns)).index).unique()
    times = times[times <= grid.time(timeline.training)]
    before_training = times[:-1] < grid.time(0)
    breaks = np.flatnonzero((np.diff(seconds_of(times)) > LONGEST_GAP) & before_training)
    start = times[breaks[-1] + 1 if len(breaks) else 0 :][:1]
    first = int(grid.locate(start)[0].min(initial=0)) + 1
    first = min(max(first, timeline.training - int(MOST_YEARS * YEAR / DAY * per_day)), 0)
    length = timeline.training - first
    if length < int(YEAR_DAYS * per_day):
        raise InputError(
            '[schedule] beyond_weather = "past-years" needs a year of weather by the end of '
            f"training, and there are {counted(int(length / per_day), 'day')}. Give more: the "
            "weather may start before the load does."
        )
    if first == 0:
        return PastYears(length, 0, {name: np.empty((0, len(like.labels))) for name in columns})
    anchors = {name: np.full((len(like.labels), 2), np.nan) for name in columns}
    stations = attrs.evolve(like, anchors=anchors, interpolates=True)
    weather = stations.on_grid(frame, list(columns), grid, range(first, 0), strict=False)
    return PastYears(length, first, weather)
