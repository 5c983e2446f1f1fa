"""When a running forecaster needs a person: its feed is stale, or its errors have jumped."""

import datetime as dt

import numpy as np
import pandas as pd

from hplug_core.engine.engine import Engine
from hplug_core.errors import InputError
from hplug_core.scores.accuracy import pooled
from hplug_core.scores.error_sums import TERMS, figures
from hplug_core.scores.node_record import days_of
from hplug_core.scores.strategies import distinct_sets
from hplug_core.time.duration import DAY, HOUR, Duration
from hplug_core.time.schedule import Schedule

JUMP = 2.5
JUMP_DAYS = 2
LEAST_DAYS = 5
"""Of earlier errors, for them to count as usual."""
PATIENCE = 1.5
"""In gaps between issues: one that is missed makes the feed stale."""
MOST_UNSCORED = 0.5


def stale_feed(engine: Engine, now: dt.datetime | str | None, max_age: str | None) -> list[str]:
    """Readings are too old, or most nodes have had none that could be used for as long."""
    grid, limit = engine.timeline.grid, _limit(engine, max_age)
    end, found = grid.time(engine.position), []
    age = (_instant(now, grid.timezone) - end).total_seconds()
    if age > limit:
        found.append(
            f"The feed is stale: the last reading ended at {end}, {_length(age)} ago, and the "
            f"limit is {_length(limit)}."
        )
    day = max(DAY, grid.step.mean_seconds)
    unscored = engine.scores.unobserved * grid.step.mean_seconds >= min(limit, day)
    if unscored.mean() > MOST_UNSCORED:
        found.append(
            f"The feed is stale: {unscored.sum():,} of {len(unscored):,} nodes have had too few "
            f"usable readings to be scored for {_length(min(limit, day))} or more."
        )
    return found


def jumped_errors(engine: Engine, factor: float = JUMP) -> list[str]:
    """Each level whose latest WAPE is `factor` times the usual one.

    That is the median of the earlier days that are kept, or the backtest's if it is over and lower:
    errors that stay high would otherwise become usual.
    """
    if not factor > 1:
        raise InputError(f"jump must be more than 1, not {factor:g}.")
    record, sets = engine.scores.nodes, distinct_sets(engine.hierarchy)
    grid, daily = engine.timeline.grid, [pooled(day[: len(TERMS)], sets) for day in record.daily]
    over = days_of(grid, np.array([record.backtest_steps[1]]))[0] <= record.today - JUMP_DAYS + 1
    backtest = figures(pooled(record.backtest[: len(TERMS)], sets))["wape"]
    earlier = np.array([figures(day)["wape"] for day in daily[:-JUMP_DAYS]])
    latest, found = figures(np.sum(daily[-JUMP_DAYS:], axis=0))["wape"], []
    unit = "days" if grid.step.mean_seconds <= DAY else "steps"
    for position, level in enumerate(sets):
        days = earlier[~np.isnan(earlier[:, position]), position]
        usual = np.median(days) if len(days) >= LEAST_DAYS else np.nan
        usual = np.fmin(usual, backtest[position] if over else np.nan)
        if latest[position] > factor * usual + 1e-9:
            found.append(
                f'Errors have jumped at the level "{level}": {latest[position]:.1%} of the load in '
                f"the last {JUMP_DAYS} {unit}, where {usual:.1%} is usual."
            )
    return found


def _limit(engine: Engine, max_age: str | None) -> float:
    timeline = engine.timeline
    if max_age is not None:
        try:
            return Duration.parse(max_age).mean_seconds
        except ValueError as error:
            raise InputError(f"max-age: {error}") from None
    plan = timeline.schedule
    if not isinstance(plan, Schedule):
        return PATIENCE * max(timeline.delay * timeline.grid.step.mean_seconds, DAY)
    gap = np.diff([*plan.times, plan.times[0] + plan.period]).max()
    return float(plan.latency + PATIENCE * max(gap, timeline.grid.step.mean_seconds))


def _instant(now: dt.datetime | str | None, zone: str | None) -> pd.Timestamp:
    """Readings with no zone are taken to be on this machine's clock."""
    if now is None:
        return pd.Timestamp.now(zone)
    try:
        time = pd.Timestamp(dt.datetime.fromisoformat(str(now)))
        if not 1700 < time.year < 2200:
            raise ValueError
    except ValueError:
        raise InputError(f'now = "{now}" is not a time such as "2024-01-31 09:00".') from None
    if time.tz and zone:
        return time
    return time.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")


def _length(seconds: float) -> str:
    return f"{seconds / HOUR:.3g} hours" if seconds < 3 * DAY else f"{seconds / DAY:,.0f} days"
