"""Each node's errors by day and in the backtest, and the latest curves of the coarsest nodes."""

from typing import Self

import attrs
import numpy as np

from hplug_core.forecasts.outputs import Issued, Outputs
from hplug_core.protocols import Array, Indices
from hplug_core.scores.error_sums import BLOCK_VALUES, TERMS, terms
from hplug_core.time.duration import DAY
from hplug_core.time.grid import Grid
from hplug_core.time.windows import sliding

KEPT_DAYS = 28
CURVES = ("y", "forecast", "lower", "upper", "naive")
MOST_CURVE_VALUES = 135_000
"""Of each kind: two weeks of half hours for 200 nodes."""


@attrs.define(eq=False)
class NodeRecord:
    """The sums are `TERMS` of the forecast, then of the naive forecast, then each interval's hits.

    Where steps are longer than a day, each step stands for a day.
    """

    today: int
    daily: Array  # (days, sums, nodes): up to `today`
    backtest: Array  # (sums, nodes)
    backtest_steps: tuple[int, int]
    curves: Array  # (steps, curves, the first nodes), with the bounds of the first interval

    @classmethod
    def start(cls, steps: int, nodes: int, levels: int) -> Self:
        sums = np.zeros((KEPT_DAYS, count_sums(levels), nodes))
        curves = np.full((steps, len(CURVES), count_curves(steps, nodes)), np.nan)
        return cls(0, sums, sums[0].copy(), (0, 0), curves)

    def add(self, grid: Grid, steps: range, issued: Issued, shown: Indices) -> None:
        """`shown` has the rows that count: at most one for each of `steps`, in their order."""
        today = int(days_of(grid, np.array([steps.stop - 1]))[0])
        passed = min(max(today - self.today, 0), KEPT_DAYS)
        self.today = today
        self.daily = sliding(self.daily, np.zeros_like(self.daily[:passed]))[1].copy()

        targets = issued.rows.targets[shown]
        ages = today - days_of(grid, targets)
        tested = (self.backtest_steps[0] <= targets) & (targets < self.backtest_steps[1])
        wanted = np.flatnonzero(tested | (ages < KEPT_DAYS))
        for block in np.array_split(wanted, len(wanted) * self.daily.shape[2] // BLOCK_VALUES + 1):
            # A step at a time, so that the rounding does not depend on how the feed was cut.
            for row, sums in zip(block, _sums(issued.outputs[shown[block]]), strict=True):
                if ages[row] < KEPT_DAYS:
                    self.daily[-1 - ages[row]] += sums
                if tested[row]:
                    self.backtest += sums

        steps = steps[-len(self.curves) :]
        late = targets >= steps.start
        new = np.full_like(self.curves[: len(steps)], np.nan)
        new[targets[late] - steps.start] = curves_of(
            issued.outputs, shown[late], slice(new.shape[2])
        )
        self.curves = sliding(self.curves, new)[1]

    def naive_ratio(self) -> Array:
        """(nodes,): the naive forecast's absolute error of late, over the forecast's; or NaN."""
        sums, place = self.daily.sum(axis=0), TERMS.index("absolute")
        return np.asarray(sums[len(TERMS) + place] / np.where(sums[place] > 0, sums[place], np.nan))


def count_sums(levels: int) -> int:
    return 2 * len(TERMS) + levels


def count_curves(steps: int, nodes: int) -> int:
    return min(nodes, max(MOST_CURVE_VALUES // steps, 1))


def days_of(grid: Grid, steps: Indices) -> Indices:
    return grid.days_of(grid.seconds_at(steps)) if grid.step.mean_seconds <= DAY else steps


def _sums(outputs: Outputs) -> Array:
    both = terms(outputs.y, outputs.forecast) + terms(outputs.y, outputs.naive)
    return np.concatenate([np.stack(both, axis=1), outputs.covered], axis=1)


def curves_of(outputs: Outputs, rows: Indices | slice, nodes: slice | int) -> Array:
    """(rows, `CURVES`, nodes), with no last axis for a single node."""
    y, forecast, naive = (a[rows, nodes] for a in (outputs.y, outputs.forecast, outputs.naive))
    down = up = np.full(y.shape, np.nan)
    if outputs.margins.shape[2]:
        down, up = outputs.margins[rows, 0, 0, nodes], outputs.margins[rows, 1, 0, nodes]
    return np.stack([y, forecast, forecast - down, forecast + up, naive], axis=1)
