"""Each whole local day's sum and peak.

A precedent is the errors of an earlier issue. Rescaled to today's spread and added to the forecast,
it is a scenario: one way that the day could go. The scenarios' sums and peaks give quantiles, which
are then corrected by how often earlier days fell under them, apart for each number of days ahead.
"""

from typing import Self

import attrs
import numpy as np

from hplug_core.forecasts.days import MEASURES, Curves, Days
from hplug_core.forecasts.levels import bound_shares, in_order, strides
from hplug_core.forecasts.precedents import Finder
from hplug_core.protocols import Array, Indices
from hplug_core.time.lanes import Rows
from hplug_core.time.timeline import Timeline

RATE = 0.03
"""A day's step in a correction, per standard deviation of the hits."""


@attrs.define(eq=False)
class Daily:
    """Gives each day's sum and peak their intervals and quantiles, and learns from the outcome."""

    levels: tuple[float, ...]
    quantiles: tuple[float, ...]
    nonnegative: bool
    corrections: Array
    """(last days, days ahead, measures, bounds and quantiles, nodes): what is added to the
    scenarios' quantiles, in units of their scatter, as each of those days left it."""
    waiting: Curves
    """The rows of the day that is not over."""

    @classmethod
    def start(
        cls,
        timeline: Timeline,
        nodes: int,
        levels: tuple[float, ...],
        quantiles: tuple[float, ...],
        nonnegative: bool,
    ) -> Self:
        days = timeline.delay // timeline.calendar.slots + 2
        corrections = np.zeros((days, days, len(MEASURES), 2 * len(levels) + len(quantiles), nodes))
        no_values = np.empty((0, nodes))
        no_rows = Rows(*np.empty((3, 0), np.intp))
        waiting = Curves(no_rows, no_values, no_values, no_values, no_values.astype(bool))
        return cls(levels, quantiles, nonnegative, corrections, waiting)

    @property
    def _shares(self) -> Array:
        """The share of outcomes that should lie under each bound, and then under each quantile."""
        return np.concatenate([bound_shares(self.levels), self.quantiles])

    def close_days(self, finder: Finder, steps: range, new: Curves) -> Days:
        """Take the rows of these steps, and give the days that end within them."""
        curves = self.waiting.then(new)
        starts = _day_starts(finder.timeline, steps)
        self.waiting = curves[curves.rows.targets >= starts[-1]]
        firsts, day = _whole_days(curves.rows, starts)

        nodes = new.y.shape[1]
        y, forecast, scatter = np.empty((3, len(firsts), len(MEASURES), nodes))
        values = np.empty((len(firsts), *self.corrections.shape[2:]))
        peak_steps = np.empty((len(firsts), nodes), np.intp)
        for row, (first, length) in enumerate(zip(firsts, np.diff(starts)[day], strict=True)):
            curve = curves[first : first + length]
            scenarios = self._scenarios(finder, curve)
            outcomes = sum_and_peak(scenarios)
            y[row] = sum_and_peak(curve.y)
            forecast[row] = sum_and_peak(curve.forecast)
            # The peak that is expected lies above the peak of the expected curve.
            forecast[row, 1] = np.maximum(forecast[row, 1], outcomes[:, 1].mean(axis=0))
            peak_steps[row] = curve.rows.targets[likeliest_peak(scenarios)]
            values[row] = quantiles_of(outcomes, self._shares)
            deviation = np.abs(outcomes - outcomes.mean(axis=0)).mean(axis=0)
            scatter[row] = np.where(curve.spread.any(axis=0), deviation, 0)

        rows = curves.rows[firsts]
        ahead = _dates(finder.timeline, rows.targets) - _dates(finder.timeline, rows.cutoffs + 1)
        rows_by_day = [np.flatnonzero(day == number) for number in range(len(starts) - 1)]
        self._correct(values, y, scatter, ahead, rows_by_day)
        floored = curves.floored[firsts] | self.nonnegative
        np.maximum(values, 0, out=values, where=floored[:, None, None])
        bounds, quantiles = self._ordered(values)
        return Days(rows, y, forecast, bounds, quantiles, peak_steps)

    def _correct(
        self, values: Array, y: Array, scatter: Array, ahead: Indices, rows_by_day: list[Indices]
    ) -> None:
        """Correct `values` in place, a day at a time, and learn from where `y` fell among them.

        A row that is `ahead` days ahead takes the corrections as they stood that many days before.
        """
        shares = self._shares[:, None]
        stride = RATE * strides(self._shares)[:, None]
        history = list(self.corrections)
        for rows in rows_by_day:
            latest = history[-1].copy()
            for row, days in zip(rows, ahead[rows], strict=True):
                values[row] += scatter[row][:, None] * history[-1 - days][days]
                seen = ~np.isnan(y[row]) & (scatter[row] > 0)
                surprise = np.where(y[row][:, None] <= values[row], shares - 1, shares)
                step = stride * surprise / np.count_nonzero(ahead[rows] == days)
                latest[days] += np.where(seen[:, None], step, 0)
            history = [*history[1:], latest]
        self.corrections = np.stack(history)

    def _scenarios(self, finder: Finder, day: Curves) -> Array:
        """How one issue's day could go: (precedents, steps, nodes)."""
        scenarios = finder.errors_for(day.rows.issued[0], day.rows.targets - day.rows.cutoffs - 1)
        scenarios *= day.spread
        scenarios += day.forecast
        return np.maximum(scenarios, 0, out=scenarios) if self.nonnegative else scenarios

    def _ordered(self, values: Array) -> tuple[Array, Array]:
        """Split the values into bounds and quantiles, none of which cross."""
        shares = bound_shares(self.levels)
        bounds, quantiles = values[:, :, : len(shares)], values[:, :, len(shares) :]
        bounds[:, :, np.argsort(shares)] = np.sort(bounds, axis=2)
        for measure in range(len(MEASURES)):
            quantiles[:, measure] = in_order(
                quantiles[:, measure], self.quantiles, bounds[:, measure], shares
            )
        return bounds, quantiles


def _dates(timeline: Timeline, steps: Indices) -> Indices:
    return timeline.grid.days_of(timeline.grid.seconds_at(steps))


def _day_starts(timeline: Timeline, steps: range) -> Indices:
    """Each day's first step, from the day that holds `steps.start` to the one that is not over."""
    nearby = np.arange(steps.start - 2 * timeline.calendar.slots, steps.stop + 1)
    starts = nearby[1:][np.diff(_dates(timeline, nearby)) != 0]
    return np.asarray(starts[np.searchsorted(starts, steps.start, side="right") - 1 :])


def _whole_days(rows: Rows, starts: Indices) -> tuple[Indices, Indices]:
    """The first row of each day that an issue covers whole, and that day's place in `starts`."""
    firsts = np.flatnonzero(np.isin(rows.targets, starts[:-1]))
    day = np.searchsorted(starts, rows.targets[firsts])
    lasts = np.minimum(firsts + np.diff(starts)[day], len(rows)) - 1
    same_issue = rows.issued[lasts] == rows.issued[firsts]
    is_whole = same_issue & (rows.targets[lasts] == starts[day + 1] - 1)
    return firsts[is_whole], day[is_whole]


def sum_and_peak(curves: Array) -> Array:
    """From (..., steps, nodes) to (..., measures, nodes)."""
    return np.stack([curves.sum(axis=-2), curves.max(axis=-2)], axis=-2)


def likeliest_peak(scenarios: Array) -> Indices:
    """The step that most often holds the peak, with the steps beside it counting a little."""
    _, steps, nodes = scenarios.shape
    cells = (scenarios.argmax(axis=1) + 1) * nodes + np.arange(nodes)
    votes = np.bincount(cells.ravel(), minlength=(steps + 2) * nodes).reshape(-1, nodes)
    return np.asarray((votes[:-2] + 3 * votes[1:-1] + votes[2:]).argmax(axis=0))


def quantiles_of(outcomes: Array, shares: Array) -> Array:
    """(measures, shares, nodes). A new outcome falls under the k-th of n with chance k/(n + 1)."""
    return np.quantile(outcomes, shares, axis=0, method="weibull").swapaxes(0, 1)
