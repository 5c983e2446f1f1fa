"""One issue's forecasts from a running engine, which is left as it was."""

import copy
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
from hplug_core.errors import InputError, counted, listing
from hplug_core.forecasts.outputs import Issued
from hplug_core.meters.sums import Tally
from hplug_core.meters.suspects import Suspects, announce
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.notices import muted, notify
from hplug_core.time.grid import seconds_of
from hplug_core.time.lanes import Rows
from hplug_core.time.schedule import Issues, last_known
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
    timeline, position = engine.freshest, engine.received
    if not timeline.schedule:
        if issued is not None:
            raise InputError("This state was fitted with no [schedule], so it has no issue times.")
        steps = range(position, position + timeline.delay)
        return engine.lanes[0].lane.rows(timeline.issues(steps.start, steps.stop), steps)
    if issued is None:
        issues = timeline.whole_issues(position, position + 1)
        which = int(np.searchsorted(issues.cutoffs, position - 1))
        before, after = issues.cutoffs[which - 1 : which + 1]
        is_trained = _cutoff(engine, issues.issued[which - 1]) >= timeline.training - 1
        if position - 1 - before <= GRACE * (after - before) and is_trained:
            which -= 1
    else:
        issues, which = _find_issue(timeline, issued)
    cutoff = _cutoff(engine, issues.issued[which])
    return _of_one_issue(np.arange(cutoff + 1, issues.stops[which]), cutoff, issues.issued[which])


def _cutoff(engine: Engine, issued: int) -> int:
    """That of the latest series."""
    return int(last_known(engine.timeline.grid, np.array([issued]), engine.timeline.latency)[0])


@contextmanager
def naming_the_issue(engine: Engine, rows: Rows) -> Iterator[None]:
    """Readings that run past a cutoff move on to the next issue, which the user may not expect."""
    try:
        yield
    except InputError as error:
        if not engine.timeline.schedule or first_unknown(engine, rows) <= engine.received:
            raise
        grid = engine.timeline.grid
        raise InputError(
            f"{error} This is for the issue of {grid.clock(rows.issued[-1:])[0]}, since the "
            f"readings run to {grid.time(engine.received - 1)}. --issued names another."
        ) from None


def forecast_issue(
    engine: Engine, journal: Journal, context: Context, tables: Tables, rows: Rows
) -> Issued:
    """Forecast from the issue's cutoff, which may lie before or after the last reading.

    `context` has an intake of its own, which is changed.
    """
    timeline, grid, received = engine.timeline, engine.timeline.grid, engine.received
    first, stop = int(rows.targets[0]), int(rows.targets[-1]) + 1
    unknown = first_unknown(engine, rows)
    _check_reach(engine, journal, rows)
    context.intake.take_runs(tables, engine.hierarchy, grid, int(rows.issued[0]))
    batch = _expected_batch(engine, journal, context.intake, tables, rows)
    context.intake.report_extremes(batch.part(unknown, stop), grid)

    at_cutoff, read = engine, min(first, received)
    if read != engine.position:
        at_cutoff = journal.engine_at(engine, context, read)
    if unknown > received:
        intervals = "wider" if engine.widens else "too narrow at first"
        notify(
            f"The feed is late for the issue of {grid.clock(rows.issued[-1:])[0]}, which counts on "
            f"{counted(unknown - received, 'more step')} after {grid.time(received - 1)}. "
            f"Forecasts stand in for those, so the intervals are {intervals}. --issued names "
            "another."
        )
    if first > received:
        with muted():
            at_cutoff = _bridged(at_cutoff, context, batch.part(received, first))
    until, early = int(rows.issued[-1]), None
    if engine.freshness:  # Its lanes widen their own intervals, by what each node lacks.
        early = _early_sums(at_cutoff, journal, range(first, min(unknown, received)), until)
        _report_overdue(at_cutoff, journal, until)
    else:
        context = attrs.evolve(context, late_by=first - read)
    issued = at_cutoff.forecast(context, batch.part(first, stop), read, until, early)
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
    batch = _expected_batch(engine, journal, intake, tables, rows)
    series = batch.part(first, stop).series
    if engine.timeline.schedule and intake.weather_runs:
        unread = batch.part(min(engine.position, stop), stop)
        steps = range(engine.position, max(engine.position, stop))
        conditions = engine.generators.conditions
        series |= conditions.expected(engine.timeline, steps, unread.series, intake, rows)
    batch = batch.part(first, stop)
    return series, intake.outside_at(rows, batch) if intake.models else None


def first_unknown(engine: Engine, rows: Rows) -> int:
    """The first step of which the issue of these rows counts on no reading at all."""
    if not engine.freshness:
        return int(rows.targets[0])
    return int(last_known(engine.timeline.grid, rows.issued[:1], engine.freshest.latency)[0]) + 1


def _cutoffs_of_meters(engine: Engine, issued: int) -> Indices:
    latencies = engine.meters.latencies
    seconds = latencies.of_meters if latencies else engine.timeline.latency
    return last_known(engine.timeline.grid, np.full(len(engine.meters.ids), issued), seconds)


def _early_sums(engine: Engine, journal: Journal, steps: range, issued: int) -> Array | None:
    """The early feeds' readings of the engine's next steps, screened as an update will."""
    if not steps:
        return None
    meters, tally = copy.deepcopy(engine.meters), Tally.start(len(engine.meters.ids))
    early = meters.sum_steps(journal.under(), steps, tally).early
    suspects = Suspects.join(tally.suspects)
    suspects = suspects[suspects.steps <= _cutoffs_of_meters(engine, issued)[suspects.meters]]
    announce(suspects.frame(meters.ids, engine.timeline.grid))
    return early


def _report_overdue(engine: Engine, journal: Journal, issued: int) -> None:
    """Name the meters that have no reading at their own cutoff, though others have."""
    meters, cutoffs, overdue = engine.meters, _cutoffs_of_meters(engine, issued), set()
    for cutoff in set(cutoffs.tolist()).intersection(journal.batch.steps):
        for rows, load in journal.under().blocks(cutoff, cutoff + 1, "Checking readings"):
            is_active = meters.roster.active(rows, range(cutoff, cutoff + 1))[:, 0]
            is_due = is_active & (cutoffs[rows] == cutoff)
            overdue |= {meters.ids[row] for row in rows[is_due & np.isnan(load[:, 0])]}
    if names := sorted(overdue.difference(meters.retired_at(engine.position))):
        time = engine.timeline.grid.clock(np.array([issued]))[0]
        notify(
            f"Later than declared for the issue of {time}: {listing(names)}. The intervals are "
            "wider for the nodes that lack much of their load."
        )


def _expected_batch(
    engine: Engine, journal: Journal, intake: Intake, tables: Tables, rows: Rows
) -> Batch:
    """The conditions up to the issue's last step, from its cutoff or the last reading."""
    grid, hierarchy, received = engine.timeline.grid, engine.hierarchy, engine.received
    first, stop = rows.targets[0], rows.targets[-1] + 1
    unknown = first_unknown(engine, rows)
    batch = intake.nothing(hierarchy.size, received)
    if first < received:
        known = journal.batch.part(first, min(received, stop))
        batch, _changed = intake.revised(known, tables, hierarchy, grid, unknown)
    if unknown > received:
        unread = _of_one_issue(np.arange(received, unknown), rows.cutoffs[0], rows.issued[0])
        with muted():
            batch = batch.then(
                intake.foreseen(tables, hierarchy, engine.timeline, unread, strict=False)
            )
    if stop <= received:
        return batch
    ahead = rows[rows.before(max(received, unknown)) :]
    return batch.then(intake.foreseen(tables, hierarchy, engine.timeline, ahead))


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
    skipped = first_unknown(engine, rows) - engine.received
    if skipped > MOST_SKIPPED_SEASONS * timeline.steps(timeline.season):
        raise InputError(
            f"{issue} lies too far past the last reading, of {grid.time(engine.received - 1)}. "
            "Check the date, or run `hplug update` first."
        )
