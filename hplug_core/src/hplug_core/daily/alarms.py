"""When a running forecaster needs a person: its feed is stale, or its errors have jumped."""

import datetime as dt
from collections.abc import Mapping

import numpy as np
import pandas as pd

from hplug_core.engine.engine import Engine
from hplug_core.errors import InputError, listing
from hplug_core.meters.habits import HABIT_DAYS
from hplug_core.protocols import Array
from hplug_core.scores.accuracy import pooled
from hplug_core.scores.error_sums import TERMS, figures
from hplug_core.scores.node_record import days_of
from hplug_core.scores.strategies import distinct_sets
from hplug_core.time.duration import DAY, HOUR, Duration
from hplug_core.time.schedule import Schedule

JUMP = 2.5
JUMP_DAYS = 2
LEAST_DAYS = 5
"""How many earlier days must have errors before their median counts as usual."""
PATIENCE = 1.5
"""How old the last reading may be, in gaps between issues. One missed issue exceeds it."""
MOST_UNSCORED = 0.5


def stale_feed(engine: Engine, now: dt.datetime | str | None, max_age: str | None) -> list[str]:
    """An alarm if the last reading is too old, and one if most nodes lack usable readings."""
    grid = engine.timeline.grid
    limit = _oldest_allowed(engine, max_age)
    end = grid.time(engine.received)
    age = (_instant(now, grid.timezone) - end).total_seconds()
    alarms = []
    if age > limit:
        alarms.append(
            f"The feed is stale: the last reading ended at {end}, {_length(age)} ago, and the "
            f"limit is {_length(limit)}."
        )
    too_long = min(limit, max(DAY, grid.step.mean_seconds))
    unscored = engine.scores.unobserved * grid.step.mean_seconds >= too_long
    if unscored.mean() > MOST_UNSCORED:
        alarms.append(
            f"The feed is stale: {unscored.sum():,} of {len(unscored):,} nodes have had too few "
            f"usable readings to be scored for {_length(too_long)} or more."
        )
    return alarms


def jumped_errors(
    engine: Engine, days: Array, earlier_errors: Mapping[str, float], factor: float = JUMP
) -> list[str]:
    """Each level whose latest WAPE is `factor` times the usual one. `days` has each day's sums.

    The usual one is the median of the earlier days that are kept. Once the backtest is over, its
    WAPE counts instead if it is lower, since errors that stay high would otherwise become usual.
    So do the `earlier_errors` that extensions remember.
    """
    if not factor > 1:
        raise InputError(f"jump must be more than 1, not {factor:g}.")
    record, grid = engine.scores.nodes, engine.timeline.grid
    sets = distinct_sets(engine.hierarchy)
    daily = [pooled(day[: len(TERMS)], sets) for day in days]
    backtest_is_over = (
        days_of(grid, np.array([record.backtest_steps[1]]))[0] <= record.today - JUMP_DAYS + 1
    )
    backtest = figures(pooled(record.backtest[: len(TERMS)], sets))["wape"]
    earlier = np.array([figures(day)["wape"] for day in daily[:-JUMP_DAYS]])
    latest = figures(np.sum(daily[-JUMP_DAYS:], axis=0))["wape"]
    alarms = []
    unit = "days" if grid.step.mean_seconds <= DAY else "steps"
    for position, level in enumerate(sets):
        known = earlier[~np.isnan(earlier[:, position]), position]
        usual = np.median(known) if len(known) >= LEAST_DAYS else np.nan
        usual = np.fmin(usual, backtest[position] if backtest_is_over else np.nan)
        usual = np.fmin(usual, earlier_errors.get(level, np.nan))
        if latest[position] > factor * usual + 1e-9:
            alarms.append(
                f'Errors have jumped at the level "{level}": {latest[position]:.1%} of the load in '
                f"the last {JUMP_DAYS} {unit}, where {usual:.1%} is usual."
            )
    return alarms


def doubted_meters(engine: Engine) -> list[str]:
    """An alarm if meters have been at an implausible scale for longer than a change is doubted."""
    meters = engine.meters
    if meters.screen is None:
        return []
    is_doubted = (meters.screen.meters.doubted >= HABIT_DAYS) & (meters.silence < meters.season)
    if not (names := [meters.ids[row] for row in np.flatnonzero(is_doubted)]):
        return []
    return [
        f"Readings of {listing(names)} have been at an implausible scale for {HABIT_DAYS} days or "
        "more, and are set aside. Correct them, or run `hplug update --trust METER`."
    ]


def _oldest_allowed(engine: Engine, max_age: str | None) -> float:
    """The most seconds since the last reading at which the feed is not yet stale."""
    timeline = engine.freshest
    if max_age is not None:
        try:
            return Duration.parse(max_age).mean_seconds
        except ValueError as error:
            raise InputError(f"max-age: {error}") from None
    schedule = timeline.schedule
    if not isinstance(schedule, Schedule):
        return PATIENCE * max(timeline.delay * timeline.grid.step.mean_seconds, DAY)
    gap = np.diff([*schedule.times, schedule.times[0] + schedule.period]).max()
    return float(schedule.latency + PATIENCE * max(gap, timeline.grid.step.mean_seconds))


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
