"""A rule's default features: what each node's own past says of its next error.

Each node has:

- each model's forecast minus the mean of the models;
- the gap between the node's forecast and the sum of its leaves' forecasts;
- its error at this time of day: on the last known day, and averaged over one week and over three;
- its error at this time of the week, averaged over four weeks;
- its error at the cutoff, with a weight that depends on the lead;
- its mean error over the last hours, the last day and the last week;
- the gap between its forecast and its load on the last known day.

Features and target are divided by the node's root mean squared training error. Each row is then
divided by its own size, and the target is clipped at 1.5, so that one extreme day cannot dominate
the weights.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.hierarchy import Hierarchy
from hplug_core.methods.per_node import (
    gap_names,
    left_by_shift,
    means_ending_at,
    model_gaps,
    over_scale,
    tamed,
)
from hplug_core.protocols import Array, Fitted, Indices
from hplug_core.rows import Features, RowBlock, Training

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


@attrs.frozen
class OwnHistory:
    """Each node's rule sees its models, and its errors at like times of the day and the week."""

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        return {"scale": scale, "yields_to_shifts": True}

    def look_back(self, training: Training) -> dict[str, int]:
        errors = training.seasonal_lag + SEASONS * training.season
        return {"errors": errors, "means": training.short_lag}

    def prepare(self, state: Fitted, training: Training) -> None:
        state["lag"] = training.short_lag
        state["seasonal_lag"] = training.seasonal_lag
        state["day"] = training.day
        state["season"] = training.season

    def features(self, state: Fitted, hierarchy: Hierarchy, rows: RowBlock) -> Features:
        errors, mean = rows.past["errors"], rows.filled.mean(axis=2)
        day, season = state["day"], state["season"]
        earlier = np.minimum(rows.targets - state["lag"], rows.cutoffs)
        alike = np.minimum(rows.targets - state["seasonal_lag"], rows.cutoffs)
        lagged, latest = errors[earlier], errors[rows.cutoffs]
        lead = rows.steps_ahead[:, None] / day
        to_lagged_load = np.nan_to_num(rows.past["means"][earlier] - mean + lagged)
        columns = [
            *model_gaps(rows.filled),
            lagged,
            _mean_error(errors, earlier, season // day, day),
            _mean_error(errors, earlier, SEASONS * (season // day), day),
            _mean_error(errors, alike, SEASONS + 1, season),
            to_lagged_load,
            means_ending_at(errors, rows.cutoffs, day),
            means_ending_at(errors, rows.cutoffs, season),
            latest,
            latest * np.cos(2 * np.pi * lead).round(9),
            latest * np.sin(2 * np.pi * lead).round(9),
            _mean_error(errors, rows.cutoffs, max(day // 12, 1), 1) * np.exp(-4 * lead).round(9),
            hierarchy.bottom_up(mean) - mean,
        ]
        columns = over_scale(columns, state["scale"])
        columns = left_by_shift(state, columns, rows.forecast - mean, to_lagged_load)
        features = tamed(columns, rows.forecast, state["scale"], damping=2)
        return attrs.evolve(features, largest_target=LARGEST_TARGET)

    def names(self, hierarchy: Hierarchy, experts: Sequence[str]) -> list[str]:
        return [*gap_names(experts), *_NAMES]


def _mean_error(errors: Array, last: Indices, count: int, every: int) -> Array:
    """Of `count` steps, `every` apart, summed in an order that does not depend on the block."""
    distinct, which = np.unique(last, return_inverse=True)
    total = errors[distinct]
    for back in range(every, count * every, every):
        total += errors[distinct - back]
    return (total / count)[which]
