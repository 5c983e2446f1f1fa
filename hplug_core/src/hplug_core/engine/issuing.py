"""One issue's forecasts from a running engine, which is left as it was."""

import datetime as dt
from collections.abc import Iterator
from contextlib import contextmanager

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import Batch, Intake, Tables
from hplug_core.engine.context import Context
from hplug_core.engine.engine import Engine
from hplug_core.engine.journal import Journal
from hplug_core.errors import InputError, counted
from hplug_core.forecasts.outputs import Issued
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.notices import muted, notify
from hplug_core.time.grid import seconds_of
from hplug_core.time.lanes import Rows
from hplug_core.time.schedule import Issues
from hplug_core.time.timeline import Timeline

MOST_SKIPPED_SEASONS = 3
"""Three weeks, for daily steps and shorter. A longer jump is more likely a wrong month."""
GRACE = 0.25
"""How far, as a share of the way to the next cutoff, readings may run past an issue's cutoff
before the next issue is meant."""


def rows_of_issue(engine: Engine, issued: dt.datetime | str | None) -> Rows:
    """The rows of the issue at this time.

    With no time, it is worked out from the last reading: if the readings end at 09:00 on Monday,
    it is Monday's 09:00 issue.
    """
    timeline, position = engine.timeline, engine.position
    if not timeline.schedule:
        if issued is not None:
            raise InputError("This state was fitted with no [schedule], so it has no issue times.")
        steps = range(position, position + timeline.delay)
        return engine.lanes[0].lane.rows(timeline.issues(steps.start, steps.stop), steps)
    if issued is None:
        issues = timeline.whole_issues(position, position + 1)
        which = int(np.searchsorted(issues.cutoffs, position - 1))
        before, after = issues.cutoffs[which - 1 : which + 1]
        if position - 1 - before <= GRACE * (after - before) and before >= timeline.training - 1:
            which -= 1
    else:
        issues, which = _find_issue(timeline, issued)
    targets = np.arange(issues.cutoffs[which] + 1, issues.stops[which])
    return _of_one_issue(targets, issues.cutoffs[which], issues.issued[which])


@contextmanager
def naming_the_issue(engine: Engine, rows: Rows) -> Iterator[None]:
    """Readings that run past a cutoff move on to the next issue, which the user may not expect."""
    try:
        yield
    except InputError as error:
        if not engine.timeline.schedule or rows.targets[0] <= engine.position:
            raise
        grid = engine.timeline.grid
        raise InputError(
            f"{error} This is for the issue of {grid.clock(rows.issued[-1:])[0]}, since the "
            f"readings run to {grid.time(engine.position - 1)}. --issued names another."
        ) from None


def forecast_issue(
    engine: Engine, journal: Journal, context: Context, tables: Tables, rows: Rows
) -> Issued:
    """Forecast from the issue's cutoff, which may lie before or after the last reading.

    `context` has an intake of its own, which is changed.
    """
    timeline, grid, position = engine.timeline, engine.timeline.grid, engine.position
    first, stop = rows.targets[0], rows.targets[-1] + 1
    _check_reach(engine, journal, rows)
    context.intake.take_runs(tables, engine.hierarchy, grid, int(rows.issued[0]))
    batch = _expected_batch(engine, journal, context.intake, tables, rows)
    context.intake.report_extremes(batch.part(first, stop), grid)

    at_cutoff = engine
    if first < position:
        at_cutoff = journal.engine_at(engine, context, first)
    elif first > position:
        notify(
            f"The feed is late for the issue of {grid.clock(rows.issued[-1:])[0]}, which counts on "
            f"{counted(first - position, 'more step')} after {grid.time(position - 1)}. Forecasts "
            "stand in for those, so the intervals are too narrow at first. --issued names another."
        )
        with muted():
            at_cutoff = _bridged(engine, context, batch.part(position, first))
    until = int(rows.issued[-1])
    issued = at_cutoff.forecast(context, batch.part(first, stop), min(first, position), until)
    issued = issued[issued.rows.issued == until] if timeline.schedule else issued
    engine.scores.report_wild(issued, engine.hierarchy.ids, grid)
    return issued


def expected_conditions(
    engine: Engine, journal: Journal, intake: Intake, tables: Tables, rows: Rows
) -> tuple[dict[str, Array], Array | None]:
    """What an issue takes each column, and any outside forecasts, to be at its steps.

    `intake` is changed.
    """
    grid, first, stop = engine.timeline.grid, rows.targets[0], rows.targets[-1] + 1
    intake.take_runs(tables, engine.hierarchy, grid, int(rows.issued[0]))
    batch = _expected_batch(engine, journal, intake, tables, rows).part(first, stop)
    return batch.series, intake.outside_at(rows, batch) if intake.models else None


def _expected_batch(
    engine: Engine, journal: Journal, intake: Intake, tables: Tables, rows: Rows
) -> Batch:
    """The conditions up to the issue's last step, from its cutoff or the last reading."""
    grid, hierarchy, position = engine.timeline.grid, engine.hierarchy, engine.position
    first, stop = rows.targets[0], rows.targets[-1] + 1
    batch = intake.nothing(hierarchy.size, position)
    if first < position:
        known = journal.batch.part(first, min(position, stop))
        batch, _changed = intake.revised(known, tables, hierarchy, grid, first)
    elif first > position:
        unread = _of_one_issue(np.arange(position, first), rows.cutoffs[0], rows.issued[0])
        with muted():
            batch = intake.foreseen(tables, hierarchy, engine.timeline, unread, strict=False)
    if stop <= position:
        return batch
    unread = rows[rows.before(position) :]
    return batch.then(intake.foreseen(tables, hierarchy, engine.timeline, unread))


def _of_one_issue(targets: Indices, cutoff: int, issued: int) -> Rows:
    return Rows(targets, np.full(len(targets), cutoff), np.full(len(targets), issued))


def _bridged(engine: Engine, context: Context, batch: Batch) -> Engine:
    """A copy that has passed steps with no reading, taking their latest forecasts as the load."""
    engine, observed = engine.copy(), engine.position
    timeline, stop = engine.timeline, batch.steps.stop
    issues = timeline.issues(observed, stop)
    season = timeline.steps(timeline.season)
    cutoffs = issues.cutoffs[(issues.cutoffs >= observed) & (issues.cutoffs < stop)]
    for cutoff in np.unique(cutoffs).tolist():
        part = batch.part(engine.position, cutoff + 1)
        issued = engine.forecast(context, part, observed, int(issues.issued[-1]))
        latest = issued.latest(np.ones(len(issued.rows), dtype=bool))
        ahead = engine.meters.load_ahead(part.steps, observed)
        expected = engine.generators.load[np.arange(len(part.steps)) % season - season]
        steps, size = latest.rows.targets - part.first, ahead.size_for(latest.rows, part.first)
        forecast = latest.outputs.forecast
        forecast = ahead.at_first_scale(forecast, latest.rows.targets, latest.rows.cutoffs)
        if size is not None:
            forecast = forecast / np.where(size > 0, size, np.nan)
        expected[steps] = np.where(np.isnan(forecast), expected[steps], forecast)
        engine.advance(context, attrs.evolve(ahead, modelled=expected), part)
    return engine


def _find_issue(timeline: Timeline, issued: dt.datetime | str) -> tuple[Issues, int]:
    grid = timeline.grid
    try:
        time = pd.Timestamp(dt.datetime.fromisoformat(str(issued)))
        if not 1700 < time.year < 2200 or (time.tz and not grid.timezone):
            raise ValueError
    except ValueError:
        zone = "" if grid.timezone else ", with no zone"
        raise InputError(
            f'issued = "{issued}" is not a time such as "2024-01-31 09:00"{zone}.'
        ) from None
    if grid.timezone and not time.tz:
        time = time.tz_localize(grid.timezone, ambiguous=True, nonexistent="shift_forward")
    times = pd.DatetimeIndex([time])
    step, wanted = int(grid.locate(times)[0][0]), seconds_of(times)[0]
    issues = timeline.whole_issues(step, step + 1)
    which = int(np.searchsorted(issues.issued, wanted))
    if issues.issued[which] != wanted:
        before, after = grid.clock(issues.issued[which - 1 : which + 1])
        raise InputError(
            f"No forecast is issued at {time}: this state issues {timeline.schedule}. The nearest "
            f"issues are at {before} and {after}."
        )
    return issues, which


def _check_reach(engine: Engine, journal: Journal, rows: Rows) -> None:
    timeline, first, grid = engine.timeline, int(rows.targets[0]), engine.timeline.grid
    issue = f"The issue of {grid.clock(rows.issued[-1:])[0]}"
    if first < journal.anchor.position:
        raise InputError(
            f"{issue} knows the readings before {grid.time(first)}, but this state cannot go back "
            f"beyond {grid.time(journal.anchor.position)}. Run a backtest, or fit with --until. "
            "If the state has a ledger, `hplug history` gives what was issued."
        )
    if first - engine.position > MOST_SKIPPED_SEASONS * timeline.steps(timeline.season):
        raise InputError(
            f"{issue} lies too far past the last reading, of {grid.time(engine.position - 1)}. "
            "Check the date, or run `hplug update` first."
        )
