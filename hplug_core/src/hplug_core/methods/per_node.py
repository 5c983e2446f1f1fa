"""A few features for each node, so that the cost grows only in proportion to the nodes.

These are fewer than `own-history`'s, and unclipped. They are the gaps between the models; the
node's error one lag ago, over the last day and over the last week; and its gap to the sum of its
leaves. For each of the node's parents, they add that gap and the last day's error.
"""

from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted, Indices
from hplug_core.rows import Features, RowBlock, Training
from hplug_core.time.windows import moving_mean


@attrs.frozen
class PerNode:
    """Each node's rule sees its models, its recent errors, and those of its relatives."""

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        return {"scale": scale, "yields_to_shifts": True}

    def look_back(self, training: Training) -> dict[str, int]:
        return {"errors": max(training.short_lag, training.window, training.season)}

    def prepare(self, state: Fitted, training: Training) -> None:
        state["lag"] = training.short_lag
        state["windows"] = [training.window, training.season]

    def features(self, state: Fitted, hierarchy: Hierarchy, rows: RowBlock) -> Features:
        errors, mean = rows.past["errors"], rows.filled.mean(axis=2)
        lagged = errors[np.minimum(rows.targets - state["lag"], rows.cutoffs)]
        recent = [means_ending_at(errors, rows.cutoffs, count) for count in state["windows"]]
        columns = [*model_gaps(rows.filled), lagged, *recent, hierarchy.bottom_up(mean) - mean]
        columns = over_scale(columns, state["scale"])
        parents = hierarchy.parents
        count = np.maximum(parents.sum(axis=1), 1)
        columns += [(parents @ values.T).T / count for values in (columns[-1], columns[-3])]
        columns = left_by_shift(state, columns, rows.forecast - mean, lagged)
        return tamed(columns, rows.forecast, state["scale"], damping=1)

    def names(self, hierarchy: Hierarchy, experts: Sequence[str]) -> list[str]:
        errors = ["lagged error", "recent error", "error over a season", "leaves - node"]
        return [*gap_names(experts), *errors, "leaves - parents", "parents' recent error"]


def model_gaps(base: Array) -> list[Array]:
    """Each model less the models' mean, if there are several."""
    if base.shape[2] == 1:
        return []
    mean = base.mean(axis=2)
    return [base[:, :, model] - mean for model in range(base.shape[2])]


def gap_names(experts: Sequence[str]) -> list[str]:
    return [f"{expert} - mean" for expert in experts] if len(experts) > 1 else []


def means_ending_at(errors: Array, last: Indices, count: int) -> Array:
    """The mean of the `count` rows of errors up to each of these, which count from the end."""
    return moving_mean(errors[last.min() + 1 - count :], count)[last]


def left_by_shift(state: Fitted, columns: list[Array], shift: Array, error: Array) -> list[Array]:
    """Shrink the features by the share of `error` that a followed shift has corrected already.

    They tell of the same errors as the shift does, so the rule would correct those again.
    """
    if not (state["yields_to_shifts"] and shift.any()):
        return columns
    whole = np.maximum(np.abs(error), np.abs(shift))
    left = 1 - np.divide(np.abs(shift), whole, out=np.zeros(shift.shape), where=whole > 0)
    return [column * left for column in columns]


def over_scale(columns: list[Array], scale: Array) -> list[Array]:
    inverse = np.divide(1, scale, out=np.zeros_like(scale), where=scale > 0)
    return [column * inverse for column in columns]


def tamed(columns: list[Array], offset: Array, scale: Array, damping: float) -> Features:
    """Dividing a row by its own size keeps one wild day from ruling the weights for months."""
    size = np.sqrt(1 + damping * sum(column * column for column in columns) / len(columns))
    x = np.stack(columns, axis=2)
    x /= size[:, :, None]
    return Features(x=x, offset=offset, scale=scale * size)
