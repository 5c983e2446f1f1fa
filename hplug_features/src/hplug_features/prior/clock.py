"""From an issue's steps to hours of the local clock, and back."""

import math

import numpy as np

from hplug_core import Array
from hplug_features.prior.window import HOURS

HISTORY_DAYS = 56
HOUR, DAY = 3600, 86_400
_LEAST_DAYS = 15
"""The inputs look this far back, so a shorter history is padded with days of no weight."""


class HourlyClock:
    """Hours that start at the cutoff's minute, so that none is part known and part unknown.

    Steps are numbered through the history and on through the horizon. A time that the clocks
    repeat is read from its first step, and one that they skip from the step before.
    """

    def __init__(self, local_days: Array, known: int, step_seconds: float) -> None:
        """`local_days` is each step's start, in days since 1970. The first `known` are history."""
        self.known, self.step_seconds = known, step_seconds
        self.seconds = np.round(local_days * DAY)
        self._starts, self._first_steps = np.unique(self.seconds, return_index=True)
        now = self.seconds[known]
        hours_known = min(max(round((now - self.seconds[0]) / HOUR), 1), HISTORY_DAYS * HOURS)
        days_before = max(math.ceil(hours_known / HOURS), _LEAST_DAYS)
        self.cutoff = days_before * HOURS + int(now % DAY // HOUR)
        self.start = self.cutoff - hours_known
        self.stop = self.cutoff + math.ceil((self._starts[-1] + step_seconds - now) / HOUR)
        self.dates = int(now // DAY) - days_before + np.arange(math.ceil(self.stop / HOURS))
        self._origin = now - self.cutoff * HOUR
        self._hours = self._origin + HOUR * np.arange(len(self.dates) * HOURS)

    def of_days(self, values: Array) -> Array:
        """(days,): a calendar variable, from (steps,)."""
        return np.asarray(values[self._step_at(self.dates * DAY + DAY - 1)])

    def at_hours(self, values: Array) -> Array:
        """(days * 24,): the value at each hour's start, so that no later step is read."""
        return np.asarray(values[self._step_at(self._hours)])

    def hourly_means(self, history: Array) -> Array:
        """(nodes, days, 24), from (nodes, known steps). It is zero outside the history."""
        points = math.ceil(HOUR / self.step_seconds)
        hours = self._hours[self.start : self.cutoff]
        means = np.zeros((len(history), len(self._hours)))
        for point in range(points):
            steps = self._known_step_at(hours + (point + 0.5) / points * HOUR)
            means[:, self.start : self.cutoff] += history.take(steps, axis=1)
        means /= points
        return means.reshape(len(history), -1, HOURS)

    def at_steps(self, ahead: Array) -> Array:
        """(nodes, horizon): each step's mean, from (nodes, hours ahead)."""
        points = math.ceil(self.step_seconds / HOUR)
        times = self.seconds[self.known :, None] + (np.arange(points) + 0.5) / points * (
            self.step_seconds
        )
        hours = np.clip(self._hour_at(times), self.cutoff, self.stop - 1)
        return np.asarray(ahead[:, hours - self.cutoff].mean(axis=2))

    def within_hours(self, history: Array, means: Array, like: Array) -> Array:
        """(nodes, horizon): by how much each step was above its hour's mean on like days.

        `means` are the history's `hourly_means`, and `like` has the weights, (days, days).
        """
        times = self.seconds[self.known :] + self.step_seconds / 2
        day, time_of_day = np.divmod(times - self._origin, DAY)
        day = np.maximum(day, 0).astype(int)
        distinct, which = np.unique(time_of_day, return_inverse=True)
        earlier = self._origin + DAY * np.arange(len(self.dates))[:, None] + distinct
        hours = self._hour_at(earlier)
        is_known = ((hours >= self.start) & (hours < self.cutoff)).astype(float)
        above = history.take(self._known_step_at(earlier), axis=1)
        above -= means.reshape(len(means), -1).take(hours, axis=1)
        weights = like[day.min() :]
        usual = weights @ (above * is_known) / (weights @ is_known + 1e-100)
        return np.asarray(usual[:, day - day.min(), which])

    def _hour_at(self, seconds: Array) -> np.ndarray:
        return np.asarray((seconds - self._origin) // HOUR, int)

    def _step_at(self, seconds: Array) -> np.ndarray:
        places = np.searchsorted(self._starts, seconds, side="right") - 1
        return self._first_steps[np.maximum(places, 0)]

    def _known_step_at(self, seconds: Array) -> np.ndarray:
        return np.asarray(np.minimum(self._step_at(seconds), self.known - 1))
