"""Each row's whole distribution, from the bounds and quantiles that a table has.

Between and beyond those, the log-odds are taken to be linear in the load. That gives the tails of a
logistic distribution, which are heavier than a Gaussian's, as those of load errors are.
"""

from typing import Self

import attrs
import numpy as np
import pandas as pd
from scipy.special import expit, logit

from hplug_core import Array, InputError
from hplug_operations.tables import shares_of


@attrs.frozen(eq=False)
class Uncertainty:
    """Known quantiles of each row's load."""

    log_odds: Array  # (quantiles,), ascending
    values: Array  # (rows, quantiles)

    @classmethod
    def of(cls, table: pd.DataFrame) -> Self:
        """With no quantile near the middle, the forecast is the median."""
        columns = {round(share, 9): column for column, share in shares_of(table).items()}
        if not any(0.3 < share < 0.7 for share in columns):
            columns[0.5] = "forecast"
        if len(columns) < 2:
            raise InputError(
                "Limits and bids need intervals or quantiles, and this study asks for none. "
                "Set [intervals] levels = [90]."
            )
        shares = sorted(columns)
        values = table[[columns[share] for share in shares]].to_numpy(np.float64)
        return cls(logit(np.array(shares)), np.sort(values, axis=1))

    def chance_below(self, limits: Array) -> Array:
        """NaN where the limit is."""
        segments = ((self.values < limits[:, None]).sum(axis=1) - 1).clip(0, self._last_segment)
        low, high = self._ends(segments)
        is_certain = np.where(limits > high, np.inf, -np.inf)
        along = np.divide(limits - low, high - low, out=is_certain, where=high > low)
        chances = expit(self.log_odds[segments] + along * np.diff(self.log_odds)[segments])
        # A lowest quantile of exactly zero is a floor: the node has never been negative.
        chances[(self.values[:, 0] == 0) & (limits <= 0)] = 0
        return np.where(np.isnan(limits), np.nan, chances)

    def chance_above(self, limits: Array) -> Array:
        return type(self)(-self.log_odds[::-1], -self.values[:, ::-1]).chance_below(-limits)

    def quantile(self, shares: Array) -> Array:
        """Of each row, at its own share. It is not negative unless a known quantile is."""
        log_odds = logit(shares)
        segments = (self.log_odds.searchsorted(log_odds) - 1).clip(0, self._last_segment)
        low, high = self._ends(segments)
        along = (log_odds - self.log_odds[segments]) / np.diff(self.log_odds)[segments]
        floor = np.where(self.values[:, 0] < 0, -np.inf, 0)
        return np.asarray(np.maximum(low + along * (high - low), floor))

    @property
    def _last_segment(self) -> int:
        return len(self.log_odds) - 2

    def _ends(self, segments: np.ndarray) -> tuple[Array, Array]:
        rows = np.arange(len(segments))
        return self.values[rows, segments], self.values[rows, segments + 1]
