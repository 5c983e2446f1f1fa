"""Widening the distribution where the weather's members disagree, whatever learns its quantiles.

An error has a part from the weather, whose variance the members show, and a rest. With V the usual
squared error, S the members' usual variance and s their variance at one row, that row's errors are
expected to be sqrt((V - S + s) / V) times the usual size. The quantile learner is shown errors over
that factor, and its quantiles are stretched by it.
"""

from typing import Self

import attrs
import numpy as np

from hplug_core.protocols import Array
from hplug_core.time.lanes import Lane

MEMORY_DAYS = 28
LEAST_REST = 0.1
"""The share of V that is never put down to the weather, however far the members differ."""


@attrs.define(eq=False)
class Disagreement:
    """A lane's usual squared error and its members' usual variance."""

    usual: Array
    """(rows, 2, nodes): both, as each of the last `delay` rows left them. One row stands for all
    until a member has been seen."""
    counts: Array  # (nodes,): the rows that have been learned

    @classmethod
    def start(cls, scale: Array) -> Self:
        return cls(np.array([[scale**2, np.zeros(len(scale))]]), np.zeros(len(scale)))

    def factors(self, lane: Lane, variance: Array | None, errors: Array) -> Array | None:
        """Learn from these rows, and give their factors: (rows, nodes), or None if all are 1.

        `variance` is NaN at a row with no members, and `errors` where the load is unobserved.
        """
        if variance is None:
            if len(self.usual) == 1 and not self.counts.any():
                return None
            variance = np.full(errors.shape, np.nan)
        usual = [*np.broadcast_to(self.usual, (lane.delay, *self.usual.shape[1:]))]
        day = max(lane.per_day, 1)
        for new in np.stack([errors**2, variance], axis=1):
            seen = ~np.isnan(new).any(axis=0)
            self.counts = self.counts + seen
            rate = 1 / np.minimum(day + self.counts, day * MEMORY_DAYS)
            usual.append(np.where(seen, usual[-1] + rate * (new - usual[-1]), usual[-1]))
        known = np.array(usual)
        self.usual = known[len(errors) :].copy()
        squared, of_members = known[: len(errors)].swapaxes(0, 1)
        rest = np.maximum(squared - of_members, LEAST_REST * squared)
        ratio = np.ones(errors.shape)
        np.divide(
            rest + variance, rest + of_members, out=ratio, where=(rest > 0) & ~np.isnan(variance)
        )
        return np.sqrt(ratio)
