"""Errors that keep their sign, and what error was usual before anything went wrong."""

from collections.abc import Sequence
from statistics import fmean, median
from typing import Any

from hplug_core import Forecaster, Status

USUAL = "usual_errors"
"""The key of an event's details under which a model's first errors are kept."""
LEAST_DAYS = 5
SPELLS = ((5, 1.5), (14, 1.0))
"""A bias is steady if it keeps its sign for so many days, at so many times the usual error."""
ONE_SIDED = 0.9
"""So is one that makes up this share of the error, which needs no usual error to tell."""
LEAST_BIAS = 0.01


def usual_errors_now(forecaster: Forecaster) -> dict[str, float]:
    """Each level's median daily WAPE. It is empty until enough days are scored."""
    errors = {
        level: [day["wape"] for day in days if day["wape"] is not None]
        for level, days in forecaster.status().days.items()
    }
    return {level: median(days) for level, days in errors.items() if len(days) >= LEAST_DAYS}


def steady_biases(status: Status, first_errors: dict[str, float]) -> list[str]:
    """No recent day counts towards the usual error, so the alarm lasts as long as the bias."""
    alarms = []
    for level, days in status.days.items():
        known = (status.levels[level]["backtest"]["wape"], first_errors.get(level))
        usual = min((error for error in known if error is not None), default=float("inf"))
        scored = [day for day in days if day["wape"] is not None]
        for length, factor in SPELLS:
            if len(scored) >= length and (bias := _steady_bias(scored[-length:], factor * usual)):
                alarms.append(
                    f'The forecast has a steady bias at the level "{level}": too '
                    f"{'high' if bias > 0 else 'low'} on each of the last {length} days, by "
                    f"{abs(bias):.1%} of the load on average. Check the weather and the readings."
                )
                break
    return alarms


def _steady_bias(days: Sequence[dict[str, Any]], limit: float) -> float | None:
    biases = [day["relative_bias"] for day in days]
    bias, error = fmean(biases), fmean(day["wape"] for day in days)
    is_large = abs(bias) > max(min(limit, ONE_SIDED * error), LEAST_BIAS)
    return bias if is_large and min(biases) * max(biases) > 0 else None
