"""When forecasts are issued, what each issue knows, and how far it reaches."""

import datetime as dt
from functools import lru_cache
from typing import Protocol

import attrs
import numpy as np
import pandas as pd

from hplug_core.protocols import Indices
from hplug_core.time.duration import DAY, HOUR, Duration
from hplug_core.time.grid import Grid, seconds_of


@attrs.frozen(eq=False)
class Issues:
    """Consecutive issues. Each forecasts the steps after its cutoff and before its stop."""

    issued: Indices
    """In seconds, as `seconds_of` counts them."""
    cutoffs: Indices
    """The last step that is known."""
    stops: Indices

    def __getitem__(self, which: slice | Indices) -> "Issues":
        return Issues(self.issued[which], self.cutoffs[which], self.stops[which])


class Timetable(Protocol):
    """Anything that says when forecasts are issued: a `Schedule`, or `Listed` cutoffs."""

    @property
    def period(self) -> int:
        """The seconds after which the issues repeat."""

    def issues(self, grid: Grid, first: int, stop: int) -> Issues:
        """At least the issues whose cutoffs lie from `first` to `stop`, and one on either side."""


@attrs.frozen
class Schedule:
    """Issues at set times of the local clock. Lengths are in seconds."""

    times: tuple[int, ...]
    """Since midnight."""
    every_days: int
    """Counted from the grid's first day."""
    days_ahead: int | None
    horizon: int | None
    latency: int
    """The longest, where the series differ in it."""

    @property
    def period(self) -> int:
        return self.every_days * DAY

    def issues(self, grid: Grid, first: int, stop: int) -> Issues:
        return _remembered(self, grid, int(first), int(stop))

    def _list_issues(self, grid: Grid, first: int, stop: int) -> Issues:
        ends = grid.days_of(grid.seconds_at(np.array([first, stop + 1])) + self.latency)
        origin = grid.days_of(grid.seconds_at(np.array([0])))[0]
        days = np.arange(ends[0] - self.every_days - 1, ends[1] + self.every_days + 2)
        days = days[(days - origin) % self.every_days == 0]
        issued = self._instants(grid, (days[:, None] * DAY + self.times).ravel())
        cutoffs = last_known(grid, issued, self.latency)
        if self.horizon is None:
            last_days = grid.days_of(issued) + (self.days_ahead or 0)
            ends_at = _localized(grid, (last_days + 1) * DAY, earlier=True)
        else:
            ends_at = issued + self.horizon
        stops, exact = grid.locate(grid.clock(ends_at))
        arrays = issued, cutoffs, np.where(exact, stops, stops + 1)
        for array in arrays:
            array.flags.writeable = False  # All who ask for these issues share them.
        return Issues(*arrays)

    def _instants(self, grid: Grid, clock: Indices) -> Indices:
        """An hour that comes twice has its issues twice if there is one in every hour."""
        choices = (True, False) if len(self.times) * HOUR >= DAY else (True,)
        return np.unique([_localized(grid, clock, earlier) for earlier in choices])

    def __str__(self) -> str:
        times = [f"{dt.datetime.min + dt.timedelta(seconds=time):%H:%M}" for time in self.times]
        when = f"at {', '.join(times)}" if len(times) < 5 else f"{len(times)} times a day"
        if self.every_days > 1:
            when += f" every {self.every_days} days"
        if self.horizon is not None:
            return f"{when} for the next {Duration(self.horizon)}"
        reach = {0: "the day", 1: "the next day"}.get(self.days_ahead or 0)
        return f"{when} to the end of {reach or f'day {self.days_ahead}'}"


_remembered = lru_cache(64)(Schedule._list_issues)
"""Every stage and lane of a job asks for the same issues."""


@attrs.frozen(eq=False)
class Listed:
    """Issues with given cutoffs, as in a cross-validation. More are imagined on either side."""

    given: Issues
    every: int
    """The steps between the imagined issues."""
    period: int

    def issues(self, grid: Grid, first: int, stop: int) -> Issues:
        given, every = self.given, self.every
        before = np.arange(given.cutoffs[0] - every, first - 2 * every, -every)[::-1]
        after = np.arange(given.cutoffs[-1] + every, stop + 2 * every, every)
        cutoffs = np.concatenate([before, given.cutoffs, after])
        reach = (given.stops - given.cutoffs).max()
        stops = np.concatenate([before + reach, given.stops, after + reach])
        return Issues(grid.seconds_at(cutoffs + 1), cutoffs, np.maximum.accumulate(stops))


def last_known(grid: Grid, issued: Indices, latency: Indices | int) -> Indices:
    """The last step whose reading has arrived at each of these times. They may have any shape."""
    sent = issued - latency
    times, which = np.unique(sent, return_inverse=True)
    return np.asarray(grid.locate(grid.clock(times))[0][which].reshape(sent.shape) - 1)


def _localized(grid: Grid, clock: Indices, earlier: bool) -> Indices:
    """The instants of times on the local clock, both in seconds since 1970."""
    return seconds_of(
        grid.localize(pd.DatetimeIndex(clock.astype("M8[s]").astype("M8[us]")), earlier)
    )
