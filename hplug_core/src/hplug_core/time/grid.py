"""The regular grid of steps. Inside hplug, a time is its position on a grid."""

import datetime as dt
import zoneinfo
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import InputError, suggestion
from hplug_core.protocols import Indices, Mask
from hplug_core.time.duration import DAY, Duration

MOST_STEPS = 2_000_000
"""The longest grid: nineteen years of five-minute steps."""


@attrs.frozen
class Grid:
    """Steps of one length, numbered from an origin and endless in both directions.

    Steps shorter than a day are in elapsed time. Days, weeks and months follow the local
    calendar, so a day is one step even when it has 23 or 25 hours.
    """

    origin: int
    """Step 0, in seconds since 1970: of UTC for elapsed steps, of the local clock otherwise."""
    step: Duration
    timezone: str | None = None
    """None for a clock that never changes."""

    @classmethod
    def starting(cls, first: pd.Timestamp, step: Duration, timezone: str | None = None) -> Self:
        """The grid whose step 0 begins at `first`, which is aware if there is a time zone."""
        ticks = cls(0, step, timezone)._ticks(pd.DatetimeIndex([first]))
        return cls(int(ticks.astype("M8[s]").astype(np.int64)[0]), step, timezone)

    @property
    def follows_calendar(self) -> bool:
        return self.step.seconds % DAY == 0

    def times(self, first: int, stop: int) -> pd.DatetimeIndex:
        """The starts of steps `first` to `stop - 1`."""
        return self.times_at(np.arange(first, stop))

    def times_at(self, positions: Indices) -> pd.DatetimeIndex:
        index = pd.DatetimeIndex(self._starts(positions))
        if self.timezone is None or self.follows_calendar:
            return self.localize(index)
        return index.tz_localize("UTC").tz_convert(self.timezone)

    def localize(self, clock: pd.DatetimeIndex, earlier: bool = True) -> pd.DatetimeIndex:
        """Times on the local clock, in the grid's zone if it has one.

        A time that the clocks skip comes when they do. `earlier` chooses if one comes twice.
        """
        choice = np.full(len(clock), earlier)
        return clock.tz_localize(self.timezone, ambiguous=choice, nonexistent="shift_forward")

    def time(self, position: int) -> pd.Timestamp:
        return self.times(position, position + 1)[0]

    def seconds_at(self, positions: Indices) -> Indices:
        if self.follows_calendar:
            return seconds_of(self.times_at(positions))
        return self.origin + np.asarray(positions, dtype=np.intp) * self.step.seconds

    def clock(self, seconds: Indices) -> pd.DatetimeIndex:
        """The inverse of `seconds_of`, in the grid's zone."""
        times = pd.DatetimeIndex(seconds.astype("M8[s]").astype("M8[us]"))
        return times.tz_localize("UTC").tz_convert(self.timezone) if self.timezone else times

    def days_of(self, seconds: Indices) -> Indices:
        """The local dates of these instants, in days since 1970."""
        return seconds_of(self.clock(seconds).tz_localize(None)) // DAY

    def locate(self, times: pd.DatetimeIndex) -> tuple[Indices, Mask]:
        """The step that holds each time, and whether the time is exactly that step's start."""
        ticks = self._ticks(times)
        origin = np.datetime64(self.origin, "s")
        if self.step.months:
            months = (ticks.astype("M8[M]") - origin.astype("M8[M]")).astype(np.intp)
            positions = months // self.step.months
            positions[ticks < self._starts(positions)] -= 1
        else:
            positions = (ticks - origin) // np.timedelta64(self.step.seconds, "s")
        if self.follows_calendar and self.timezone:
            # Where a clock change skips midnight, the day starts at one o'clock.
            return positions, np.asarray(times == self.times_at(positions))
        return positions, ticks == self._starts(positions)

    def first_step_of(self, day: dt.date) -> int:
        """The first step that starts on or after this local date."""
        positions, exact = self.locate(self.localize(pd.DatetimeIndex([day])))
        return int(positions[0] if exact[0] else positions[0] + 1)

    def _starts(self, positions: Indices) -> np.ndarray:
        origin = np.datetime64(self.origin, "s")
        if self.step.months:
            month = origin.astype("M8[M]")
            starts = (month + positions * self.step.months) + (origin - month)
        else:
            starts = origin + positions * np.timedelta64(self.step.seconds, "s")
        return np.asarray(starts, dtype="M8[us]")

    def _ticks(self, times: pd.DatetimeIndex) -> np.ndarray:
        """The times on the clock that `origin` is counted on."""
        if self.timezone is not None:
            times = times.tz_convert(self.timezone if self.follows_calendar else "UTC")
        return times.tz_localize(None).as_unit("us").to_numpy()


def seconds_of(times: pd.DatetimeIndex) -> Indices:
    """Since 1970: in UTC if the times have a zone, and on their own clock otherwise."""
    elapsed = times.tz_convert(None) if times.tz else times
    return np.asarray(elapsed.to_numpy().astype("M8[s]").astype(np.intp))


def check_timezone(name: str) -> None:
    try:
        zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, sorted(zoneinfo.available_timezones()))
        raise InputError(f'timezone = "{name}" is not a known time zone. {hint}') from None
