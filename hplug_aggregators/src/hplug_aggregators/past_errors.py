"""What a node's past errors say of its next one: the inputs of `PooledMix`'s correction."""

import numpy as np
from numpy.typing import NDArray

from hplug_core import Array, Fitted, RowBlock, Training

COLUMNS = 11
_SEASONS = 3


def steps_needed(training: Training) -> dict[str, int]:
    return {
        "errors": training.seasonal_lag + _SEASONS * training.season,
        "means": training.short_lag,
    }


def lengths_of(training: Training) -> dict[str, int]:
    return {
        "day": int(training.day),
        "season": int(training.season),
        "lag": int(training.short_lag),
        "seasonal_lag": int(training.seasonal_lag),
    }


def mean_of_experts(rows: RowBlock) -> Array:
    """(rows, nodes): of those that are awake. If none is, the forecast so far."""
    if not rows.asleep.any():
        return np.asarray(rows.filled.mean(axis=2))
    count, total = (~rows.asleep).sum(axis=2), np.where(rows.asleep, 0, rows.filled).sum(axis=2)
    return np.where(count, total / np.maximum(count, 1), rows.forecast)


def past_errors(lengths: Fitted, rows: RowBlock) -> Array:
    """(rows, nodes, `COLUMNS`), in the load's units."""
    errors, mean = rows.past["errors"], mean_of_experts(rows)
    day, season = lengths["day"], lengths["season"]
    earlier = np.minimum(rows.targets - lengths["lag"], rows.cutoffs)
    alike = np.minimum(rows.targets - lengths["seasonal_lag"], rows.cutoffs)
    lagged, latest = errors[earlier], errors[rows.cutoffs]
    lead = rows.steps_ahead[:, None] / day
    to_lagged_load = np.nan_to_num(rows.past["means"][earlier] - mean + lagged)
    columns = np.stack(
        [
            lagged,
            _mean(errors, earlier, season // day, day),
            _mean(errors, earlier, _SEASONS * (season // day), day),
            _mean(errors, alike, _SEASONS + 1, season),
            0.3 * to_lagged_load,  # It is about three times as large as an error.
            _mean_up_to(errors, rows.cutoffs, day),
            _mean_up_to(errors, rows.cutoffs, season),
            latest,
            latest * np.cos(2 * np.pi * lead).round(9),
            latest * np.sin(2 * np.pi * lead).round(9),
            _mean(errors, rows.cutoffs, max(day // 12, 1), 1) * np.exp(-4 * lead).round(9),
        ],
        axis=2,
    )
    # A shift that is followed tells of the same errors, which must not be corrected twice.
    shift = np.abs(rows.forecast - mean)
    whole = np.maximum(np.abs(to_lagged_load), shift)
    left = 1 - np.divide(shift, whole, out=np.zeros(shift.shape), where=whole > 0)
    return np.asarray(columns * left[:, :, None])


def _mean(errors: Array, last: NDArray[np.intp], count: int, every: int) -> Array:
    """Of `count` steps, `every` apart, summed in an order that does not depend on the block."""
    distinct, which = np.unique(last, return_inverse=True)
    total = errors[distinct]
    for back in range(every, count * every, every):
        total += errors[distinct - back]
    return (total / count)[which]


def _mean_up_to(errors: Array, last: NDArray[np.intp], count: int) -> Array:
    """Of the `count` steps up to each of these, which are negative and count from the end."""
    distinct, which = np.unique(last, return_inverse=True)
    windows = (errors[step + 1 - count : step + 1 or None] for step in distinct.tolist())
    return np.array([window.mean(axis=0) for window in windows])[which]
