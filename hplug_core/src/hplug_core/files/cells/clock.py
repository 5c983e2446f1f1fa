"""From clock times to instants, through the hours that a clock change skips or repeats."""

from typing import Any, Self

import attrs
import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hplug_core.protocols import Indices, Mask

Ticks = NDArray[np.datetime64]
"""Microseconds: of UTC where there is a time zone, and of a clock that never changes otherwise."""

TICK = np.timedelta64(1, "us")


@attrs.frozen(eq=False)
class Stamps:
    """Time stamps as a file gives them. NaT marks a cell that is not one."""

    ticks: Ticks
    aware: Mask
    """Where the ticks are of UTC, rather than of the local clock."""
    zone: str | None = None
    """The time zone that the stamps themselves point to."""
    ends: bool | None = None
    """Whether they mark the ends of intervals, if they say so."""

    def take(self, positions: Indices) -> Self:
        return attrs.evolve(self, ticks=self.ticks[positions], aware=self.aware[positions])

    def on_the_clock(self, timezone: str | None) -> Self:
        if not self.aware.any():
            return self
        clock = as_index(self.ticks, timezone or self.zone).tz_localize(None).to_numpy()
        ticks = np.where(self.aware, clock, self.ticks)
        return attrs.evolve(self, ticks=ticks, aware=np.zeros_like(self.aware))

    def later(self, by: NDArray[np.timedelta64], timezone: str | None, *, elapsed: bool) -> Self:
        """Move each midnight on: in elapsed time, as settlement periods count, or on the clock."""
        days = self.on_the_clock(timezone)
        if elapsed and (zone := timezone or self.zone):
            ticks = _localize(days.ticks, zone, "shift_forward")[0] + by
            return attrs.evolve(self, ticks=ticks, aware=np.ones_like(self.aware), zone=zone)
        return attrs.evolve(days, ticks=days.ticks + by)


@attrs.frozen(eq=False)
class Instants:
    """What each stamp can mean. All three are NaT for a time that the clock skipped."""

    early: Ticks
    late: Ticks
    alone: Ticks
    """The meaning of a stamp that occurs only once."""

    @property
    def repeated(self) -> Mask:
        return np.asarray(self.early < self.late)

    @property
    def skipped(self) -> Mask:
        return np.asarray(np.isnat(self.early))


def place(stamps: Stamps, timezone: str | None, *, ends: bool = False) -> Instants:
    ticks = stamps.ticks
    zone = timezone or stamps.zone
    if zone is None or stamps.aware.all():
        return Instants(ticks, ticks, ticks)
    if (ticks == ticks.astype("M8[D]")).all():
        # These are dates, and a day exists even where its midnight does not.
        early = late = alone = _localize(ticks, zone, "shift_forward")[0]
    else:
        early, late = _localize(ticks, zone, "NaT")
        alone = early
        if ends:
            # An interval that ends just as the clocks change is stamped by the old or the new time.
            before = [tick + TICK for tick in _localize(ticks - TICK, zone, "NaT")]
            alone = np.where(np.isnat(early), before[0], early)
            early, late = np.fmin(early, before[0]), np.fmax(late, before[1])
    return Instants(*(np.where(stamps.aware, ticks, each) for each in (early, late, alone)))


def are_short(days: Stamps, timezone: str) -> Mask:
    """Whether the clocks go forward on each of these dates."""
    midnights = days.on_the_clock(timezone).ticks
    one_day = np.timedelta64(1, "D")
    start = _localize(midnights, timezone, "shift_forward")[0]
    end = _localize(midnights + one_day, timezone, "shift_forward")[0]
    return np.asarray(end - start < one_day)


def tell_apart(keys: NDArray[Any], instants: Instants, content: NDArray[Any]) -> Ticks:
    """Place rows of repeated hours, which must be in the order in which they happened.

    A series' first row for a stamp is the earlier instant. The later one is any row whose content
    differs from it, or the last of several that are all alike.
    """
    codes = pd.Series(pd.factorize(content, use_na_sentinel=False)[0])
    by = [keys, instants.early, instants.late]
    groups = codes.groupby(by)
    size = groups.transform("size")
    differs = codes != groups.transform("first")
    is_last = groups.cumcount() == size - 1
    is_late = differs | (is_last & ~differs.groupby(by).transform("any"))
    return np.where(size == 1, instants.alone, np.where(is_late, instants.late, instants.early))


def as_index(ticks: Ticks, zone: str | None) -> pd.DatetimeIndex:
    index = pd.DatetimeIndex(ticks)
    return index.tz_localize("UTC").tz_convert(zone) if zone else index


def show(tick: np.datetime64, zone: str | None = None) -> str:
    return str(as_index(np.array([tick], dtype="M8[us]"), zone)[0])


def _localize(clock: Ticks, zone: str, skipped: Any) -> tuple[Ticks, Ticks]:
    """The earlier and the later meaning. Which is summer time depends on the zone."""
    index = pd.DatetimeIndex(clock)
    one, other = (
        index.tz_localize(zone, ambiguous=np.full(len(index), summer), nonexistent=skipped)
        .tz_convert(None)
        .to_numpy()
        for summer in (True, False)
    )
    return np.minimum(one, other), np.maximum(one, other)
