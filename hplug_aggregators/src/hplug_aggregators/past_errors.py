"""What a node's past errors say of its next one: the inputs of `PooledMix`'s correction."""

import numpy as np
from numpy.typing import NDArray

from hplug_core import Array, Fitted, RowBlock, Setting, Training

_SEASONS = 3
_DAY = 86_400
_LAST_DAY = "load(like=6h)"
"""With so short a half-life, this is nearly the last known day, whatever the lead."""


def steps_needed(training: Training) -> dict[str, int]:
    return {"errors": training.seasonal_lag + _SEASONS * training.season}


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


def variables_needed(setting: Setting) -> list[str]:
    """None if the training period is too short to supply one."""
    if setting.training_days * _DAY < setting.delay_seconds + 5 * max(setting.step_seconds, _DAY):
        return []
    return [_LAST_DAY if setting.step_seconds < _DAY else "load"]


def load_on_last_day(rows: RowBlock) -> Array:
    """(rows, nodes): at this time on the last known days, or else at the cutoff. NaN if unknown."""
    unknown = np.full(rows.forecast.shape, np.nan)
    return rows.variables.get(_LAST_DAY, rows.variables.get("load", unknown))


def past_errors(lengths: Fitted, rows: RowBlock) -> Array:
    """(rows, nodes, 10), in the load's units."""
    errors = rows.past["errors"]
    day, season = lengths["day"], lengths["season"]
    earlier = np.minimum(rows.targets - lengths["lag"], rows.cutoffs)
    alike = np.minimum(rows.targets - lengths["seasonal_lag"], rows.cutoffs)
    lagged, latest = errors[earlier], errors[rows.cutoffs]
    lead = rows.steps_ahead[:, None] / day
    return np.stack(
        [
            lagged,
            _mean(errors, earlier, season // day, day),
            _mean(errors, earlier, _SEASONS * (season // day), day),
            _mean(errors, alike, _SEASONS + 1, season),
            _mean_up_to(errors, rows.cutoffs, day),
            _mean_up_to(errors, rows.cutoffs, season),
            latest,
            latest * np.cos(2 * np.pi * lead).round(9),
            latest * np.sin(2 * np.pi * lead).round(9),
            _mean(errors, rows.cutoffs, max(day // 12, 1), 1) * np.exp(-4 * lead).round(9),
        ],
        axis=2,
    )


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
    sums = np.array([window.sum(axis=0) for window in windows])
    return np.asarray(sums[which] / count)
