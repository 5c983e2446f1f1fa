"""The scale of the scaled errors: the past error of the seasonal naive forecast."""

import math

import numpy as np

from hplug_core.errors import InputError
from hplug_core.protocols import Array, Outcome
from hplug_core.time.duration import DAY, WEEK, YEAR, Duration


def scaled_mean(losses: Array, outcome: Outcome, season: str | None) -> float:
    """The mean of `losses`, (rows, nodes), each over its node's scale at the row's cutoff c:

        scale = mean of |y[t] − y[t − season]| over t ≤ c

    As in fev, what is unobserved or has a scale of zero is left out.
    """
    lag = _season_in_steps(season, outcome.step_seconds)
    changes = np.full(outcome.history.shape, np.nan)
    changes[lag:] = np.abs(outcome.history[lag:] - outcome.history[:-lag])
    sums = np.nancumsum(changes, axis=0)[outcome.cutoffs]
    counts = np.cumsum(~np.isnan(changes), axis=0)[outcome.cutoffs]
    scored = ~np.isnan(losses) & (sums > 0)
    if not scored.any():
        return math.nan
    scales = sums[scored] / counts[scored]
    return float(np.mean(losses[scored] / scales))


def _season_in_steps(season: str | None, step_seconds: float) -> int:
    """By default a day; a week for daily steps, and a year for longer ones."""
    if season is None:
        seconds = DAY if step_seconds < DAY else WEEK if step_seconds == DAY else YEAR
        return max(round(seconds / step_seconds), 1)
    steps = Duration.parse(season).mean_seconds / step_seconds
    if round(steps) < 1 or not math.isclose(steps, round(steps)):
        raise InputError(f'[scores] season = "{season}" must be a whole number of steps, from 1.')
    return round(steps)
