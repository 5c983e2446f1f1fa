"""Making an issue from a state and its files."""

import datetime as dt
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import Tables
from hplug_core.conditions.stations import COVARIATES, WEATHER
from hplug_core.daily.fetching import with_expected_weather
from hplug_core.daily.files import read_tables
from hplug_core.daily.inputs import Inputs, by_station, inputs_of, tables_of
from hplug_core.daily.issue import Issue
from hplug_core.daily.learning import context_of, journal_of, renewed
from hplug_core.engine.engine import Engine
from hplug_core.engine.issuing import (
    expected_conditions,
    first_unknown,
    forecast_issue,
    naming_the_issue,
    rows_of_issue,
)
from hplug_core.files import Source
from hplug_core.meters.suspects import announce, join_flagged
from hplug_core.results.issue_tables import IssueTables
from hplug_core.runtime.notices import collect_notices, muted, notify
from hplug_core.runtime.workers import open_workers
from hplug_core.state.file import Saved
from hplug_core.time.calendar import OrdinaryCalendar
from hplug_core.time.lanes import Rows


@attrs.frozen(eq=False)
class IssueRequest:
    """The arguments of `Forecaster.forecast`."""

    weather: Source | None
    forecasts: Source | None
    issued: dt.datetime | str | None = None
    weather_forecasts: Source | None = None
    covariates: Source | None = None
    trust_weather: bool = False
    read_as: Mapping[str, Any] | None = None
    workers: int | None = None

    @classmethod
    def among(
        cls, weather: Source | None, forecasts: Source | None, options: Mapping[str, Any]
    ) -> tuple[Self, dict[str, Any]]:
        """Also gives the other options, which are for extensions."""
        others = dict(options)
        own = {name: others.pop(name) for name in attrs.fields_dict(cls) if name in others}
        return cls(weather, forecasts, **own), others

    @property
    def files(self) -> list[Source]:
        sources = self.weather, self.forecasts, self.weather_forecasts, self.covariates
        return [source for source in sources if source is not None]


def issue_for(
    saved: Saved, request: IssueRequest, surrounders: Sequence[Callable[..., Issue]]
) -> Issue:
    """Read and screen the files, and make the issue within each extension's `Extension.issue`.

    The screen comes first, so that it never takes an extension's change for a fault of the feed.
    """
    with collect_notices() as notices, open_workers(request.workers):
        rows, saved = rows_of_issue(saved.engine, request.issued), renewed(saved)
        grid, is_named = saved.engine.timeline.grid, request.issued is not None
        files = request.weather, request.forecasts, request.weather_forecasts, request.covariates
        tables = read_tables(saved, *files, request.read_as)
        tables = with_expected_weather(saved, tables, rows, is_named)
        if unit := (request.read_as or {}).get("unit"):
            saved = attrs.evolve(saved, feed=saved.feed.with_unit(str(unit)))
        flagged = None
        if not request.trust_weather:
            steps = range(rows.targets[0], rows.targets[-1] + 1)
            tables, flagged = saved.intake.screened(tables, grid, steps)
            announce(flagged)
        make: Callable[[Inputs], Issue] = partial(
            make_issue, saved, rows, is_named=is_named, flagged=flagged
        )
        for surround in surrounders:
            make = partial(surround, make=make)
        issue = make(inputs_of(tables))
        if issue.is_recomputed:
            notify(
                f"This is a recomputation of the issue of {issue.time}, and may differ from "
                "what was issued then: the state has since reached the next issue's cutoff."
            )
    return attrs.evolve(issue, notices=notices)


def make_issue(
    saved: Saved,
    rows: Rows,
    inputs: Inputs,
    *,
    is_named: bool = True,
    flagged: pd.DataFrame | None = None,
) -> Issue:
    """`is_named` says that the issue was chosen, and `flagged` is what the screen set aside."""
    engine, grid = saved.engine, saved.engine.timeline.grid
    context, tables = context_of(saved, saved.intake.copy()), tables_of(inputs)
    with nullcontext() if is_named else naming_the_issue(engine, rows):
        result = forecast_issue(engine, journal_of(saved), context, tables, rows)
    engine.meters.report_silence(engine.position)
    has_schedule = bool(engine.timeline.schedule)
    return Issue(
        IssueTables(saved.recipe, engine.hierarchy, engine.timeline, result),
        partial(_used, saved, tables, rows),
        time=grid.clock(rows.issued[-1:])[0] if has_schedule else grid.time(engine.position),
        is_recomputed=has_schedule and _has_reached_next_cutoff(engine, rows),
        flagged=join_flagged([], grid) if flagged is None else flagged,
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
