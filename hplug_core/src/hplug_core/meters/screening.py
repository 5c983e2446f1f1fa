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

from hplug_core.meters.repeats import Repeats
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.workers import by_rows
from hplug_core.time.duration import DAY, HOUR, Duration
from hplug_core.time.masks import marked_at_end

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
_LEAST_SENTINEL = 98.9
_ROUNDED = SENTINELS.astype(np.float32).astype(np.float64)
_AS_READ = np.r_[SENTINELS, _ROUNDED[_ROUNDED % 100 != 0]]
Codes = NDArray[np.int8]


def looks_like_sentinel(values: Array) -> Mask:
    """Also after rounding to single precision, unless that makes a round number of it."""
    large = (values >= _LEAST_SENTINEL) | (values <= -_LEAST_SENTINEL)
    if large.any():
        large[large] = np.isin(np.abs(values[large]), _AS_READ)
    return large


def _is_blatant(values: Array) -> Mask:
    """The sentinels that need no habit to tell them."""
    return looks_like_sentinel(values) & ((values > 99_998) | (values < -998))


def _by_day(values: Array, day: Indices) -> tuple[Array, Array, Mask]:
    """The values with gaps for sentinels, their days' extremes, and the series that had any.

    The third extreme is left to fill.
    """
    edges = np.flatnonzero(np.diff(day, prepend=-1))
    extremes = np.zeros((len(values), len(edges), 3))

    def measure(rows: slice | Mask) -> None:
        extremes[rows, :, 0] = np.fmax.reduceat(values[rows], edges, 1)
        extremes[rows, :, 1] = -np.fmin.reduceat(values[rows], edges, 1)

    measure(slice(None))
    has_marks = np.asarray((extremes >= _LEAST_SENTINEL).any(axis=(1, 2)))
    if has_marks.any():
        marked = looks_like_sentinel(values)
        if (has_marks := np.asarray(marked.any(axis=1))).any():
            values = np.where(marked, np.nan, values)
            measure(has_marks)
    return values, extremes, has_marks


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
        codes = np.zeros(values.shape, np.int8)
        if not (self.day and values.size):
            if hindsight:
                sizes = np.where(looks_like_sentinel(values) | np.isnan(values), 0, abs(values))
                self.habits[series, 0] = sizes.max(axis=1, initial=0)
            codes[_is_blatant(values) & (abs(values) > 2 * self.habits[series, :1])] = SENTINEL
            return codes
        day = (first + np.arange(values.shape[1])) // self.day - first // self.day
        clean, extremes, has_marks = _by_day(values, day)
        repeats = Repeats.of(clean, self.last[series], self.run[series])
        self.run[series] = repeats.last_ages() * ~np.isnan(clean[:, -1])
        oldest = repeats.oldest(day)
        extremes[..., 2] = np.where(np.isnan(extremes[..., 0]), np.nan, oldest)
        habits = self._learn(series, extremes, first + values.shape[1], hindsight)

        limit = np.maximum(3 * habits[:, :, 2], self.shortest_run)
        limit[np.isinf(habits[:, :, 2])] = np.inf
        for row in np.flatnonzero((oldest > limit).any(axis=1)):
            # An erratic series, such as a home's, may well be switched off: it is believed sooner.
            days = np.where(_is_steady(-habits[row, day, 1], habits[row, day, 0]), 4, 1)
            ages = repeats.ages(int(row))
            codes[row, (ages > limit[row, day]) & (ages <= days * self.day)] = STUCK
        beyond = _strays(extremes, habits).any(axis=1) | has_marks | (self.spell[series] != 0)
        for row in np.flatnonzero(beyond):
            high, low = habits[row, day, 0], -habits[row, day, 1]
            known, own = np.isfinite(high), values[row]
            high, low = np.where(known, high, np.nan), np.where(known, low, np.nan)
            scale = self._off_scale(series[row], clean[row], low, high)
            codes[row] = np.where(scale > 0, scale, codes[row])
            size = np.maximum(abs(high), abs(low))
            outside = looks_like_sentinel(own) & ((own > high + size / 2) | (own < low - size / 2))
            codes[row, np.where(known & (size > 0), outside, _is_blatant(own))] = SENTINEL
        latest = clean[np.arange(len(series)), len(day) - 1 - marked_at_end(np.isnan(clean))]
        self.last[series] = np.where(np.isnan(latest), self.last[series], latest)
        return codes

    def _learn(self, series: Indices, extremes: Array, stop: int, hindsight: bool) -> Array:
        """Take in the extremes of the days up to step `stop`, and give those days' habits.

        Both are (series, days, 3). The extremes are completed with those of a day already begun.
        """
        extremes[np.isnan(extremes)] = -np.inf
        extremes[:, 0] = np.maximum(extremes[:, 0], self.today[series])
        count = extremes.shape[1]
        whole = count - bool(stop % self.day)
        self.today[series] = extremes[:, -1] if whole < count else -np.inf
        with np.errstate(over="ignore"):
            days = np.concatenate([self.days[series], extremes[:, :whole]], 1, dtype=np.float32)
        self.days[series] = days[:, -MEMORY_DAYS:]

        windows = sliding_window_view(days, MEMORY_DAYS, axis=1)[:, :: -7 if hindsight else 1]
        ordered = windows.copy()  # `np.sort` would keep the strides, and copy each window twice.
        ordered.sort()
        reached = np.where(ordered[..., -LEAST_DAYS] > -np.inf, ordered[..., -HABIT_DAYS], -np.inf)
        habits = np.maximum(np.maximum.accumulate(reached, axis=1), self.habits[series, None])
        self.habits[series] = habits[:, -1]
        return habits[:, [-1] * count] if hindsight else habits[:, :count]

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
