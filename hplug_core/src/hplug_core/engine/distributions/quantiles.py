"""Online quantiles of any level, for one lane.

A quantile lies ``multiple * spread`` from the forecast, as an interval's bound does, but its
multiple moves by addition, so that it can take either sign: the median of a home's load lies under
its mean. A multiple has a part that all leads share, which learns fast, and one for each lead.
"""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.forecasts.levels import gaussian, strides
from hplug_core.protocols import Array, Indices

RATE, LEAD_RATE = 0.16, 0.04
"""A day's step in the shared part and in a lead's own, per standard deviation of the hits."""
LEAST_ROWS = 200
"""With fewer training errors, a node starts from the Gaussian quantiles."""


@attrs.define(eq=False)
class Quantiles:
    """One lane's quantiles of the errors, as multiples of the intervals' spread."""

    shares: tuple[float, ...]  # ascending
    shared: Array  # (shares, nodes)
    by_slot: Array  # (slots, shares, nodes): within a lane, the slot fixes the lead
    queue: Array  # (delay, shares, nodes): the multiples already set for the next rows

    @classmethod
    def fit(cls, shares: Sequence[float], errors: Array, spread: Array, slot: Indices) -> Self:
        """Start from training errors and each slot's spread. `slot` runs one delay further."""
        shared = np.tile(gaussian(np.array(shares))[:, None], errors.shape[1])
        if shares:
            frame = pd.DataFrame(errors / np.where(spread > 0, spread, np.nan)[slot[: len(errors)]])
            enough = frame.count().to_numpy() >= LEAST_ROWS
            shared = np.where(enough, frame.quantile(list(shares)).to_numpy(), shared)
        queue = np.tile(shared, (len(slot) - len(errors), 1, 1))
        return cls(tuple(shares), shared, np.zeros((len(spread), *shared.shape)), queue)

    def track(self, errors: Array, spread: Array, slot: Indices, per_day: int) -> Array:
        """Take each row's errors and return its quantiles of them: (rows, shares, nodes).

        They may cross. `slot` is as for `Intervals.track`.
        """
        delay = len(self.queue)
        shares = np.array(self.shares)[:, None]
        multiples = np.concatenate([self.queue, np.empty((len(errors), *self.shared.shape))])
        stride = strides(shares[:, 0])[:, None]
        seen = ~np.isnan(errors) & (spread > 0)
        for row, error in enumerate(errors):
            surprise = np.where(error <= multiples[row] * spread[row], shares - 1, shares)
            step = np.where(seen[row], surprise * stride, 0)
            self.shared += RATE / per_day * step
            self.by_slot[slot[row]] += LEAD_RATE * step
            multiples[row + delay] = self.shared + self.by_slot[slot[row + delay]]
        self.queue = multiples[len(errors) :].copy()
        return multiples[: len(errors)] * spread[:, None]
