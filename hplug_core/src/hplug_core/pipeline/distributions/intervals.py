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

from hplug_core.pipeline.distributions.levels import gaussian
from hplug_core.protocols import Array, Indices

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
        size = pd.DataFrame(np.abs(errors))
        overall = size.mean().fillna(0)
        spread = size.groupby(past).mean().reindex(range(slots)).fillna(overall).to_numpy(copy=True)
        usual = _gaussian(ordered)
        multiples = np.tile(usual, (2, 1, errors.shape[1]))
        if len(errors) >= 200 and ordered:
            scores, tails = pd.DataFrame(errors / _positive(spread[past])), _tails(ordered)[:, 0]
            seen = np.stack([-scores.quantile(list(tails)), scores.quantile(list(1 - tails))])
            multiples = np.where(np.isnan(seen), multiples, seen.clip(usual / 2, usual * 2))
        own = np.arange(slots)[:, None]
        neighbours, per_day = (own + np.array([-1, 1])) % slots, slots
        if leads is not None:
            lead = pd.Series(leads).groupby(past).median().reindex(range(slots)).to_numpy()
            neighbours = np.where(np.abs(lead[neighbours] - lead[own]) <= 1, neighbours, own)
            per_day = int(np.count_nonzero(~np.isnan(lead))) or 1
        trend = np.tile(overall.to_numpy(), (2, 1))
        multiples, none = multiples * (1 + DOUBTED_START * doubt), np.empty(0)
        self = cls(ordered, spread, trend, multiples, none, neighbours, per_day, none, doubt)
        self.coming = np.stack([self._spread(s) for s in slot[len(errors) :]])
        self.queue = np.stack([self._margins(own) for own in self.coming])
        return self

    def advance(self, errors: Array, slot: Indices) -> tuple[Array, Array]:
        """Take each step's errors. Return its margins, (steps, 2, levels, nodes), and its spread.

        `slot` runs on for one delay past the errors: step t sets the margins of t + delay.
        """
        delay, slots = len(self.queue), self.per_day
        margins = np.concatenate([self.queue, np.empty((len(errors), *self.queue.shape[1:]))])
        spreads = np.concatenate([self.coming, np.empty(errors.shape)])
        tails, usual = _tails(self.levels), _gaussian(self.levels)
        rate = RATE * (1 + DOUBTED_RATE * self.doubt) / np.sqrt(tails * (1 - tails)) / slots
        up, down = np.exp(rate * (1 - tails)), np.exp(-rate * tails)
        least, most = LEEWAY[0] * usual, LEEWAY[1] * usual
        memory = slots * np.array([[FAST_DAYS], [SLOW_DAYS]])
        signed = errors[:, None, None] * np.array([-1.0, 1.0])[:, None, None]
        sizes, seen, at = np.abs(errors), ~np.isnan(errors), slot.tolist()
        for t, size in enumerate(sizes):
            moved = self.multiples * np.where(signed[t] > margins[t], up, down)
            moved = np.minimum(np.maximum(moved, least), most)
            np.copyto(self.multiples, moved, where=seen[t] & (self.trend[1] > 0))
            spread = self.spread[at[t]]
            np.copyto(spread, spread + (size - spread) / SLOW_DAYS, where=seen[t])
            np.copyto(self.trend, self.trend + (size - self.trend) / memory, where=seen[t])
            spreads[t + delay] = spread = self._spread(at[t + delay])
            margins[t + delay] = self._margins(spread)
        self.queue, self.coming = margins[len(errors) :].copy(), spreads[len(errors) :].copy()
        return margins[: len(errors)], spreads[: len(errors)]

    def _spread(self, slot: int) -> Array:
        """Neighbouring slots steady it."""
        before, after = self.neighbours[slot].tolist()
        fast, slow = self.trend[0], self.trend[1]
        roughness = np.sqrt(np.divide(fast, slow, out=np.ones(len(slow)), where=slow > 0))
        if self.doubt:
            roughness *= np.maximum(roughness, 1) ** self.doubt
        spread = self.spread[before] + self.spread[slot] + self.spread[after]
        return np.asarray(spread / 3 * roughness)

    def _margins(self, spread: Array) -> Array:
        """A higher level is never the narrower."""
        is_alone = len(self.levels) < 2
        multiples = self.multiples if is_alone else np.maximum.accumulate(self.multiples, axis=1)
        return np.asarray(multiples * spread)


def _tails(levels: Sequence[float]) -> Array:
    return np.array([0.5 - level / 200 for level in levels], dtype=np.float64)[:, None]


def _gaussian(levels: Sequence[float]) -> Array:
    return gaussian(1 - _tails(levels)[:, 0])[:, None]


def _positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)
