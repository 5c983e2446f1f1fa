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
from scipy import sparse

from hplug_core.forecasts.levels import gaussian
from hplug_core.protocols import Array, Indices, Mask

SLOW_DAYS, FAST_DAYS = 14, 2
"""The memories of the spread, and of the factor that widens it in a rough spell."""
RATE = 0.08
"""A day's step in a multiple's logarithm, per standard deviation of the misses."""
LEEWAY = (0.2, 10.0)
"""How far a multiple may stray from its Gaussian value, so that it can always come back."""
DOUBTED_START, DOUBTED_RATE = 0.2, 0.5
"""How much wider the bounds start, and how much faster they move, at a `doubt` of 1."""


@attrs.define(eq=False)
class Intervals:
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
        """Start from training errors, (rows, nodes) with NaN; `slot` runs one delay further."""
        ordered, past = tuple(sorted(set(levels))), slot[: len(errors)]
        seen, member = ~np.isnan(errors), sparse.eye_array(slots, format="csc")[:, past]
        totals, counts = member @ np.where(seen, np.abs(errors), 0), member @ seen
        overall = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
        spread = np.where(counts > 0, totals / np.maximum(counts, 1), overall)
        usual = _gaussian(ordered)
        multiples = np.tile(usual, (2, 1, errors.shape[1]))
        if len(errors) >= 200 and ordered:
            scores, tails = pd.DataFrame(errors / _positive(spread[past])), _tails(ordered)[:, 0]
            found = scores.quantile([*tails, *(1 - tails)]).to_numpy().reshape(multiples.shape)
            found = found * np.array([-1, 1])[:, None, None]
            multiples = np.where(np.isnan(found), multiples, found.clip(usual / 2, usual * 2))
        own = np.arange(slots)[:, None]
        neighbours, per_day = (own + np.array([-1, 1])) % slots, slots
        if leads is not None:
            lead = pd.Series(leads).groupby(past).median().reindex(range(slots)).to_numpy()
            neighbours = np.where(np.abs(lead[neighbours] - lead[own]) <= 1, neighbours, own)
            per_day = int(np.count_nonzero(~np.isnan(lead))) or 1
        trend = np.tile(overall, (2, 1))
        multiples, none = multiples * (1 + DOUBTED_START * doubt), np.empty(0)
        self = cls(ordered, spread, trend, multiples, none, neighbours, per_day, none, doubt)
        sums = np.stack([self._around(own) for own in slot[len(errors) :]])
        self.coming = self._spreads(sums, trend[None])
        self.queue = _margins(multiples[None], self.coming)
        return self

    def track(self, errors: Array, slot: Indices) -> tuple[Array, Array]:
        """Take each step's errors. Return its margins, (steps, 2, levels, nodes), and its spread.

        `slot` runs on for one delay past the errors: step t sets the margins of t + delay.
        """
        delay, seen = len(self.queue), ~np.isnan(errors)
        trends, sums = self._follow(np.abs(errors), seen, slot)
        spreads = np.concatenate([self.coming, self._spreads(sums, trends[1:])])
        margins = np.concatenate([self.queue, np.empty((len(errors), *self.queue.shape[1:]))])
        tails, usual = _tails(self.levels), _gaussian(self.levels)
        rate = RATE * (1 + DOUBTED_RATE * self.doubt) / np.sqrt(tails * (1 - tails)) / self.per_day
        up, down = np.exp(rate * (1 - tails)), np.exp(-rate * tails)
        least, most = (np.broadcast_to(end * usual, self.multiples.shape).copy() for end in LEEWAY)
        signed = errors[:, None, None] * np.array([-1.0, 1.0])[:, None, None]
        moves = (seen & (trends[:-1, 1] > 0))[:, None, None]
        # The margins are set for one delay ahead, and so are known for that many steps at a time.
        for first in range(0, len(errors), delay):
            own = slice(first, min(first + delay, len(errors)))
            path = np.where(moves[own], np.where(signed[own] > margins[own], up, down), 1)
            for row in path:
                row *= self.multiples
                self.multiples = np.minimum(np.maximum(row, least, out=row), most, out=row)
            later = slice(own.start + delay, own.stop + delay)
            margins[later] = _margins(path, spreads[later])
        self.multiples = self.multiples.copy()
        self.queue, self.coming = margins[len(errors) :].copy(), spreads[len(errors) :].copy()
        return margins[: len(errors)], spreads[: len(errors)]

    def _follow(self, sizes: Array, seen: Mask, slot: Indices) -> tuple[Array, Array]:
        """The trend before the first step and after each, and each one's `_around` a delay on."""
        trends, sums = np.empty((len(sizes) + 1, *self.trend.shape)), np.empty(sizes.shape)
        memory = self.per_day * np.array([[FAST_DAYS], [SLOW_DAYS]], dtype=float)
        trends[0], ahead = self.trend, slot[len(self.queue) :].tolist()
        for t, (size, own, at) in enumerate(zip(sizes, seen, slot.tolist(), strict=False)):
            spread, trend = self.spread[at], self.trend
            np.add(spread, (size - spread) / SLOW_DAYS, out=spread, where=own)
            trends[t + 1] = np.add(trend, (size - trend) / memory, out=trend, where=own)
            sums[t] = self._around(ahead[t])
        return trends, sums

    def _around(self, slot: int) -> Array:
        """The sum of a slot's spread and its neighbours', which steady it."""
        before, after = self.neighbours[slot].tolist()
        return np.asarray(self.spread[before] + self.spread[slot] + self.spread[after])

    def _spreads(self, sums: Array, trends: Array) -> Array:
        fast, slow = trends[:, 0], trends[:, 1]
        roughness = np.sqrt(np.divide(fast, slow, out=np.ones(slow.shape), where=slow > 0))
        if self.doubt:
            roughness *= np.maximum(roughness, 1) ** self.doubt
        return np.asarray(sums / 3 * roughness)


def _margins(multiples: Array, spreads: Array) -> Array:
    """(steps, 2, levels, nodes). A higher level is never the narrower."""
    if multiples.shape[2] > 1:
        multiples = np.maximum.accumulate(multiples, axis=2)
    return np.asarray(multiples * spreads[:, None, None])


def _tails(levels: Sequence[float]) -> Array:
    return np.array([0.5 - level / 200 for level in levels], dtype=np.float64)[:, None]


def _gaussian(levels: Sequence[float]) -> Array:
    return gaussian(1 - _tails(levels)[:, 0])[:, None]


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)
