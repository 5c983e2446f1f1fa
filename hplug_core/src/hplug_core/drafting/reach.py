"""Whether a draft's own files reach as far as its first forecast."""

import datetime as dt

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.holding import SEASONAL
from hplug_core.conditions.stations import COVARIATES, WEATHER, Stations
from hplug_core.drafting.draft import Draft
from hplug_core.meters.latencies import declared_latencies
from hplug_core.runtime.notices import muted
from hplug_core.time.schedule import Schedule


def check_reach(draft: Draft, issued: dt.datetime | str | None) -> None:
    """Refuse now what the forecast would refuse after the fit.

    The issue that is checked is the last that the readings serve. One that is `issued` at a
    given time is checked only if that is no earlier.
    """
    sources, tables = draft._sources, draft._sources.tables
    with muted():
        timeline = sources.timeline(draft.study)[0]
    grid = timeline.grid
    position = int(grid.locate(pd.DatetimeIndex([sources.end]))[0][0])
    if isinstance(timeline.schedule, Schedule) and draft.study.schedule:
        latencies = declared_latencies(draft.study.schedule.latencies, sources.attributes)
        freshest = attrs.evolve(timeline.schedule, latency=int(latencies.min()))
        timeline = attrs.evolve(timeline, schedule=freshest)
    issues = timeline.whole_issues(position, position + 1)
    last = int(np.searchsorted(issues.cutoffs, position)) - 1
    last = int(np.searchsorted(issues.cutoffs, issues.cutoffs[last]))
    if issued is not None and not _is_at_or_after(issued, grid.clock(issues.issued)[last]):
        return
    steps = range(position, int(issues.stops[last]))
    needs_weather = tables.weather_forecasts is None and not timeline.past_years
    foreseen = (
        (WEATHER, tables.weather if needs_weather else None, SEASONAL),
        (COVARIATES, tables.covariates, [name.lower() for name in sources.known_ahead]),
    )
    for role, frame, names in foreseen:
        if frame is None or not steps:
            continue
        training = frame[frame.index < grid.time(timeline.training)]
        columns = [name for name in names if name in frame and training[name].notna().any()]
        stations = Stations.of(role, frame, columns, interpolates=role == WEATHER)
        with muted():
            stations.on_grid(frame, columns, grid, steps, strict=True)


def _is_at_or_after(issued: dt.datetime | str, time: pd.Timestamp) -> bool:
    """False for a faulty time, which the forecast refuses by name."""
    try:
        given = dt.datetime.fromisoformat(str(issued))
        return given >= (time if given.tzinfo else time.tz_localize(None))
    except (ValueError, TypeError):
        return False
