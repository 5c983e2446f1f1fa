"""A running forecaster's weather, from the service that it was fitted with."""

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import HEADERS, Tables
from hplug_core.conditions.stations import WEATHER
from hplug_core.daily.inputs import by_station
from hplug_core.engine.issuing import first_unknown
from hplug_core.errors import InputError
from hplug_core.files import Readings, Source
from hplug_core.files.load.aligned import Aligned
from hplug_core.files.services import WeatherService, issues_served, names_service
from hplug_core.runtime.notices import notify
from hplug_core.state.file import Saved
from hplug_core.time.lanes import Rows
from hplug_core.time.schedule import Issues

_HOUR = pd.Timedelta(hours=1)


def weather_file(saved: Saved, weather: Source | None) -> Source | None:
    """`weather`, unless it only names the service that the state asks anyway."""
    service = saved.feed.service
    if not names_service(weather):
        return weather
    if service is None or service.name != weather:
        raise InputError(
            f"{weather}: there is no such file, and this state was not fitted with such a weather "
            f'service. To use one, fit a study that has [data] weather = "{weather}".'
        )
    return None


def with_past_weather(saved: Saved, tables: Tables, readings: Readings) -> Tables:
    """Add the weather of the new readings' steps, and the runs of the issues that they serve."""
    if (service := _service(saved, tables)) is None:
        return tables
    timeline, position = saved.engine.freshest, saved.engine.received
    grid = timeline.grid
    stop = Aligned.of(readings, readings.meters, grid).end_of_readings()
    if stop <= position:
        return tables
    start, end = grid.time(position), grid.time(stop) + _HOUR
    try:
        weather = service.observed(start, end)
    except InputError as error:
        weather = _as_last_expected(saved, start, end)
        if weather.empty or weather.index[-1] < end - 2 * _HOUR:
            raise InputError(
                f"{error} The last run that the state holds ends too early to stand in. Try again "
                "later, or pass a file with --weather."
            ) from None
        notify(f"{error} {_last_run(saved)} stands in for the weather from {start}.")
    issues = issues_served(timeline, position, stop)
    runs = _runs(saved, service, issues, is_current=True) if len(issues.issued) else None
    return attrs.evolve(tables, weather=weather, weather_forecasts=runs)


def with_expected_weather(saved: Saved, tables: Tables, rows: Rows, is_named: bool) -> Tables:
    """Add the run for the issue of these rows. `is_named` says that the user chose the issue."""
    if (service := _service(saved, tables)) is None:
        return tables
    position, first = saved.engine.received, np.array([first_unknown(saved.engine, rows)])
    issue = Issues(rows.issued[-1:], np.minimum(first, position) - 1, rows.targets[-1:] + 1)
    is_current = not is_named or bool(first[0] >= position)
    return attrs.evolve(tables, weather_forecasts=_runs(saved, service, issue, is_current))


def _service(saved: Saved, tables: Tables) -> WeatherService | None:
    """None if the user has given weather, or if no model uses any."""
    is_given = tables.weather is not None or tables.weather_forecasts is not None
    return None if is_given or not saved.intake.weather_runs else saved.feed.service


def _runs(
    saved: Saved, service: WeatherService, issues: Issues, is_current: bool
) -> pd.DataFrame | None:
    try:
        runs = service.runs(issues, saved.engine.timeline.grid, is_current=is_current)
    except InputError as error:
        notify(f"{error} {_last_run(saved, int(issues.issued[-1]))} is used in place of a new one.")
        return None
    return runs if len(runs) else None


def _last_run(saved: Saved, by: int = np.iinfo(np.intp).max) -> str:
    issued = np.concatenate([runs.issued for runs in saved.intake.weather_runs.values()])
    times = saved.engine.timeline.grid.clock(np.unique(issued[issued <= by]))
    return "The last run that the state holds" + (f", of {times[-1]}," if len(times) else "")


def _as_last_expected(saved: Saved, start: pd.Timestamp, end: pd.Timestamp) -> pd.DataFrame:
    """The latest forecast that the state holds of each hour, as a table of observed weather."""
    stations = saved.intake.stations[WEATHER]
    hours = pd.date_range(start, end, freq="h", name="timestamp")
    steps = saved.engine.timeline.grid.locate(hours)[0]
    end_of_time = np.array([np.iinfo(np.intp).max])
    values = {
        column: runs.latest(steps, end_of_time)
        for column, runs in saved.intake.weather_runs.items()
    }
    frame = by_station(stations, values, hours)
    frame.attrs[HEADERS] = {}
    return frame.dropna(how="all", subset=list(values))
