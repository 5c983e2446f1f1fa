"""Finding readings that are plainly wrong, by the habits of each series.

A later reading is judged by the `habits` of the days before it. A training reading is judged by
the widest habits in all of training, once the `episodes` at an implausible scale are taken out.

A reading is set aside for the first of these reasons that holds:

sentinel
    It is what loggers write for "no value", such as 9999, and lies over half the size outside the
    habits. Until there are habits, it must be 99999 or more, or -999 or less. See `_sentinels`.
too high, too low
    It lies over ten times the size outside the habits. Or the series is steady, left them at a
    stroke, and has not come back: so after a spike, even a reading just over the high is set
    aside. A stroke up is to over three times the high, or to over both 1.25 times the high and
    three times the reading before. A stroke down is to under minus the high, or to under both 0.4
    of the low and a quarter of the reading before. Steps of over two hours must move further.
    See `Screen._off_scale`.
stuck
    Its value has lasted over three times the longest habitual run, and over three hours. After a
    day it is believed, or after four if the series is steady. See `Screen._stuck`.
whole feed off scale
    Most meters are too high or too low together. See `suspects.MeterScreen`.

What is set aside still counts towards the habits, so a change that lasts becomes one. Sentinels do
not, nor do days that look like a change of unit: those wait until the user trusts them.
Arrays are (series, steps).
"""

from typing import Self

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from hplug_core.meters.episodes import episodes
from hplug_core.meters.habits import (
    LONGEST,
    MEMORY_DAYS,
    WILD,
    Scale,
    habits_of,
    has_woken,
    is_implausible,
    size_of,
)
from hplug_core.meters.repeats import Repeats
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.runtime.workers import by_rows
from hplug_core.time.duration import DAY, HOUR, Duration
from hplug_core.time.masks import marked_at_end

REASONS = ("", "sentinel", "too high", "too low", "stuck", "whole feed off scale")
SENTINEL, HIGH, LOW, STUCK, FEED = range(1, 6)
Codes = NDArray[np.int8]
"""Positions in `REASONS`: 0 for a reading that is kept."""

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

MANY_STEPS = 12
"""A day of fewer steps than this is too coarse to tell a spike or a dropout from an event."""
LEAST_LEAP = 1.25
"""A fault that starts in the night takes a steady series only a little over its high."""

PER_SERIES = (
    *("habits", "days", "today", "last", "run", "spell", "largest", "doubted", "trusted"),
    *("scales", "streak", "watched", "back"),
)
"""The arrays of a `Screen` that have a row for each series."""


@attrs.define(eq=False)
class Screen:
    """What is remembered of some series in order to judge their next readings."""

    day: int
    """The steps in a day, or 0 if a step is longer: then only sentinels can be told."""
    shortest_run: int
    """No run of up to this many steps is stuck."""
    habits: Array  # (series, 3), -inf until they are known
    days: NDArray[np.float32]  # (series, MEMORY_DAYS, 5): each day's extremes
    today: Array  # (series, 5): the extremes of a day that is not yet over
    last: Array  # (series,): the latest reading, however long ago
    run: Indices  # (series,): how many steps it has lasted; 0 after a gap
    spell: Codes  # (series,): HIGH or LOW while the series is off its scale
    largest: Array  # (series,): the greatest size that it has ever had
    doubted: Indices  # (series,): how many days on end have been implausible
    trusted: Indices  # (series, 2): the first step and the stop of what the user vouches for
    # The rest is for `scales.follow_scales`.
    scales: Array  # (series, 2): the present and the former, as multiples of the first
    streak: Array  # (series, 3): the suspects on end, their sum, and that of the usual load
    watched: Indices  # (series,): the step until which a return to the former scale is looked for
    back: Indices  # (series,): how many readings on end have been at the former scale

    @classmethod
    def start(cls, count: int, step: Duration) -> Self:
        day = round(DAY / step.mean_seconds) if step.mean_seconds <= DAY else 0
        return cls.blank(count, day, max(Duration(3 * HOUR).in_steps(step), 3))

    @classmethod
    def blank(cls, count: int, day: int, shortest_run: int) -> Self:
        return cls(
            day=day,
            shortest_run=shortest_run,
            habits=np.full((count, 3), -np.inf),
            days=np.full((count, MEMORY_DAYS, 5), -np.inf, dtype=np.float32),
            today=np.full((count, 5), -np.inf),
            last=np.full(count, np.nan),
            run=np.zeros(count, np.intp),
            spell=np.zeros(count, np.int8),
            largest=np.zeros(count),
            doubted=np.zeros(count, np.intp),
            trusted=np.zeros((count, 2), np.intp),
            scales=np.ones((count, 2)),
            streak=np.zeros((count, 3)),
            watched=np.zeros(count, np.intp),
            back=np.zeros(count, np.intp),
        )

    def anew(self, count: int) -> Self:
        """A screen for so many series of the same step, of which nothing is known."""
        return self.blank(count, self.day, self.shortest_run)

    def __getitem__(self, series: Indices) -> Self:
        return attrs.evolve(self, **{name: getattr(self, name)[series] for name in PER_SERIES})

    def __setitem__(self, series: Indices, other: "Screen") -> None:
        for name in PER_SERIES:
            getattr(self, name)[series] = getattr(other, name)

    def trusting(self, series: Indices, since: Indices, stop: int, settled: int) -> Self:
        """A copy that believes each of these series from its step `since` to the day of `stop`.

        Their habits are then learned anew. No step before `settled` will be judged again.
        """
        trusted, day = self.trusted.copy(), max(self.day, 1)
        is_open = trusted[series, 1] > settled
        trusted[series, 0] = np.where(is_open, np.minimum(trusted[series, 0], since), since)
        trusted[series, 1] = (stop // day + 1) * day
        return attrs.evolve(self, trusted=trusted)

    def is_trusted(self, series: Indices, steps: Indices) -> Mask:
        return (steps >= self.trusted[series, :1]) & (steps < self.trusted[series, 1:])

    def judge(self, series: Indices, values: Array, first: int, hindsight: bool = False) -> Codes:
        """The reason to set each value aside, or 0, for the steps from `first` on.

        With `hindsight`, which suits a training period, later readings count too.
        """
        if not (self.day and values.size):
            return self._judge_long_steps(series, values, hindsight)

        def judge_rows(rows: slice) -> Codes:
            return self._judge(series[rows], values[rows], first, hindsight)

        return np.concatenate(by_rows(judge_rows, values.shape))

    def _judge_long_steps(self, series: Indices, values: Array, hindsight: bool) -> Codes:
        """Only a blatant sentinel is set aside, if it is over twice the largest training value."""
        if hindsight:
            sizes = np.where(looks_like_sentinel(values) | np.isnan(values), 0, abs(values))
            self.habits[series, 0] = sizes.max(axis=1, initial=0)
        is_sentinel = _is_blatant(values) & (abs(values) > 2 * self.habits[series, :1])
        return np.where(is_sentinel, SENTINEL, 0).astype(np.int8)

    def _judge(self, series: Indices, values: Array, first: int, hindsight: bool) -> Codes:
        # Measure each day, without what may be sentinels, and learn the habits from the days.
        day = (first + np.arange(values.shape[1])) // self.day - first // self.day
        stop = first + values.shape[1]
        marked = looks_like_sentinel(values)
        clean = np.where(marked, np.nan, values) if marked.any() else values
        repeats = Repeats.of(clean, self.last[series], self.run[series])
        longest = repeats.oldest(day)
        extremes = self._extremes(series, clean, day, longest, stop)
        faults = list(episodes(clean, day, extremes)) if hindsight else []
        if hindsight:
            habits, doubted = self._learn_all(series, extremes, day, faults, stop)
        else:
            habits, doubted = self._learn_daily(series, extremes, first, stop)

        # Only the few series with an odd day are judged step by step. A later reason prevails.
        codes = np.zeros(values.shape, np.int8)
        allowed_run = np.maximum(3 * habits[..., LONGEST], self.shortest_run)
        allowed_run[np.isinf(habits[..., LONGEST])] = np.inf
        for row in np.flatnonzero((longest > allowed_run).any(axis=1)):
            scale = Scale.of(habits[row, day])
            codes[row, self._stuck(repeats.ages(int(row)), allowed_run[row, day], scale)] = STUCK
        usual, days = Scale.of(habits), Scale.of(extremes)
        may_leap = usual.is_steady & (days.high > LEAST_LEAP * usual.high)
        is_odd = (usual.may_be_left(days) | may_leap | doubted).any(axis=1)
        for row in np.flatnonzero(is_odd | marked.any(axis=1) | (self.spell[series] != 0)):
            scale = Scale.of(habits[row, day])
            off_scale = self._off_scale(series[row], clean[row], scale)
            codes[row] = np.where(off_scale > 0, off_scale, codes[row])
            codes[row, doubted[row, day] & (clean[row] > 2 * scale.size)] = HIGH
            codes[row, doubted[row, day] & (clean[row] < -2 * scale.size)] = LOW
            codes[row, _sentinels(values[row], scale)] = SENTINEL
        for number, steps, is_high in faults:
            codes[number, steps][~np.isnan(clean[number, steps])] = HIGH if is_high else LOW

        latest = clean[np.arange(len(series)), len(day) - 1 - marked_at_end(np.isnan(clean))]
        self.last[series] = np.where(np.isnan(latest), self.last[series], latest)
        self.run[series] = np.where(np.isnan(clean[:, -1]), 0, repeats.last_ages())
        return codes

    def _extremes(
        self, series: Indices, values: Array, day: Indices, longest: Indices, stop: int
    ) -> Array:
        """Of each day, (series, days, 5), with those of a day already begun."""
        starts = np.flatnonzero(np.diff(day, prepend=-1))
        highest = np.fmax.reduceat(values, starts, axis=1)
        lowest = np.fmin.reduceat(values, starts, axis=1)
        lasting_high, lasting_low = highest, lowest
        if self.day >= MANY_STEPS:  # One longer step is no spike: it may be all of a weekly event.
            last = np.where(self.run[series] > 0, self.last[series], np.nan)
            before = np.column_stack([last, values[:, :-1]])
            lasting_high = np.fmax.reduceat(np.minimum(values, before), starts, axis=1)
            lasting_low = np.fmin.reduceat(np.maximum(values, before), starts, axis=1)
        runs = np.where(np.isnan(highest), np.nan, longest)
        extremes = np.stack([highest, -lowest, runs, lasting_high, -lasting_low], axis=-1)
        extremes[np.isnan(extremes)] = -np.inf
        extremes[:, 0] = np.maximum(extremes[:, 0], self.today[series])
        self.today[series] = extremes[:, -1] if stop % self.day else -np.inf
        return extremes

    def _learn_all(
        self,
        series: Indices,
        extremes: Array,
        day: Indices,
        faults: list[tuple[int, slice, bool]],
        stop: int,
    ) -> tuple[Array, Mask]:
        """As `_learn_daily`, but every day gets the widest habits of all the days without fault."""
        kept = extremes.copy()
        for row, steps, _is_high in faults:
            kept[row, day[steps]] = -np.inf
        whole_days = kept[:, :-1] if stop % self.day else kept
        with np.errstate(over="ignore"):
            days = np.concatenate([self.days[series], whole_days], axis=1, dtype=np.float32)
        windows = sliding_window_view(days, MEMORY_DAYS, axis=1)[:, ::-7]  # One a week is enough.
        weekly = habits_of(np.moveaxis(windows, -1, -2))
        latest_known = (weekly[..., LONGEST] > -np.inf).argmax(axis=1)
        self.days[series] = days[:, -MEMORY_DAYS:]
        self.habits[series] = weekly[np.arange(len(series)), latest_known]
        widest = weekly.max(axis=1)
        self.largest[series] = np.nan_to_num(size_of(widest))
        return widest[:, None].repeat(kept.shape[1], axis=1), np.zeros(kept.shape[:2], dtype=bool)

    def _learn_daily(
        self, series: Indices, extremes: Array, first: int, stop: int
    ) -> tuple[Array, Mask]:
        """Take in the days that end by step `stop`.

        Give the habits before each day, (series, days, 3), and whether the day before it was
        implausible.
        """
        count, whole = extremes.shape[1], extremes.shape[1] - bool(stop % self.day)
        with np.errstate(over="ignore"):
            days = np.hstack([self.days[series], extremes[:, :whole]], dtype=np.float32)
        habits = habits_of(np.moveaxis(sliding_window_view(days, MEMORY_DAYS, axis=1), -1, -2))
        habits[:, 0] = self.habits[series]
        latest_known = _latest(habits[..., LONGEST] > -np.inf, 0)
        habits = habits[np.arange(len(series))[:, None], latest_known]
        largest = np.fmax(np.fmax.accumulate(size_of(habits), axis=1), self.largest[series, None])
        doubted = np.zeros((len(series), count), np.intp)

        # That holds for the many series whose every day counts. The others go a day at a time.
        usual = Scale.of(habits[:, :count])
        is_odd = is_implausible(Scale.of(extremes), usual, largest[:, :count], doubted).any(axis=1)
        is_odd |= (self.doubted[series] > 0) | (self.trusted[series, 1] > first)
        plain = series[~is_odd]
        self.days[plain], self.habits[plain] = days[~is_odd, -MEMORY_DAYS:], habits[~is_odd, -1]
        self.largest[plain] = largest[~is_odd, -1]
        habits = habits[:, :count]
        if is_odd.any():
            habits[is_odd], doubted[is_odd] = self._learn_doubting(
                series[is_odd], extremes[is_odd], first, stop
            )
        return habits, doubted > 0

    def _learn_doubting(
        self, series: Indices, extremes: Array, first: int, stop: int
    ) -> tuple[Array, Mask]:
        """As `_learn_daily`, but it skips implausible days, and starts anew after trusted ones."""
        days, habits = self.days[series], self.habits[series]
        largest, doubted = self.largest[series], self.doubted[series]
        habits_before = np.empty((*extremes.shape[:2], 3))
        doubted_before = np.empty(extremes.shape[:2], dtype=bool)
        ends = (first // self.day + 1 + np.arange(extremes.shape[1])) * self.day
        trusted = self.is_trusted(series, ends - 1)
        for number, end in enumerate(ends):
            habits_before[:, number], doubted_before[:, number] = habits, doubted > 0
            if end > stop:
                break
            day = Scale.of(extremes[:, number])
            is_doubted = is_implausible(day, Scale.of(habits), largest, doubted)
            is_doubted[is_doubted] = ~has_woken(extremes[is_doubted, number], days[is_doubted])
            # Once doubt has run out it stays so, or the new scale could never become a habit.
            is_overdue = (doubted >= MEMORY_DAYS) & Scale.of(habits).may_be_left(day)
            goes_on = np.isnan(day.size) | is_overdue
            doubted = np.where(is_doubted, doubted + 1, doubted * goes_on)
            with np.errstate(over="ignore"):
                moved = np.hstack([days[:, 1:], extremes[:, number, None]], dtype=np.float32)
            days = np.where(is_doubted[:, None, None], days, moved)
            learned = habits_of(days)
            habits = np.where(learned[:, LONGEST, None] > -np.inf, learned, habits)
            anew = trusted[:, number]
            days[anew], habits[anew], doubted[anew] = -np.inf, -np.inf, 0
            largest = np.fmax(largest, size_of(habits))
        self.days[series], self.habits[series] = days, habits
        self.largest[series], self.doubted[series] = largest, doubted
        return habits_before, doubted_before

    def _stuck(self, ages: Indices, allowed_run: Array, scale: Scale) -> Mask:
        """An erratic series, such as a home's, may well be switched off: it is believed sooner."""
        believed_after = np.where(scale.is_steady, 4, 1) * self.day
        return np.asarray((ages > allowed_run) & (ages <= believed_after))

    def _off_scale(self, series: int, values: Array, scale: Scale) -> Codes:
        """A fault comes at a stroke, unlike heat or the sun, and lasts while it is outside."""
        low, high, size = scale.low, scale.high, scale.size
        absent = np.isnan(values)
        with_last = np.r_[self.last[series], values]
        previous = with_last[_latest(~np.isnan(with_last), 0)[:-1]]
        over, jump = (LEAST_LEAP, 3) if self.day >= MANY_STEPS else (2, 4)
        leap = (values > 3 * high) | ((values > over * high) & (values > jump * previous))
        # A few readings a day reach less far than many, so their low is more easily undercut.
        share = 0.4 if self.day >= MANY_STEPS else 0.2
        fall = (values < -high) | ((values < share * low) & (values < previous / 4))

        codes = np.zeros(len(values), np.int8)
        spell_before = self.spell[series]
        self.spell[series] = 0
        for code, stroke, outside, wild in (
            (HIGH, leap, values > high, values > high + WILD * size),
            (LOW, fall, values < low, values < low - WILD * size),
        ):
            # A spell that is under way began after it last ended, both before these steps.
            began = _latest(scale.is_steady & stroke, -1 if spell_before == code else -3)
            ended = _latest(~absent & ~(scale.is_steady & outside), -2)
            codes[((began > ended) & ~absent) | (wild & (size > 0))] = code
            if began[-1] > ended[-1]:
                self.spell[series] = code
        return codes


def looks_like_sentinel(values: Array) -> Mask:
    """Also after rounding to single precision, unless that makes a round number of it."""
    large = (values >= _LEAST_SENTINEL) | (values <= -_LEAST_SENTINEL)
    if large.any():
        large[large] = np.isin(np.abs(values[large]), _AS_READ)
    return large


def _is_blatant(values: Array) -> Mask:
    """The sentinels that need no habit to tell them."""
    return looks_like_sentinel(values) & ((values > 99_998) | (values < -998))


def _sentinels(values: Array, scale: Scale) -> Mask:
    """A series that is used to values near 999 may well read 999."""
    outside = (values > scale.high + scale.size / 2) | (values < scale.low - scale.size / 2)
    return np.where(scale.size > 0, looks_like_sentinel(values) & outside, _is_blatant(values))


def _latest(marked: Mask, before: int) -> Indices:
    """At each step, the latest marked step so far, or `before` if there is none."""
    return np.maximum.accumulate(np.where(marked, np.arange(marked.shape[-1]), before), axis=-1)
