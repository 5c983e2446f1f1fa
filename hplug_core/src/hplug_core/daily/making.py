"""Making an issue from a state and the tables that were read for it."""

from contextlib import nullcontext
from functools import partial

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import Tables
from hplug_core.conditions.stations import COVARIATES, WEATHER, Stations
from hplug_core.daily.inputs import Inputs, tables_of
from hplug_core.daily.issue import Issue
from hplug_core.daily.learning import context_of, journal_of
from hplug_core.engine.engine import Engine
from hplug_core.engine.issuing import (
    expected_conditions,
    first_unknown,
    forecast_issue,
    naming_the_issue,
)
from hplug_core.meters.suspects import announce, join_flagged
from hplug_core.protocols import Array
from hplug_core.results.issue_tables import IssueTables
from hplug_core.runtime.notices import muted
from hplug_core.state.file import Saved
from hplug_core.time.calendar import OrdinaryCalendar
from hplug_core.time.lanes import Rows


def make_issue(saved: Saved, rows: Rows, inputs: Inputs, *, named: bool, screens: bool) -> Issue:
    """`named` says that the user chose the issue, and `screens` that the weather is screened."""
    engine, grid = saved.engine, saved.engine.timeline.grid
    intake, tables = saved.intake.copy(), tables_of(inputs)
    flagged = join_flagged([], grid)
    if screens:
        steps = range(rows.targets[0], rows.targets[-1] + 1)
        tables, flagged = intake.screened(tables, grid, steps)
        announce(flagged)
    with nullcontext() if named else naming_the_issue(engine, rows):
        result = forecast_issue(engine, journal_of(saved), context_of(saved, intake), tables, rows)
    engine.meters.report_silence(engine.position)
    has_schedule = bool(engine.timeline.schedule)
    return Issue(
        IssueTables(saved.recipe, engine.hierarchy, engine.timeline, result),
        partial(_used, saved, tables, rows),
        time=grid.clock(rows.issued[-1:])[0] if has_schedule else grid.time(engine.position),
        is_recomputed=has_schedule and _has_reached_next_cutoff(engine, rows),
        flagged=flagged,
        unit=saved.feed.options.unit,
    )


def without_holidays(saved: Saved, rows: Rows) -> Saved:
    """The state with a calendar that has no holiday from the first of these rows on."""
    engine, grid = saved.engine, saved.engine.timeline.grid
    first_day = int(grid.days_of(grid.seconds_at(np.array([first_unknown(engine, rows)])))[0])
    fields = attrs.asdict(engine.timeline.calendar, recurse=False)
    calendar = OrdinaryCalendar(**fields, first_day=first_day)
    timeline = attrs.evolve(engine.timeline, calendar=calendar)
    return attrs.evolve(saved, engine=attrs.evolve(engine, timeline=timeline))


def _has_reached_next_cutoff(engine: Engine, rows: Rows) -> bool:
    cutoff, last = first_unknown(engine, rows) - 1, engine.received - 1
    cutoffs = engine.freshest.issues(last, last + 1).cutoffs
    return bool(((cutoffs > cutoff) & (cutoffs <= last)).any())


def _used(saved: Saved, tables: Tables, rows: Rows) -> Inputs:
    engine, intake = saved.engine, saved.intake.copy()
    times = engine.timeline.grid.times_at(rows.targets)
    with muted():
        series, outside = expected_conditions(engine, journal_of(saved), intake, tables, rows)
    frames = {
        role: by_station(intake.stations[role], series, times)
        for role in (WEATHER, COVARIATES)
        if role in intake.stations
    }
    forecasts = None
    if outside is not None:
        ids = pd.Index(engine.hierarchy.ids, dtype="str")
        keys = {
            "unique_id": ids.repeat(len(times)),
            "ds": times[np.tile(np.arange(len(times)), len(ids))],
        }
        values = {model: outside[:, :, i].T.ravel() for i, model in enumerate(intake.models)}
        forecasts = pd.DataFrame(keys | values).dropna(how="all", subset=list(values))
    return Inputs(
        weather=frames.get(WEATHER), covariates=frames.get(COVARIATES), forecasts=forecasts
    )


def by_station(
    stations: Stations, series: dict[str, Array], times: pd.DatetimeIndex
) -> pd.DataFrame:
    """As a table of weather is once it has been read: a row for each time and station."""
    labels = {
        key: [label[position] for label in stations.labels] * len(times)
        for position, key in enumerate(stations.keys)
    }
    values = {column: series[column].ravel() for column in stations.anchors if column in series}
    return pd.DataFrame(labels | values, times.repeat(len(stations.labels)))
