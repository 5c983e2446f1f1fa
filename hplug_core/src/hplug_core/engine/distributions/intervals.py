"""Online conformal intervals around the reconciled forecast.

A bound lies ``multiple * spread`` from the forecast. The spread follows the recent absolute errors
at that time of day. The multiple, one for each side, level and node, rises after a miss and falls
otherwise, which drives the rate of misses to its target: the quantile tracking of Angelopoulos,
Candès and Tibshirani (2023), "Conformal PID control for time series prediction", on a log scale.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.forecasts.levels import gaussian
from hplug_core.protocols import Array, Indices

SLOW_DAYS, FAST_DAYS = 14, 2
"""The memories of the spread, and of the factor that widens it in a rough spell."""
RATE = 0.08
"""A day's step in a multiple's logarithm, per standard deviation of the misses."""
LEEWAY = (0.2, 10.0)
"""How far a multiple may stray from its Gaussian value, so that it can always come back."""
DOUBTED_START, DOUBTED_RATE = 0.2, 0.5
"""How much wider the bounds start, and how much faster they move, at a `doubt` of 1."""
LEAST_ROWS = 200
"""With fewer training errors, the multiples start at their Gaussian values."""
_SIDES = np.array([-1.0, 1.0])[:, None, None]
"""Turns an error into how far it lies below the forecast, and above it."""


@attrs.define(eq=False)
class Intervals:
    """One lane's margins: how far below and above the forecast each interval's bounds lie."""

    levels: tuple[float, ...]  # in percent, ascending
    spread: Array  # (slots, nodes)
    trend: Array  # (2, nodes): the fast and the slow mean of the absolute error
    multiples: Array  # (2, levels, nodes): below and above
    queue: Array  # (delay, 2, levels, nodes): the margins already set for the next steps
    neighbours: Indices  # (slots, 2): the slots before and after, or itself where the lead jumps
    per_day: int
    """The rows in a day."""
    coming: Array  # (delay, nodes): the spread behind each margin in the queue
    doubt: float
    """The share of a year that training lacked. Models that have not met every season err more
    than they did in training, and in spells, so the spread then follows a rough spell in full."""

    @classmethod
    def fit(
        cls,
        levels: Sequence[float],
        errors: Array,
        slot: Indices,
        slots: int,
        leads: Indices | None = None,
        doubt: float = 0.0,
    ) -> Self:
        """Start from training errors: (rows, nodes), NaN where unobserved.

        `slot` has each row's time of day, and runs on for one delay. On a schedule, `leads` has
        each row's lead.
        """
        ascending = tuple(sorted(set(levels)))
        past_slots, coming_slots = np.split(slot, [len(errors)])
        spread, overall = _mean_sizes(errors, past_slots, slots)
        scaled = errors / np.where(spread > 0, spread, np.nan)[past_slots]
        multiples = _first_multiples(ascending, scaled) * (1 + DOUBTED_START * doubt)
        neighbours, per_day = _neighbours(past_slots, slots, leads)
        trend = np.tile(overall, (2, 1))
        coming = _spreads(_smoothed(spread, neighbours, coming_slots), trend[None], doubt)
        queue = _margins(multiples[None], coming)
        return cls(ascending, spread, trend, multiples, queue, neighbours, per_day, coming, doubt)

    def track(self, errors: Array, slot: Indices) -> tuple[Array, Array]:
        """Take each step's errors. Return its margins, (steps, 2, levels, nodes), and its spread.

        `slot` runs on for one delay past the errors: step t sets the margins of t + delay.
        """
        delay = len(self.queue)
        trends, smoothed = self._follow_sizes(np.abs(errors), slot)
        spreads = np.concatenate([self.coming, _spreads(smoothed, trends[1:], self.doubt)])
        margins = np.concatenate([self.queue, np.empty((len(errors), *self.queue.shape[1:]))])

        tails = _tails(self.levels)
        rate = RATE * (1 + DOUBTED_RATE * self.doubt) / np.sqrt(tails * (1 - tails)) / self.per_day
        after_miss, after_hit = np.exp(rate * (1 - tails)), np.exp(-rate * tails)
        least, most = (limit * _gaussian(self.levels) for limit in LEEWAY)
        learns = ~np.isnan(errors) & (trends[:-1, 1] > 0)
        # The margins are set one delay ahead, so the misses of that many steps are known at once.
        for first in range(0, len(errors), delay):
            rows = slice(first, min(first + delay, len(errors)))
            missed = errors[rows, None, None] * _SIDES > margins[rows]
            factors = np.where(learns[rows, None, None], np.where(missed, after_miss, after_hit), 1)
            multiples = np.empty(factors.shape)
            for row, factor in enumerate(factors):
                self.multiples = np.minimum(np.maximum(self.multiples * factor, least), most)
                multiples[row] = self.multiples
            later = slice(rows.start + delay, rows.stop + delay)
            margins[later] = _margins(multiples, spreads[later])
        self.queue, self.coming = margins[len(errors) :].copy(), spreads[len(errors) :].copy()
        return margins[: len(errors)], spreads[: len(errors)]

    def _follow_sizes(self, sizes: Array, slot: Indices) -> tuple[Array, Array]:
        """Move the spread and the trend towards each step's absolute errors, where they are known.

        Gives the trend before the first step and after each, and after each step the smoothed
        spread of the slot one delay later.
        """
        trends = np.empty((len(sizes) + 1, *self.trend.shape))
        trends[0] = self.trend
        smoothed = np.empty(sizes.shape)
        memory = self.per_day * np.array([[FAST_DAYS], [SLOW_DAYS]], dtype=float)
        for row, (size, seen) in enumerate(zip(sizes, ~np.isnan(sizes), strict=True)):
            spread = self.spread[slot[row]]
            np.add(spread, (size - spread) / SLOW_DAYS, out=spread, where=seen)
            np.add(self.trend, (size - self.trend) / memory, out=self.trend, where=seen)
            trends[row + 1] = self.trend
            smoothed[row] = _smoothed(self.spread, self.neighbours, slot[row + len(self.queue)])
        return trends, smoothed


def _mean_sizes(errors: Array, slot: Indices, slots: int) -> tuple[Array, Array]:
    """The mean absolute error by slot and node, and by node, which stands in for an unseen slot."""
    sizes = pd.DataFrame(np.abs(errors))
    overall = sizes.mean().fillna(0).to_numpy()
    by_slot = sizes.groupby(slot).mean().reindex(range(slots)).to_numpy()
    return np.where(np.isnan(by_slot), overall, by_slot).copy(order="C"), overall


def _first_multiples(levels: Sequence[float], scaled: Array) -> Array:
    """(2, levels, nodes): the quantiles of errors over spreads, within twice the Gaussian ones."""
    usual = _gaussian(levels)
    fallback = np.tile(usual, (2, 1, scaled.shape[1]))
    if len(scaled) < LEAST_ROWS or not levels:
        return fallback
    tails = _tails(levels)[:, 0]
    quantiles = pd.DataFrame(scaled).quantile([*tails, *(1 - tails)]).to_numpy()
    measured = quantiles.reshape(fallback.shape) * _SIDES
    return np.where(np.isnan(measured), fallback, measured.clip(usual / 2, usual * 2))


def _neighbours(slot: Indices, slots: int, leads: Indices | None) -> tuple[Indices, int]:
    """`Intervals.neighbours`, and how many slots have rows."""
    itself = np.arange(slots)[:, None]
    adjacent = (itself + np.array([-1, 1])) % slots
    if leads is None:
        return adjacent, slots
    lead = pd.Series(leads).groupby(slot).median().reindex(range(slots)).to_numpy()
    neighbours = np.where(np.abs(lead[adjacent] - lead[itself]) <= 1, adjacent, itself)
    return neighbours, max(int(np.count_nonzero(~np.isnan(lead))), 1)


def _smoothed(spread: Array, neighbours: Indices, slot: Indices) -> Array:
    """The mean of a slot's spread and its two neighbours', which is steadier than its own."""
    before, after = neighbours[slot].T
    return np.asarray((spread[before] + spread[slot] + spread[after]) / 3)


def _spreads(smoothed: Array, trends: Array, doubt: float) -> Array:
    """Widen the spreads in a rough spell, and narrow them in a calm one: (steps, nodes)."""
    fast, slow = trends[:, 0], trends[:, 1]
    roughness = np.sqrt(np.divide(fast, slow, out=np.ones(slow.shape), where=slow > 0))
    if doubt:
        roughness *= np.maximum(roughness, 1) ** doubt
    return np.asarray(smoothed * roughness)


def _margins(multiples: Array, spreads: Array) -> Array:
    """(steps, 2, levels, nodes). A higher level is never the narrower."""
    if multiples.shape[2] > 1:
        multiples = np.maximum.accumulate(multiples, axis=2)
    return np.asarray(multiples * spreads[:, None, None])


def _tails(levels: Sequence[float]) -> Array:
    """(levels, 1): the share of errors that should lie beyond each bound."""
    return np.array([0.5 - level / 200 for level in levels], dtype=np.float64)[:, None]


def _gaussian(levels: Sequence[float]) -> Array:
    """(levels, 1): the multiples that Gaussian errors would need."""
    return gaussian(1 - _tails(levels)[:, 0])[:, None]
