"""Each whole local day's sum and peak.

Every precedent, rescaled and added to the forecast, is one way that the day could go. The quantiles
of their sums and peaks are then tracked, as those of the steps are, for each day ahead.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from hplug_core.forecasts.days import MEASURES, Curves, Days
from hplug_core.forecasts.levels import bound_shares, in_order, strides
from hplug_core.forecasts.precedents import ENOUGH, Finder
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.workers import by_rows
from hplug_core.time.lanes import Rows
from hplug_core.time.timeline import Timeline

RATE = 0.03
"""A day's step in a correction, per standard deviation of the hits."""
_LARGEST_SHARED = 50_000
"""Days of more steps × nodes are taken on one thread, since each thread holds a day's ways."""


@attrs.define(eq=False)
class Daily:
    levels: tuple[float, ...]
    quantiles: tuple[float, ...]
    nonnegative: bool
    corrections: Array
    """(last days, days ahead, measures, bounds and quantiles, nodes): as each of those days left
    them, in units of the precedents' scatter."""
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
        days, none = timeline.delay // timeline.calendar.slots + 2, np.empty((0, nodes))
        shape = days, days, len(MEASURES), 2 * len(levels) + len(quantiles), nodes
        waiting = Curves(Rows(*np.empty((3, 0), np.intp)), none, none, none)
        return cls(levels, quantiles, nonnegative, np.zeros(shape), waiting)

    def close_days(self, finder: Finder, steps: range, new: Curves) -> Days:
        """Take the rows of these steps, and give the days that end within them."""
        timeline, curves = finder.timeline, self.waiting.then(new)
        origin = steps.start - timeline.delay - 2 * timeline.calendar.slots
        dates = timeline.grid.days_of(timeline.grid.seconds_at(np.arange(origin, steps.stop + 1)))
        starts = origin + 1 + np.flatnonzero(np.diff(dates))
        starts = starts[np.searchsorted(starts, steps.start, side="right") - 1 :]
        rows, shares = curves.rows, np.r_[bound_shares(self.levels), self.quantiles]
        self.waiting = curves[rows.targets >= starts[-1]]

        firsts, day = self._whole(rows, starts)
        ahead = dates[rows.targets[firsts] - origin] - dates[rows.cutoffs[firsts] + 1 - origin]
        y, forecast, scatter = np.empty((3, len(firsts), len(MEASURES), new.y.shape[1]))
        values = np.empty((len(firsts), *self.corrections.shape[2:]))
        peaks = np.empty((len(firsts), new.y.shape[1]), np.intp)

        def imagine(part: slice) -> None:
            for i in range(len(firsts))[part]:
                own = curves[firsts[i] : firsts[i] + starts[day[i] + 1] - starts[day[i]]]
                ways = self._ways(finder, own)
                y[i], (forecast[i], outcomes) = _measured(own.y), _expected(own.forecast, ways)
                peaks[i] = own.rows.targets[_likeliest_peak(ways)]
                values[i] = _quantiles(outcomes, shares)
                scatter[i] = np.abs(outcomes - outcomes.mean(axis=0)).mean(axis=0)
                scatter[i] *= own.spread.any(axis=0)

        if (size := timeline.calendar.slots * new.y.shape[1]) <= _LARGEST_SHARED:
            by_rows(imagine, (len(firsts), ENOUGH * size))
        else:
            imagine(slice(None))
        states, stride = list(self.corrections), RATE * strides(shares)[:, None]
        for number in range(len(starts) - 1):
            latest, todays = states[-1].copy(), np.flatnonzero(day == number)
            for i in todays:
                values[i] += scatter[i][:, None] * states[-1 - ahead[i]][ahead[i]]
                seen = (~np.isnan(y[i]) & (scatter[i] > 0))[:, None]
                surprise = (shares[:, None] - (y[i][:, None] <= values[i])) * seen
                latest[ahead[i]] += stride * surprise / np.count_nonzero(ahead[todays] == ahead[i])
            states = [*states[1:], latest]
        self.corrections = np.stack(states)
        return Days(rows[firsts], y, forecast, *self._ordered(values), peaks)

    def _ways(self, finder: Finder, day: Curves) -> Array:
        """How one issue's day could go: (precedents, steps, nodes)."""
        ways = finder.errors_for(day.rows.issued[0], day.rows.targets - day.rows.cutoffs - 1)
        ways *= day.spread
        ways += day.forecast
        return np.maximum(ways, 0, out=ways) if self.nonnegative else ways

    @staticmethod
    def _whole(rows: Rows, starts: Indices) -> tuple[Indices, Indices]:
        """The first row of each day that an issue covers whole, and which day that is."""
        firsts = np.flatnonzero(np.isin(rows.targets, starts[:-1]))
        day = np.searchsorted(starts, rows.targets[firsts])
        lasts = np.minimum(firsts + np.diff(starts)[day], len(rows)) - 1
        whole = rows.issued[lasts] == rows.issued[firsts]
        whole &= rows.targets[lasts] == starts[day + 1] - 1
        return firsts[whole], day[whole]

    def _ordered(self, values: Array) -> tuple[Array, Array]:
        if self.nonnegative:
            values = np.maximum(values, 0)
        shares = bound_shares(self.levels)
        bounds, quantiles = values[:, :, : len(shares)], values[:, :, len(shares) :]
        bounds[:, :, np.argsort(shares)] = np.sort(bounds, axis=2)
        for m in range(len(MEASURES)):
            quantiles[:, m] = in_order(quantiles[:, m], self.quantiles, bounds[:, m], shares)
        return bounds, quantiles


def _measured(curves: Array) -> Array:
    """From (..., steps, nodes) to (..., measures, nodes)."""
    return np.stack([curves.sum(axis=-2), curves.max(axis=-2)], axis=-2)


def _expected(forecast: Array, ways: Array) -> tuple[Array, Array]:
    """The forecast of each measure, and its outcomes. A mean peak is never under the mean's."""
    point, outcomes = _measured(forecast), _measured(ways)
    point[1] = np.maximum(point[1], outcomes[:, 1].mean(axis=0))
    return point, outcomes


def _likeliest_peak(ways: Array) -> Indices:
    """The step that most often holds the peak, with the steps beside it counting a little."""
    _, steps, nodes = ways.shape
    cells = (ways.argmax(axis=1) + 1) * nodes + np.arange(nodes)
    votes = np.bincount(cells.ravel(), minlength=(steps + 2) * nodes).reshape(-1, nodes)
    return np.asarray((votes[:-2] + 3 * votes[1:-1] + votes[2:]).argmax(axis=0))


def _quantiles(outcomes: Array, shares: Sequence[float] | Array) -> Array:
    """(measures, shares, nodes). One more outcome falls under the k-th of n with odds k/(n + 1)."""
    ordered, count = np.sort(outcomes, axis=0), len(outcomes)
    places = (np.multiply(shares, count + 1) - 1).clip(0, count - 1)
    under = np.minimum(places.astype(np.intp), count - 2)
    low, high = ordered[under], ordered[under + 1]
    return np.asarray(low + (places - under)[:, None, None] * (high - low)).swapaxes(0, 1)
