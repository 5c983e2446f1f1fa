"""Screening the meters, and the list of what was set aside."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Protocol, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.errors import counted, listing
from hplug_core.meters.screening import FEED, HIGH, LOW, REASONS, SENTINEL, Codes, Screen
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.notices import notify
from hplug_core.time.duration import Duration
from hplug_core.time.grid import Grid
from hplug_core.time.masks import marked_cells

PANEL = 256
"""The meters that stand for the whole feed."""
LEAST_PANEL = 5
"""With fewer readings than this at a step, the feed is not judged."""
COLUMNS = ["series", "ds", "value", "reason"]
_TEXTS = {"series": "str", "reason": "str"}


class Readable(Protocol):
    """Anything that gives readings by meter and step."""

    def read(self, meters: Indices, first: int, stop: int, /) -> Array:
        """A fresh (meters, steps) array, NaN where there is no reading."""


@attrs.frozen(eq=False)
class Suspects:
    """Readings that were set aside."""

    meters: Indices
    steps: Indices
    values: Array
    reasons: Codes

    @classmethod
    def join(cls, parts: Sequence["Suspects"]) -> Self:
        empty = np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), np.empty(0, np.int8)
        columns = zip(empty, *(attrs.astuple(part, recurse=False) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))

    def __getitem__(self, which: Mask | Indices) -> "Suspects":
        return Suspects(*(column[which] for column in attrs.astuple(self, recurse=False)))

    def moved(self, by: int) -> "Suspects":
        """With the meters numbered from `by` on."""
        return attrs.evolve(self, meters=self.meters + by)

    def frame(self, ids: Sequence[str], grid: Grid) -> pd.DataFrame:
        series, reasons = np.array(ids, dtype=object)[self.meters], np.array(REASONS)[self.reasons]
        columns = (series, grid.times_at(self.steps), self.values, reasons)
        return pd.DataFrame(dict(zip(COLUMNS, columns, strict=True)))


def join_flagged(parts: Sequence[pd.DataFrame], grid: Grid) -> pd.DataFrame:
    filled = [part for part in parts if len(part)]
    if not filled:
        return _none_flagged(grid).copy()
    return pd.concat(filled).astype(_TEXTS).sort_values(["ds", "series"], ignore_index=True)


@lru_cache(8)
def _none_flagged(grid: Grid) -> pd.DataFrame:
    """Most updates flag nothing, and pandas takes milliseconds to build even an empty table."""
    return Suspects.join([]).frame((), grid).astype(_TEXTS)


def announce(flagged: pd.DataFrame) -> None:
    for reason, rows in flagged.groupby("reason", sort=False):
        series, value = rows["series"].iloc[0], rows["value"].iloc[0]
        notify(
            f"Set aside {counted(len(rows), 'suspect value')} ({reason}) of "
            f'{listing(rows["series"].unique(), 3)}, the first {value:.10g} for "{series}" at '
            f"{rows['ds'].iloc[0]}. They count as gaps; [cleaning] screen = false keeps them."
        )


def announce_units(suspects: Suspects, stand_ins: Array, ids: Sequence[str], least: int) -> None:
    """Name the meters with at least `least` suspects that are a power of ten off the stand-ins."""
    off_scale = np.isin(suspects.reasons, (HIGH, LOW, FEED)) & (suspects.values * stand_ins > 0)
    powers = pd.Series(np.log10(suspects.values[off_scale] / stand_ins[off_scale]))
    by_meter = powers.groupby(suspects.meters[off_scale])
    power = by_meter.median()[by_meter.size() >= least]
    nearest = power.round()
    is_near = (nearest != 0) & ((power - nearest).abs() < 0.1 + 0.05 * nearest.abs())
    for exponent in nearest[is_near].unique():
        meters = nearest.index[is_near & (nearest == exponent)]
        notify(
            f"Readings of {listing(ids[meter] for meter in meters)} are about "
            f"{10 ** abs(exponent):,.0f} times too {'large' if exponent > 0 else 'small'}: likely "
            "a change of unit. Nothing is converted. If it is one, send them again in the old unit."
        )


@attrs.define(eq=False)
class MeterScreen:
    """Judges each meter, and the feed as a whole.

    One home's day at a tenth of its size looks like a holiday, but not everyone's. So the median
    over a panel of meters, each in its own unit, is screened as one more series, after division
    by its usual day.
    """

    meters: Screen
    feed: Screen
    panel: Indices
    units: Array  # (panel,): each one's median absolute training load
    profile: Array  # (steps in a day,)

    @classmethod
    def start(cls, count: int, step: Duration, judges: bool = True) -> Self:
        """Unless it `judges`, it only watches the feed, and the meters' habits lie elsewhere."""
        panel = np.unique(np.linspace(0, count - 1, PANEL).astype(np.intp))
        feed = Screen.start(1, step)
        meters = Screen.start(count if judges else 0, step)
        return cls(meters, feed, panel, np.ones(len(panel)), np.ones(max(feed.day, 1)))

    def with_panel_from(self, meters: Indices) -> Self:
        """Before the first reading: one that judges the feed by these meters alone."""
        panel = meters[np.unique(np.linspace(0, len(meters) - 1, PANEL).astype(np.intp))]
        return attrs.evolve(self, panel=panel, units=np.ones(len(panel)))

    def feed_is_off(self, source: Readable, steps: range) -> Mask:
        """The steps at which the panel's median is too high or too low, as in a wrong unit."""
        if len(self.panel) < LEAST_PANEL:
            return np.zeros(len(steps), dtype=bool)
        load = source.read(self.panel, steps.start, steps.stop)
        if steps.start == 0:
            self.units = _median(np.abs(load), 1)
        load /= np.where(self.units > 0, self.units, np.nan)[:, None]
        median = _median(load.T, LEAST_PANEL)
        day = len(self.profile)
        if steps.start == 0:
            days = np.r_[median, np.full(-len(median) % day, np.nan)].reshape(-1, day)
            usual = _median(days.T, 1)
            self.profile = np.where(usual > 0, usual, np.nan)
        median /= self.profile[np.array(steps) % day]
        codes = self.feed.judge(np.zeros(1, np.intp), median[None], steps.start, steps.start == 0)
        is_trusted = self.feed.is_trusted(np.zeros(1, np.intp), np.array(steps))
        return np.asarray(np.isin(codes[0], (HIGH, LOW)) & ~is_trusted[0])

    def trusting(self, meters: Indices, since: Indices, stop: int, settled: int) -> Self:
        """See `Screen.trusting`. The feed is trusted too, once most of its panel is."""
        screen, feed = self.meters.trusting(meters, since, stop, settled), self.feed
        if (screen.trusted[self.panel, 1] > settled).mean() >= 0.5:
            feed = feed.trusting(np.zeros(1, np.intp), since.min(keepdims=True), stop, settled)
        return attrs.evolve(self, meters=screen, feed=feed)

    def set_aside(self, meters: Indices, load: Array, first: int, feed_is_off: Mask) -> Suspects:
        """Turn the suspect values of `load` into gaps."""
        return set_aside(self.meters, meters, load, first, feed_is_off)


def set_aside(
    screen: Screen, meters: Indices, load: Array, first: int, feed_is_off: Mask
) -> Suspects:
    """Turn the suspect values of `load` into gaps. A meter's own reason comes before the feed's."""
    codes = screen.judge(meters, load, first, hindsight=first == 0)
    if feed_is_off.any():
        codes[(codes == 0) & feed_is_off & ~np.isnan(load)] = FEED
    if (screen.trusted[meters, 1] > first).any():
        is_trusted = screen.is_trusted(meters, first + np.arange(load.shape[1]))
        codes[is_trusted & (codes != SENTINEL)] = 0
    rows, steps = marked_cells(codes != 0)
    suspects = Suspects(meters[rows], first + steps, load[rows, steps], codes[rows, steps])
    load[rows, steps] = np.nan
    return suspects


def _median(values: Array, least: int) -> Array:
    """Of each row (the upper of two), or NaN if it has fewer values than `least`."""
    if not values.size:
        return np.full(len(values), np.nan)
    ordered = np.sort(np.ascontiguousarray(values))
    count = np.count_nonzero(~np.isnan(ordered), axis=1)
    return np.where(count >= least, ordered[np.arange(len(count)), count // 2], np.nan)
