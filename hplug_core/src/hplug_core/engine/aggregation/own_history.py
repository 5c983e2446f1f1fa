"""The default recipe's features: what each node's own past says of its next error."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from hplug_core.engine.aggregation.features import (
    FeatureStage,
    PerNode,
    means_ending_at,
    model_gaps,
)
from hplug_core.engine.stage import Features
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Indices
from hplug_core.time.lanes import Rows
from hplug_core.time.timeline import Timeline
from hplug_core.time.windows import sliding

LARGEST_TARGET = 1.5
"""In standardized errors. A wilder one is learned as if it were this large."""
SEASONS = 3
_NAMES = (
    "lagged error",
    "error at this time, over a season",
    "error at this time, over three seasons",
    "error at this time of the season",
    "lagged load - forecast",
    "recent error",
    "error over a season",
    "latest error",
    "latest error, by the cosine of the lead",
    "latest error, by the sine of the lead",
    "latest hours' error, fading",
    "leaves - node",
)


@attrs.define(eq=False)
class OwnHistory(FeatureStage):
    """Each node's models, and its errors at like times.

    Lengths are in steps. A season is a week, or a year if a step is longer than a day.
    """

    scale: Array  # (nodes,): the root mean squared training error
    errors: Array  # (steps, nodes): the latest errors of the base forecasts, over the scale
    means: Array  # (steps, nodes): the latest base forecasts, NaN where the lane had none
    lag: int
    seasonal_lag: int
    day: int
    season: int

    @classmethod
    def fit(cls, base: Array, observed: Array, timeline: Timeline, lead: int) -> Self:
        scale, season = PerNode.scale_of(base, observed), timeline.steps(timeline.season)
        lag, seasonal = timeline.steps(timeline.short_lag), timeline.steps(timeline.seasonal_lag)
        errors = np.zeros((max(seasonal, lead) + SEASONS * season, len(scale)))
        means = np.full((max(lag, lead), len(scale)), np.nan)
        return cls(scale, errors, means, lag, seasonal, timeline.calendar.slots, season)

    def compute(self, base: Array, errors: Array, rows: Rows, hierarchy: Hierarchy) -> Features:
        mean, day, known = base.mean(axis=2), self.day, len(self.errors)
        inverse = np.divide(1, self.scale, out=np.zeros_like(self.scale), where=self.scale > 0)
        past, self.errors = sliding(self.errors, errors * inverse)
        new = np.full(errors.shape, np.nan)
        new[rows.targets] = mean
        means, self.means = sliding(self.means, new)

        def mean_error(last: Indices, count: int, every: int = 1) -> Array:
            """The mean error, summed in an order that does not depend on the block."""
            distinct, which = np.unique(last + known, return_inverse=True)
            total = past[distinct]
            for back in range(every, count * every, every):
                total += past[distinct - back]
            return (total / count)[which]

        earlier = np.minimum(rows.targets - self.lag, rows.cutoffs)
        alike = np.minimum(rows.targets - self.seasonal_lag, rows.cutoffs)
        lagged, latest = past[earlier + known], past[rows.cutoffs + known]
        days, lead = self.season // day, (rows.targets - rows.cutoffs)[:, None] / day
        change = (means[earlier + len(self.means)] - mean) * inverse
        columns = [
            *model_gaps(base, inverse),
            lagged,
            mean_error(earlier, days, day),
            mean_error(earlier, SEASONS * days, day),
            mean_error(alike, SEASONS + 1, self.season),
            np.nan_to_num(change + lagged),
            means_ending_at(past, rows.cutoffs + known, day),
            means_ending_at(past, rows.cutoffs + known, self.season),
            latest,
            latest * np.cos(2 * np.pi * lead).round(9),
            latest * np.sin(2 * np.pi * lead).round(9),
            mean_error(rows.cutoffs, max(day // 12, 1)) * np.exp(-4 * lead).round(9),
            (hierarchy.bottom_up(mean) - mean) * inverse,
        ]
        # Dividing a row by its own size keeps one wild day from ruling the weights for months.
        size = np.sqrt(1 + 2 * sum(column * column for column in columns) / len(columns))
        x = np.stack(columns, axis=2)
        x /= size[:, :, None]
        return Features(x, self.scale * size, LARGEST_TARGET)

    def names(self, hierarchy: Hierarchy, models: Sequence[str]) -> list[str]:
        return [*(f"{model} - mean" for model in models if len(models) > 1), *_NAMES]
