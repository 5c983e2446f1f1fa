"""The columns that a study's tables offer to the generators, and when each is known."""

from collections.abc import Collection
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import HEADERS, Intake, Tables
from hplug_core.conditions.outside import is_dated, made_at
from hplug_core.conditions.providers import rival_providers
from hplug_core.conditions.runs import Runs
from hplug_core.conditions.stations import COVARIATES, WEATHER, Stations, keys_of
from hplug_core.conditions.variables import LOAD
from hplug_core.conditions.weather_runs import MEMBER, PROVIDER, as_observed
from hplug_core.conditions.weather_screen import usual_range
from hplug_core.errors import InputError, counted, listing, suggestion
from hplug_core.runtime.notices import notify
from hplug_core.time.timeline import Timeline


@attrs.frozen(eq=False)
class Offer:
    """A study's tables, and the names of the columns that a generator may ask for."""

    tables: Tables
    weather: list[str]
    covariates: list[str]
    past_only: list[str]
    """The columns of either that are known only up to the cutoff."""

    @classmethod
    def of(cls, tables: Tables, known_ahead: Collection[str], timeline: Timeline) -> Self:
        runs = tables.weather_forecasts
        if runs is not None and tables.weather is None:
            notify("With no [data] weather, each time's last forecast stands in for what happened.")
            observed = as_observed(runs, _station_keys(runs))
            observed.attrs = runs.attrs
            tables = attrs.evolve(tables, weather=observed)
        weather = _columns(tables.weather, WEATHER, timeline)
        covariates = _columns(tables.covariates, COVARIATES, timeline)
        if taken := [
            name for name in covariates if name in (LOAD, *timeline.calendar.names, *weather)
        ]:
            raise InputError(
                f"[data] covariates has {listing(taken)}, which is also the name of the load, or "
                "of a variable of the calendar or the weather. Rename the column."
            )
        ahead = [name.lower() for name in known_ahead]
        offered = [] if tables.covariates is None else list(tables.covariates)
        if unknown := [name for name in ahead if name not in offered]:
            raise InputError(
                f'[data] known_ahead names "{unknown[0]}", which is not a column of the '
                f"covariates. {suggestion(unknown[0], covariates)}"
            )
        past_only = [name for name in covariates if name not in ahead]
        if runs is not None:
            past_only += [name for name in weather if name not in runs]
            if unmatched := [name for name in runs.select_dtypes("float") if name not in weather]:
                notify(f"Left out the forecasts of {listing(unmatched)}: the weather has none.")
        if tables.forecasts is not None and is_dated(tables.forecasts):
            _report_late(tables.forecasts, timeline)
        return cls(tables, weather, covariates, past_only)

    def intake(self, used: Collection[str], timeline: Timeline, screens: bool) -> Intake:
        """An intake for the `used` columns, with no outside forecasts yet."""
        self._report_unused(used)
        tables = self.tables
        weather = [name for name in self.weather if name in used]
        covariates = [name for name in self.covariates if name in used]
        past_only = tuple(name for name in self.past_only if name in used)
        intake = Intake(
            stations={},
            past_only=past_only,
            weather_runs={},
            models=(),
            outside_runs={},
            ranges={},
            latency=timeline.latency,
            offered=(*self.weather, *self.covariates),
            headers={},
        )
        if weather and tables.weather is not None:
            has_runs = tables.weather_forecasts is not None or timeline.past_years
            stations = Stations.of(
                WEATHER, tables.weather, sorted(weather), interpolates=not has_runs
            )
            intake.stations[WEATHER] = stations
            headers = tables.weather.attrs.get(HEADERS, {})
            intake.headers = {name: headers[name] for name in weather if name in headers}
            training = _in_training(tables.weather, timeline)
            for name in weather:
                if has_runs and name not in past_only:
                    intake.weather_runs[name] = Runs.empty(len(stations.labels))
                if screens:
                    intake.ranges[name] = usual_range(name, training[name].to_numpy(np.float64))
            if intake.weather_runs and tables.weather_forecasts is not None:
                intake.rivals = rival_providers(tables.weather_forecasts, stations.keys)
        if covariates and tables.covariates is not None:
            intake.stations[COVARIATES] = Stations.of(
                COVARIATES, tables.covariates, covariates, interpolates=False
            )
        return intake

    def _report_unused(self, used: Collection[str]) -> None:
        headers = {} if self.tables.weather is None else self.tables.weather.attrs.get(HEADERS, {})
        renamed = [column.lower() for name, (column, _) in headers.items() if name in used]
        unused_weather = sorted(name for name in self.weather if name not in (*used, *renamed))
        if used and unused_weather and "temperature" not in self.weather:
            notify(
                f"No model uses the weather's {listing(unused_weather)}. The built-in models look "
                'for a column "temperature": rename one, or name it among the variables of '
                "[[features]]."
            )
        if unused := [name for name in self.covariates if name not in used]:
            notify(
                f"No model uses the covariates {listing(unused)}. The default recipe would, and so "
                "do [[features]] that name them."
            )


def _station_keys(runs: pd.DataFrame) -> tuple[str, ...]:
    return tuple(key for key in keys_of(runs) if key not in (PROVIDER, MEMBER))


def _columns(frame: pd.DataFrame | None, role: str, timeline: Timeline) -> list[str]:
    """The table's columns of numbers, except those that have no value in training."""
    if frame is None:
        return []
    numbers = frame.select_dtypes("float")
    early = numbers[numbers.index < timeline.grid.time(timeline.training)]
    left_out = [str(name) for name in numbers if len(early) and early[name].isna().all()]
    if left_out:
        notify(f"Left out {role} with no value in the training period: {listing(left_out)}.")
    if role == COVARIATES:
        early = _in_training(numbers, timeline)
        if flat := [str(name) for name in numbers if early[name].nunique() == 1]:
            notify(
                f"The covariates {listing(flat)} never change in the training period, so no model "
                "can learn their effect until a refit has seen them change."
            )
    return [str(name) for name in numbers if name not in left_out]


def _in_training(frame: pd.DataFrame, timeline: Timeline) -> pd.DataFrame:
    first, stop = timeline.grid.time(0), timeline.grid.time(timeline.training)
    return frame[(frame.index >= first) & (frame.index < stop)]


def _report_late(forecasts: pd.DataFrame, timeline: Timeline) -> None:
    """Say why base forecasts that the table holds will count as missing."""
    grid = timeline.grid
    steps = grid.locate(pd.DatetimeIndex(forecasts["ds"]))[0]
    made = pd.Series(made_at(forecasts, grid, timeline.latency)).groupby(steps).min()
    made = made[made.index >= timeline.training + timeline.delay]
    if made.empty:
        return
    issues = timeline.issues(int(made.index[0]), int(made.index[-1]) + 1)
    first_issue = np.searchsorted(issues.stops, made.index, side="right")
    late = made.index[made > issues.issued[first_issue.clip(max=len(issues.stops) - 1)]]
    if len(late):
        notify(
            f"The base forecasts of {counted(len(late), 'step')}, the first at "
            f"{grid.time(int(late[0]))}, were made after an issue that forecasts them, so they "
            "count as missing there. To use them all, set [schedule] or [periods] delay to match."
        )
