"""Finding readings that are plainly wrong, by the habits of each series.

A habit is an extreme that the series has reached on five days out of 35: its highest value, its
lowest, and its longest run of one value. What is set aside still counts towards the habits, so a
change that lasts becomes one. Arrays are (series, steps).
"""

from typing import Self

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.threads import by_rows
from hplug_core.time.duration import DAY, HOUR, Duration
from hplug_core.time.masks import marked_runs

REASONS = ("", "sentinel", "too high", "too low", "stuck", "whole feed off scale")
SENTINEL, HIGH, LOW, STUCK, FEED = range(1, 6)
HABIT_DAYS, MEMORY_DAYS, LEAST_DAYS = 5, 35, 10
STEADY = 8
"""A series is steady if it stays positive, and its highest is under this many times its lowest."""
SENTINELS = np.array(
    [
        *(10.0**digits - last for digits in range(2, 11) for last in (1, 0.1, 0.01)),
        *(2.0**bits - 1 for bits in (15, 16, 24, 31, 32)),
        *(2.0**bits for bits in (15, 31)),
    ]
)
"""What loggers write for "no value", with either sign."""
_ROUNDED = SENTINELS.astype(np.float32).astype(np.float64)
_AS_READ = np.r_[SENTINELS, _ROUNDED[_ROUNDED % 100 != 0]]
Codes = NDArray[np.int8]


def looks_like_sentinel(values: Array) -> Mask:
    """Also after rounding to single precision, unless that makes a round number of it."""
    large = (values >= 98.9) | (values <= -98.9)
    if large.any():
        large[large] = np.isin(np.abs(values[large]), _AS_READ)
    return large


def _is_steady(low: Array, high: Array) -> Mask:
    return (low > 0) & (high < STEADY * low)


def _strays(extremes: Array, habits: Array) -> Mask:
    """The days on which `_off_scale` might find anything: (series, days)."""
    top, bottom = extremes[..., 0], -extremes[..., 1]
    high, low = (np.where(np.isinf(h), np.nan, h) for h in (habits[..., 0], -habits[..., 1]))
    size = np.maximum(abs(high), abs(low))
    wild = (top > high + 10 * size) | (bottom < low - 10 * size)
    return np.asarray(wild | (_is_steady(low, high) & ((top > 2 * high) | (bottom < 0.4 * low))))


@attrs.define(eq=False)
class Screen:
    """The three extremes are all kept as maxima: of the value, of its negative, and of the run."""

    day: int
    """The steps in a day, or 0 if a step is longer: then only sentinels can be told."""
    shortest_run: int
    habits: Array  # (series, 3), -inf until they are known
    days: NDArray[np.float32]  # (series, MEMORY_DAYS, 3): each day's extremes
    today: Array  # (series, 3)
    last: Array  # (series,): the latest reading, however long ago
    run: Indices  # (series,): how many steps it has lasted; 0 after a gap
    spell: Codes  # (series,): HIGH or LOW while the series is off its scale

    @classmethod
    def start(cls, count: int, step: Duration) -> Self:
        day = round(DAY / step.mean_seconds) if step.mean_seconds <= DAY else 0
        none = np.full((count, 3), -np.inf)
        days = np.full((count, MEMORY_DAYS, 3), -np.inf, dtype=np.float32)
        shortest = max(Duration(3 * HOUR).in_steps(step), 3)
        blank = np.full(count, np.nan), np.zeros(count, np.intp), np.zeros(count, np.int8)
        return cls(day, shortest, none, days, none.copy(), *blank)

    def judge(self, series: Indices, values: Array, first: int, hindsight: bool = False) -> Codes:
        """The reason to set each value aside, or 0, for the steps from `first` on.

        With `hindsight`, which suits a training period, the habits are those at its end.
        """
        parts = by_rows(lambda r: self._judge(series[r], values[r], first, hindsight), values.shape)
        return np.concatenate(parts)

    def _judge(self, series: Indices, values: Array, first: int, hindsight: bool) -> Codes:
        codes, marked = np.zeros(values.shape, np.int8), looks_like_sentinel(values)
        blatant = marked & ((values > 99_998) | (values < -998)) if marked.any() else marked
        if not (self.day and values.size):
            sizes = np.where(marked | np.isnan(values), 0, np.abs(values))
            if hindsight:
                self.habits[series, 0] = sizes.max(axis=1, initial=0)
            return codes + SENTINEL * (blatant & (abs(values) > 2 * self.habits[series, :1]))
        clean = np.where(marked, np.nan, values) if marked.any() else values
        runs = self._runs(series, clean)
        day = (first + np.arange(values.shape[1])) // self.day - first // self.day
        habits, extremes = self._learn(series, clean, runs, first, hindsight)

        limit = np.maximum(3 * habits[:, :, 2], self.shortest_run)
        limit[np.isinf(habits[:, :, 2])] = np.inf
        for row in np.flatnonzero(runs.max(axis=1) > limit.min(axis=1)):
            # An erratic series, such as a home's, may well be switched off: it is believed sooner.
            longest = (
                np.where(_is_steady(-habits[row, day, 1], habits[row, day, 0]), 4, 1) * self.day
            )
            codes[row, (runs[row] > limit[row, day]) & (runs[row] <= longest)] = STUCK
        beyond = _strays(extremes, habits).any(axis=1) | marked.any(axis=1)
        beyond |= self.spell[series] != 0
        for row in np.flatnonzero(beyond):
            high, low = habits[row, day, 0], -habits[row, day, 1]
            known = np.isfinite(high)
            high, low = np.where(known, high, np.nan), np.where(known, low, np.nan)
            scale = self._off_scale(series[row], clean[row], low, high)
            codes[row] = np.where(scale > 0, scale, codes[row])
            size = np.maximum(abs(high), abs(low))
            outside = (values[row] > high + size / 2) | (values[row] < low - size / 2)
            codes[row, np.where(known & (size > 0), marked[row] & outside, blatant[row])] = SENTINEL
        final = values.shape[1] - 1 - (~np.isnan(clean[:, ::-1])).argmax(axis=1)
        latest = clean[np.arange(len(series)), final]
        self.last[series] = np.where(np.isnan(latest), self.last[series], latest)
        return codes

    def _runs(self, series: Indices, values: Array) -> NDArray[np.int32]:
        """How many steps each value has lasted."""
        repeats = np.empty(values.shape, dtype=bool)
        np.equal(values[:, 1:], values[:, :-1], out=repeats[:, 1:])
        repeats[:, 0] = values[:, 0] == self.last[series]
        rows, starts, stops = marked_runs(repeats)
        before = np.where(starts > 0, 1, self.run[series[rows]])
        runs, lengths = np.ones(values.shape, np.int32), stops - starts
        runs[repeats] = np.arange(lengths.sum()) + (before + 1 + lengths - lengths.cumsum()).repeat(
            lengths
        )
        self.run[series] = runs[:, -1] * ~np.isnan(values[:, -1])
        return runs

    def _learn(
        self, series: Indices, values: Array, runs: NDArray[np.int32], first: int, hindsight: bool
    ) -> tuple[Array, Array]:
        """Take in the new steps. Gives their days' habits and extremes: (series, days, 3)."""
        edges = np.unique(np.r_[0, np.arange(-first % self.day, values.shape[1], self.day)])
        high, low = np.fmax.reduceat(values, edges, 1), np.fmin.reduceat(values, edges, 1)
        longest = np.where(np.isnan(high), np.nan, np.maximum.reduceat(runs, edges, 1))
        extremes = np.stack([high, -low, longest], axis=2)
        extremes[np.isnan(extremes)] = -np.inf
        extremes[:, 0] = np.maximum(extremes[:, 0], self.today[series])
        whole = len(edges) - bool((first + values.shape[1]) % self.day)
        self.today[series] = extremes[:, -1] if whole < len(edges) else -np.inf
        with np.errstate(over="ignore"):
            days = np.concatenate([self.days[series], extremes[:, :whole]], 1, dtype=np.float32)
        self.days[series] = days[:, -MEMORY_DAYS:]

        windows = sliding_window_view(days, MEMORY_DAYS, axis=1)[:, :: -7 if hindsight else 1]
        ordered = np.sort(windows, axis=3)
        reached = np.where(ordered[..., -LEAST_DAYS] > -np.inf, ordered[..., -HABIT_DAYS], -np.inf)
        habits = np.maximum(np.maximum.accumulate(reached, axis=1), self.habits[series, None])
        self.habits[series] = habits[:, -1]
        return habits[:, [-1] * len(edges)] if hindsight else habits[:, : len(edges)], extremes

    def _off_scale(self, series: int, values: Array, low: Array, high: Array) -> Codes:
        """A fault comes at a stroke, unlike heat or the sun, and lasts while it is outside."""
        steps, absent = np.arange(len(values)), np.isnan(values)
        seen = np.maximum.accumulate(np.where(absent, -1, steps))
        previous = np.r_[self.last[series], values][np.r_[-1, seen[:-1]] + 1]
        size, steady = np.maximum(abs(high), abs(low)), _is_steady(low, high)
        leap = (values > 3 * high) | ((values > 2 * high) & (values > 4 * previous))
        fall = (values < -high) | ((values < 0.4 * low) & (values < previous / 4))
        wild = {HIGH: values > high + 10 * size, LOW: values < low - 10 * size}
        codes, spell = np.zeros(len(values), np.int8), 0
        for code, begins, outside in ((HIGH, leap, values > high), (LOW, fall, values < low)):
            begun = -1 if self.spell[series] == code else -3
            began = np.maximum.accumulate(np.where(steady & begins, steps, begun))
            ended = np.maximum.accumulate(np.where(absent | (steady & outside), -2, steps))
            codes[((began > ended) & ~absent) | (wild[code] & (size > 0))] = code
            spell = code if began[-1] > ended[-1] else spell
        self.spell[series] = spell
        return codes
