"""A study's files, read once and checked against each other and against its periods."""

import datetime as dt
from collections.abc import Collection
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.intake import HEADERS, Tables
from hplug_core.conditions.regions import days_for_all
from hplug_core.conditions.stations import HOLD
from hplug_core.errors import InputError, counted, listing
from hplug_core.files import (
    Readings,
    read_covariates,
    read_forecasts,
    read_holidays,
    read_meters,
    read_weather,
    read_weather_forecasts,
)
from hplug_core.files.active_days import active_steps
from hplug_core.files.load.aligned import Aligned
from hplug_core.files.load.spreading import spread_load
from hplug_core.files.services import WeatherService, issues_served
from hplug_core.files.weather_units import compare_headers
from hplug_core.frames import is_frame
from hplug_core.meters.latencies import check_latencies, declared_latencies
from hplug_core.protocols import Indices
from hplug_core.runtime.notices import notify
from hplug_core.study.periods import choose_periods
from hplug_core.study.study import Study
from hplug_core.study.tables import Data, Periods
from hplug_core.time.calendar import PUBLIC, Calendar, find_categories, find_place
from hplug_core.time.duration import Duration
from hplug_core.time.grid import Grid
from hplug_core.time.lanes import Band, fixed_delay, lay_out, lay_out_with_far_lane
from hplug_core.time.schedule import Schedule
from hplug_core.time.timeline import Timeline
from hplug_core.urls import shown

_HOUR = pd.Timedelta(hours=1)
SHORTEST_STEP = 30
"""In seconds. Models weigh each time of day against every other, which takes 55 GB at 1 second."""


@attrs.frozen(eq=False)
class Sources:
    """The contents of a study's files."""

    readings: Readings
    attributes: pd.DataFrame
    """A row for each meter of the readings, and each still to come, with a column "meter"."""
    tables: Tables
    holidays: pd.DataFrame | None = None
    known_ahead: tuple[str, ...] = ()
    dates: Indices | None = None
    """Each meter's first active step of the readings, and one past its last."""
    labels: dict[Any, list[str]] = attrs.field(factory=dict)
    """Segmentations already computed on these data, for the variants of a comparison to share."""
    service: WeatherService | None = None
    """Where the weather came from. Its runs depend on the schedule, so `with_runs` adds them."""

    @classmethod
    def read(cls, data: Data) -> Self:
        """In a job with a cluster, the load may stay on its workers, until the job ends."""
        options = data.options
        readings = spread_load(data.load_source, options)
        table = None if data.meters is None else read_meters(data.meters, options)
        name = "The table of meters" if is_frame(data.meters) else shown(data.meters)
        attributes = attributes_in(table, name, data, readings)
        keys = attrs.fields_dict(Tables)
        tables = read_conditions(data, keys, list(attributes.columns), readings.grid.timezone)
        holidays = None if data.holidays is None else read_holidays(data.holidays, options)
        dates = active_steps(attributes, data.active, readings.grid, options)
        sources = cls(readings, attributes, tables, holidays, data.known_ahead, dates)
        return sources.with_service(data)

    def with_service(self, data: Data) -> Self:
        """With the weather of the load's days from a service, if the study asks for one."""
        if not data.asks_service:
            return self
        service = WeatherService.choose(data.weather, data.at, self.attributes)
        weather = service.observed(self.readings.grid.time(0) - _HOUR, self.end + _HOUR)
        no_runs = weather[:0].assign(issued=weather.index[:0])
        tables = attrs.evolve(self.tables, weather=weather, weather_forecasts=no_runs)
        return attrs.evolve(self, tables=tables, service=service)

    def with_runs(self, timeline: Timeline, until: dt.date | None) -> Self:
        """With the service's run for each issue, up to the end of the load or of `until`."""
        if self.service is None:
            return self
        grid = timeline.grid
        stop = int(grid.locate(pd.DatetimeIndex([self.end]))[0][0])
        if until is not None:
            stop = min(stop, grid.first_step_of(until + dt.timedelta(days=1)))
        runs = self.service.runs(issues_served(timeline, 0, max(stop, 1)), grid, is_current=True)
        return attrs.evolve(self, tables=attrs.evolve(self.tables, weather_forecasts=runs))

    @cached_property
    def end(self) -> pd.Timestamp:
        """When the last reading ends: an export may go on with blank rows."""
        readings = self.readings
        source = Aligned.of(readings, readings.meters, readings.grid)
        return readings.grid.time(source.end_of_readings())

    def periods(self, study: Study, until: dt.date | None = None) -> Periods:
        """For a study that gives none: from the whole days that have both load and weather."""
        grid, weather = self.readings.grid, self.tables.weather
        first, last = grid.time(0).date(), self.end.date() - dt.timedelta(days=1)
        if weather is not None and len(weather):
            start, stop, hold = weather.index.min(), weather.index.max(), pd.Timedelta(seconds=HOLD)
            if start - hold > grid.time(0):
                first = (start - hold).date() + dt.timedelta(days=1)
            if not grid.follows_calendar:
                last = min(last, (stop + hold).date() - dt.timedelta(days=1))
            if (
                first > last >= grid.time(0).date()
                or first > self.end.date()
                or stop < grid.time(0)
            ):
                raise InputError(
                    f"The weather runs from {start} to {stop}, and the load from {grid.time(0)} "
                    f"to {self.end}. Give the weather of the load's own days."
                )
        last = min(last, until or last)
        return choose_periods(study.periods, self.schedule(study), grid.step, first, last)

    def schedule(self, study: Study) -> Schedule | None:
        """The study's, with the longest latency of any meter."""
        if study.schedule is None:
            return None
        named = study.schedule.latencies
        check_latencies(named, self.attributes)
        longest = int(declared_latencies(named, self.attributes).max())
        return attrs.evolve(study.schedule.resolved, latency=longest)

    def timeline(self, study: Study, has_models: bool = True) -> tuple[Timeline, tuple[Band, ...]]:
        """A far lane is made of fitted models, so a recipe that has none has no far lane."""
        first, stop = self.period(*study.periods.training, "[periods] train")
        training = stop - first
        load_grid = self.readings.grid
        fits_models = study.data.forecasts is None or study.features
        if fits_models and load_grid.step.mean_seconds < SHORTEST_STEP:
            raise InputError(
                f"The load's steps last {load_grid.step}, and models need {SHORTEST_STEP} seconds "
                'or more. In [data], set step = "1min" or longer, and resample = "mean" for power '
                'or "sum" for energy.'
            )
        grid = Grid.starting(load_grid.time(first), load_grid.step, load_grid.timezone)
        country, subdivision = find_place(study.data.country, study.data.subdivision)
        added = None if self.holidays is None else days_for_all(self.holidays, country, subdivision)
        categories = find_categories(country, study.data.holiday_categories)
        if categories != PUBLIC and study.data.holiday_categories is None:
            notify(
                f"The holidays of {country} are those that the holidays package files under "
                f"{listing(categories)}. [data] holiday_categories chooses others."
            )
        calendar = Calendar(grid, country, subdivision, added, categories)
        if (schedule := self.schedule(study)) is None:
            timeline = Timeline(
                calendar, training, Duration.parse(study.periods.delay).in_steps(grid.step)
            )
            if timeline.delay > training:
                raise InputError(f'[periods] delay = "{study.periods.delay}" is longer than train.')
            return timeline, fixed_delay(timeline)
        if grid.step.months:
            raise InputError("[schedule] needs steps shorter than a month. Use [periods] delay.")
        past_years = study.schedule is not None and study.schedule.beyond_weather == "past-years"
        weather = "past-years" if past_years and self.tables.weather is not None else "other"
        if self.tables.weather_forecasts is not None:
            weather = "runs"
        if has_models:
            timeline, bands = lay_out_with_far_lane(calendar, training, schedule, weather)
        else:
            timeline, bands = lay_out(calendar, training, schedule)
        if timeline.longest_lead > training:
            raise InputError(
                f"[schedule] reaches {grid.step * timeline.longest_lead} past its last known "
                "reading, which is longer than [periods] train."
            )
        return attrs.evolve(timeline, past_years=past_years), bands

    def period(self, first: dt.date, last: dt.date, name: str) -> tuple[int, int]:
        """The readings' steps that start on these local dates. The data must reach both."""
        grid, steps = self.readings.grid, self.readings.steps
        start, stop = grid.first_step_of(first), grid.first_step_of(last + dt.timedelta(days=1))
        too_early = start < 0 and first < grid.time(0).date()
        too_late = stop > steps and last > grid.time(steps - 1).date()
        if too_early or too_late:
            raise InputError(
                f"{name} runs from {first} to {last}, outside the load, which runs from "
                f"{grid.time(0)} to {grid.time(steps - 1)}."
            )
        if start == stop:
            raise InputError(f"{name} holds no start of a step: the load's steps last {grid.step}.")
        return max(start, 0), min(stop, steps)


def read_conditions(
    data: Data, keys: Collection[str], attributes: list[str], zone: str | None
) -> Tables:
    """Those of the weather, its forecasts, the covariates and the forecasts that are in `keys`."""
    readers = {
        "weather": read_weather,
        "weather_forecasts": read_weather_forecasts,
        "covariates": read_covariates,
    }
    if data.asks_service:
        del readers["weather"]
    tables = {
        key: reader(source, data.options, attributes, zone)
        for key, reader in readers.items()
        if key in keys and (source := getattr(data, key)) is not None
    }
    if "weather" in tables and "weather_forecasts" in tables:
        observed, runs = (tables[key].attrs[HEADERS] for key in ("weather", "weather_forecasts"))
        compare_headers(observed, runs, "the weather", "its forecasts")
    if "forecasts" in keys and data.forecasts is not None:
        tables["forecasts"] = read_forecasts(data.forecasts, data.options, zone)
    return Tables(**tables)


def attributes_in(
    table: pd.DataFrame | None, name: str, data: Data, readings: Readings
) -> pd.DataFrame:
    """The table's rows for the meters that have readings or are still to come."""
    meters = readings.meters
    if table is None:
        return pd.DataFrame({"meter": meters}, index=meters)
    rows = table.index.get_indexer(pd.Index(meters, dtype="str"))
    others = table.iloc[np.delete(np.arange(len(table)), rows[rows >= 0])]
    if absent := [meters[i] for i in np.flatnonzero(rows < 0)]:
        message = (
            f"{name} has no row for {counted(len(absent), 'meter')} of the load: "
            f"{listing(absent)}. Add them; their attributes may be blank."
        )
        if len(others):
            message += (
                f" It lists {listing(sorted(others.index))}, which the load lacks. If those are "
                "the same meters, spell them exactly as the load does."
            )
        raise InputError(message)
    coming = active_steps(others, data.active, readings.grid, data.options)[:, 0] >= readings.steps
    if unused := sorted(others.index[~coming]):
        notify(f"{name} lists {counted(len(unused), 'meter')} with no load: {listing(unused)}.")
    if coming.any():
        rows = table.index.get_indexer(pd.Index(sorted([*meters, *others.index[coming]])))
    table = table.iloc[rows]
    return table.assign(meter=table.index).rename_axis(None)
