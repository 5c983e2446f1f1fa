"""The network's inputs, for each node and each hour ahead.

The forecast starts from a *base*: the like days' profile, moved to the hour's weather. *Signals*
are amounts of load by which the base might be wrong, such as yesterday's error. *Circumstances*
tell how far to trust each, such as the lead. Neither depends on the load's unit.
"""

import attrs
import numpy as np

from hplug_core import Array
from hplug_features.prior.response import Response, respond
from hplug_features.prior.window import HOURS, SUNDAY, Window

_LONGEST_LEAD = 9 * HOURS
"""Training saw no longer one, so later hours are treated like this one."""
_WEEK = 7 * HOURS


@attrs.frozen(eq=False)
class NetworkInputs:
    """The forecast is `base + scale * (a weighted sum of the signals)`."""

    base: Array  # (nodes, hours ahead)
    scale: Array  # (nodes, 1)
    signals: Array  # (signals, nodes, hours ahead)
    circumstances: Array  # (circumstances, nodes, hours ahead)


def describe(window: Window) -> NetworkInputs:
    return _Description(window).inputs()


class _Description:
    """The series that the inputs share. `load` is centred, and has the weather's effect removed."""

    def __init__(self, window: Window) -> None:
        self.window, self.days, self.cutoff = window, window.days, window.cutoff
        self.today = window.cutoff // HOURS
        self.ahead = np.arange(window.cutoff, window.stop)
        self.shown = slice(self.today - 2, None)
        self.trusted = window.weight * window.comparable
        self.recent = _flat(self.trusted * window.recency(10.0))
        self.recent /= self.recent.sum(axis=1, keepdims=True) + 1e-100

        weight = _flat(window.weight)
        self.level = _dot(_flat(window.load), weight) / (weight.sum(axis=1)[:, None] + 1e-100)
        centred = window.load - self.level[:, :, None]
        like_weight = self.days.like @ window.weight + 1e-100
        anomaly = (
            centred - self.days.like @ (centred * window.weight) / like_weight
        ) * self.trusted
        self.raw_error = _dot(np.abs(_flat(anomaly)), self.recent)
        limit = 5 * self.raw_error[:, :, None]
        self.response: Response = respond(window, np.clip(anomaly, -limit, limit), self.shown)

        self.load = centred - self.response.effect
        self.weighted = self.load * window.weight
        self.usual = self.days.like @ self.weighted / like_weight
        self.errors = (self.load - self.usual) * self.trusted
        self.sizes = np.abs(self.errors)
        self.error = _dot(_flat(self.sizes), self.recent)
        self.spread = np.sqrt(_dot(_flat(centred) ** 2, weight) / (weight.sum(axis=1)[:, None] + 1))
        # The last term keeps a constant load's rounding errors from being blown up.
        self.scale = 0.8 * self.error + 0.2 * self.raw_error + 0.01 * self.spread
        self.scale += 1e-9 * np.abs(self.level) + 1e-100

    def inputs(self) -> NetworkInputs:
        base = self.level + self._ahead(self.usual + self.response.effect)
        signals = self._stack([*self._profiles(), *self._latest(), *self._weather_effects()])
        signals /= self.scale
        circumstances = self._stack([*self._calendar(), *self._habits(), *self._weather()])
        return NetworkInputs(base, self.scale, signals, circumstances)

    def _profiles(self) -> list[Array]:
        """Other profiles than the usual one, as differences from it."""
        days, future = self.days, slice(self.today, None)
        alike, same_weekday = days.likeness()[future], days.likeness(300.0)[future]
        quick, week, month = (days.fading(half_life)[future] for half_life in (1.2, 5.0, 20.0))
        ordinary = np.where(days.unusual, 0.05, 1.0)
        workdays = week * np.where(days.off, 1e-4, ordinary)
        sundays = month * np.where(days.off, np.where(days.weekday == SUNDAY, ordinary, 0.02), 1e-5)
        weights = [alike * quick, alike * month, same_weekday * quick ** (1 / 2)]
        weights += [same_weekday * month, week, workdays, sundays]
        usual = self._ahead(self.usual)
        others = [self._ahead(self._mean(rows, self.weighted)) - usual for rows in weights]

        limit = 1.5 * self.scale[:, :, None]
        outlying = self.errors - np.clip(self.errors, -limit, limit)
        others += [self._ahead(self._mean(days.like[future], outlying))]
        others += [self._ahead(self._mean(same_weekday * month, self.errors))]
        holidays = month * np.where(days.holiday, 1.0, 1e-3) * days.holiday[future, None]
        others += [self._ahead(self._mean(holidays, self.errors))]

        by_day = self.usual[:, future]
        others += [self._ahead(np.roll(by_day, shift, axis=2)) - usual for shift in (1, -1)]
        wider = (np.roll(by_day, 2, axis=2) + np.roll(by_day, -2, axis=2)) / 2
        others += [self._ahead(wider) - usual]

        # A change of level stretches the day's shape, if the load is well above zero.
        shape = self._ahead(by_day - by_day.mean(axis=2, keepdims=True))
        size = np.abs(self.level) + self.spread + self.scale
        growth = self._last(self.errors, HOURS) * np.sign(self.level) / size
        return [*others, 0.1 * shape, 3 * shape * growth]

    def _latest(self) -> list[Array]:
        """The latest errors of the usual profile, and the latest loads beside it."""
        errors, usual = self.errors, self._ahead(self.usual)
        spans = [(1, 0), (1, 1), (2, 2), (8, 4), (24, 0), (24, 24), (120, 48), (_WEEK, _WEEK)]
        signals = [self._last(errors, hours, before) for hours, before in spans]
        signals += [self._same_hour(errors, days_back) for days_back in (0, 1)]
        last_day = _flat(errors)[:, self.cutoff - HOURS : self.cutoff]
        around = sum(np.roll(last_day, shift, axis=1) for shift in (-2, -1, 1, 2)) / 4
        signals += [np.asarray(around)[:, (self.ahead - self.cutoff) % HOURS]]

        known = _flat(self.window.weight)[:, self.cutoff - _WEEK : self.cutoff] > 0.5
        week = _flat(self.load)[:, self.cutoff - _WEEK : self.cutoff].reshape(-1, 7, HOURS)
        hour = (self.ahead - self.cutoff) % HOURS
        loads = np.where(
            known.reshape(week.shape)[:, :, hour], week[:, :, hour] - usual[:, None], 0
        )
        ranked = np.sort(loads, axis=1)
        signals += [loads[:, -1], loads[:, -2], ranked[:, 0], ranked[:, 3], ranked[:, -1]]
        return [*signals, 0.3 * (self._last(self.weighted, 1) - usual * known[:, -1:])]

    def _weather_effects(self) -> list[Array]:
        parts, rivals = self.response.parts, self.response.rivals
        whole = parts.sum(axis=1)
        signals = [self._ahead(part) for part in (*parts.swapaxes(0, 1), *rivals.swapaxes(0, 1))]
        signals += [self._ahead(whole, before=hours) for hours in (1, 4, HOURS)]
        signals += [self._last(whole, 1), self._last(whole, HOURS), self._same_hour(whole, 0)]
        return signals + [self._last(rival, HOURS) for rival in rivals.swapaxes(0, 1)[:2]]

    def _calendar(self) -> list[Array]:
        days, window = self.days, self.window
        day = self.ahead // HOURS
        lead = np.minimum(self.ahead - self.cutoff, _LONGEST_LEAD)
        latest = (self.cutoff - HOURS + (self.ahead - self.cutoff) % HOURS) // HOURS
        last = (self.cutoff - 1) // HOURS
        angle = 2 * np.pi * self.ahead / HOURS
        since_cutoff = 2 * np.pi * (self.ahead - self.cutoff + 1) / HOURS
        values = [np.log1p(lead) / 2 - 1.5, 2 * np.exp(-lead / 2), 2 * np.exp(-lead / 8)]
        values += [np.minimum(lead // HOURS, 3) / 2, np.cos(since_cutoff)]
        values += [np.cos(angle), np.sin(angle), np.cos(2 * angle), np.sin(2 * angle)]
        values += [days.off[day], days.off[day - 1], days.off[latest], days.off[last]]
        values += [days.weekday[day] == 4, days.weekday[day] == 5]
        on_weekday = days.holiday & np.is_busday(days.dates.astype("M8[D]"))
        flags = [on_weekday[day], days.holiday[day], days.holiday[day - 1], days.bridge[day]]
        flags += [days.year_end[day], days.holiday[latest], days.holiday[last]]
        flags += [days.year_end[last], days.unusual[day - 7]]
        values += [2.0 * flag for flag in flags]
        has_like_day = (days.likeness() > 0.1) @ window.in_history > 0
        values += [2.0 * ~has_like_day.ravel()[self.ahead]]
        values += [np.log(56 * HOURS / (window.cutoff - window.start))]
        return [*values, np.log(max(window.step_hours, 1.0))]

    def _habits(self) -> list[Array]:
        """How noisy each node is, and how long its errors have tended to last."""
        scale, limit = self.scale, 3 * self.scale
        errors = np.clip(_flat(self.errors), -limit, limit) / scale
        weighted = errors * self.recent
        variance = _dot(weighted, errors) + 1e-3
        values = [
            2 * _dot(weighted[:, lag:], errors[:, :-lag]) / variance
            for lag in (1, 6, HOURS, 2 * HOURS, _WEEK)
        ]
        sizes = [self.raw_error, self.error, self.spread, self._last(self.sizes, 2 * HOURS)]
        sizes += [self._ahead(self._mean(self.days.fading(10.0)[self.today :], self.sizes))]
        sizes += [self._ahead(self._mean(self.days.like[self.today :], self.sizes))]
        values += [np.log(size / scale + 0.1) for size in sizes]
        values += [np.log(np.minimum(np.abs(self.level) / scale, 100) + 1) - 2]
        weight = self.window.weight
        return [*values, 1 - self._last(weight, 2), 1 - self._last(weight, 2 * HOURS)]

    def _weather(self) -> list[Array]:
        series = self.response.weather.swapaxes(0, 1)
        values = [self._ahead(values) for values in series]
        return values + list(self.response.has.T[:, :, None])

    def _mean(self, weights: Array, weighted: Array) -> Array:
        """Like `profile`, for values that have been multiplied by their weights already."""
        return np.asarray(weights @ weighted / (weights @ self.window.weight + 1e-100))

    def _offset(self, series: Array) -> int:
        """A series may lack the window's first days. This is the hour at which it starts."""
        return int(len(self.days.dates) - series.shape[1]) * HOURS

    def _ahead(self, series: Array, before: int = 0) -> Array:
        """(nodes, hours ahead), from (nodes, days, 24)."""
        first = self.cutoff - before - self._offset(series)
        return _flat(series)[:, first : first + len(self.ahead)]

    def _last(self, series: Array, hours: int, before: int = 0) -> Array:
        """(nodes, 1): the mean of so many hours, which end `before` hours before the cutoff."""
        stop = self.cutoff - before - self._offset(series)
        return np.asarray(_flat(series)[:, stop - hours : stop].mean(axis=1, keepdims=True))

    def _same_hour(self, series: Array, days_back: int) -> Array:
        """(nodes, hours ahead): the latest known value at each time of day, or an earlier one."""
        first = self.cutoff - (days_back + 1) * HOURS - self._offset(series)
        return _flat(series)[:, first + (self.ahead - self.cutoff) % HOURS]

    def _stack(self, values: list[Array]) -> Array:
        stacked = np.empty((len(values), len(self.load), len(self.ahead)))
        for row, value in zip(stacked, values, strict=True):
            row[:] = value
        return stacked


def _flat(series: Array) -> Array:
    return series.reshape(len(series), -1)


def _dot(first: Array, second: Array) -> Array:
    return np.asarray(np.vecdot(first, second)[:, None])
