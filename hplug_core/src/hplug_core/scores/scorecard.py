"""A backtest's scores of its strategies and its intervals."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
import pandas as pd

from hplug_core.forecasts.outputs import STRATEGIES, Issued
from hplug_core.protocols import Array, Indices
from hplug_core.scores.accuracy import Errors, mean_by_level, pooled
from hplug_core.scores.error_sums import error_sums, figures, gain, row_blocks
from hplug_core.time.grid import Grid


@attrs.frozen(eq=False)
class Scorecard:
    """The scores of the forecasts made so many days ahead. It keeps the sums that tables share."""

    issued: Issued
    rows: Indices | slice
    """The rows of `issued` that are scored."""
    sets: dict[str, Indices]
    """The nodes of each level."""
    grid: Grid

    @property
    def scored(self) -> Issued:
        """It is not kept, since it may be a large copy."""
        return self.issued[self.rows]

    @cached_property
    def errors(self) -> Errors:
        return Errors.of(self.scored, self.grid)

    @cached_property
    def sums(self) -> dict[str, Array]:
        """Each strategy's `error_sums`."""
        outputs = self.scored.outputs
        return {name: error_sums(outputs.y, getattr(outputs, name)) for name in STRATEGIES}

    @cached_property
    def losses(self) -> pd.DataFrame:
        """Each row's squared error, summed over nodes: a column for each strategy and level.

        A missing observation counts at its node's mean, so that gaps do not flatter the sum. A row
        in which a whole level is unobserved is NaN.
        """
        outputs = self.scored.outputs
        node_means = self.by_node().fillna(0).to_numpy()
        losses = np.empty((len(outputs.y), len(STRATEGIES), len(self.sets)))
        for rows in row_blocks(outputs.y):
            seen = ~np.isnan(outputs.y[rows])
            observed = pooled(seen, self.sets) > 0
            for position, strategy in enumerate(STRATEGIES):
                error = outputs.y[rows] - getattr(outputs, strategy)[rows]
                squared = np.where(seen, error**2, node_means[:, position])
                losses[rows, position] = np.where(observed, pooled(squared, self.sets), np.nan)
        columns = pd.MultiIndex.from_product(
            [STRATEGIES, [*self.sets]], names=["strategy", "level"]
        )
        return pd.DataFrame(losses.reshape(len(losses), -1), columns=columns)

    def losses_by_step(self) -> pd.DataFrame:
        """A step that was forecast more than once that day has the mean of its losses."""
        losses = self.losses.groupby(self.issued.rows.targets[self.rows]).mean()
        return losses.set_axis(self.grid.times_at(losses.index.to_numpy()).rename("ds"))

    def by_node(self) -> pd.DataFrame:
        """Each node's mean squared error under each strategy, and the final forecast's gain."""
        errors = {strategy: figures(sums)["mse"] for strategy, sums in self.sums.items()}
        return pd.DataFrame(errors | {"gain": gain(errors["forecast"], errors["benchmark"])})

    def strategies(self) -> pd.DataFrame:
        naive = figures(pooled(self.errors.naive, self.sets))
        benchmark = np.asarray(self.losses["benchmark"].mean())
        tables = []
        for strategy, sums in self.sums.items():
            scores = figures(pooled(sums, self.sets))
            error = np.asarray(self.losses[strategy].mean())
            columns = {
                "strategy": strategy,
                "level": list(self.sets),
                "nodes": [len(nodes) for nodes in self.sets.values()],
                "error": error,
                "standard_error": np.asarray(self.losses[strategy].sem()),
                "rmse": np.sqrt(scores["mse"]),
                "mae": scores["mae"],
                "gain": gain(error, benchmark),
                "mape": scores["mape"],
                "skill": gain(scores["mse"], naive["mse"]),
                "wape": scores["wape"],
                "bias": scores["bias"],
            }
            tables.append(pd.DataFrame(columns))
        return pd.concat(tables, ignore_index=True)

    def intervals(self, levels: Sequence[float]) -> pd.DataFrame:
        """Coverage, mean width, and the interval score of Gneiting and Raftery (2007)."""
        outputs = self.scored.outputs
        seen = ~np.isnan(outputs.y)
        rows = []
        for position, percent in enumerate(levels):
            lower, upper = outputs.bounds(position)
            outside = np.maximum(lower - outputs.y, outputs.y - upper).clip(0)
            width = mean_by_level(upper - lower, seen, self.sets)
            score = width + 2 / (1 - percent / 100) * mean_by_level(outside, seen, self.sets)
            coverage = self.errors.by_level(self.sets, levels)[f"coverage-{percent:g}"]
            rows += [(percent, *row) for row in zip(self.sets, coverage, width, score, strict=True)]
        columns = ["interval", "level", "coverage", "width", "interval_score"]
        return pd.DataFrame(rows, columns=columns)
