"""Aligning the tables that come with the load: weather, covariates and outside forecasts."""

import copy
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.outside import align_forecasts, as_runs, is_dated
from hplug_core.conditions.providers import Provider, by_provider
from hplug_core.conditions.runs import Runs, merged
from hplug_core.conditions.stations import COVARIATES, WEATHER, Stations
from hplug_core.conditions.weather_runs import (
    ISSUED,
    as_observed,
    as_sent,
    mean_of_known,
    with_all_stations,
)
from hplug_core.conditions.weather_screen import Range, screen
from hplug_core.errors import REFIT, InputError, listing
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.sources import differs
from hplug_core.meters.suspects import join_flagged
from hplug_core.protocols import Array, Mask
from hplug_core.runtime.notices import notify
from hplug_core.time.grid import Grid, seconds_of
from hplug_core.time.lanes import Rows
from hplug_core.time.timeline import Timeline

Header = tuple[str, str]
"""The name of a file's column, and the unit that it was read in: ``""`` if nothing settled that."""
HEADERS = "headers"
"""The key, in the ``attrs`` of a table of weather, of the `Header` of each kind of weather."""


@attrs.frozen(eq=False)
class Tables:
    """The tables that come with the load, as they were read from their files."""

    weather: pd.DataFrame | None = None
    weather_forecasts: pd.DataFrame | None = None
    covariates: pd.DataFrame | None = None
    forecasts: pd.DataFrame | None = None

    def of_role(self, role: str) -> pd.DataFrame | None:
        return self.covariates if role == COVARIATES else self.weather


@attrs.frozen(eq=False)
class Batch:
    """The weather, covariates and outside forecasts of consecutive steps, from step `first` on."""

    first: int
    series: dict[str, Array]  # (steps, stations) by column of the weather and the covariates
    outside: Array  # (steps, nodes, outside models that carry no issue time)

    @property
    def steps(self) -> range:
        return range(self.first, self.first + len(self.outside))

    def part(self, first: int, stop: int) -> "Batch":
        rows = slice(first - self.first, stop - self.first)
        series = {column: values[rows] for column, values in self.series.items()}
        return Batch(first, series, self.outside[rows])

    def then(self, later: "Batch") -> "Batch":
        """This batch followed by one that starts where it ends."""
        series = {
            column: np.concatenate([values, later.series[column]])
            for column, values in self.series.items()
        }
        return Batch(self.first, series, np.concatenate([self.outside, later.outside]))


@attrs.define(eq=False)
class Intake:
    """Turns `Tables` into batches, and remembers what it needs of them to take the next ones.

    Forecasts that carry an issue time are called runs. A step can have many, so they are kept
    here and not in a batch.
    """

    stations: dict[str, Stations]  # by role
    past_only: tuple[str, ...]
    """The columns that are known only up to the cutoff."""
    weather_runs: dict[str, Runs]
    """Those that name no provider or member, for each column that is read as it was forecast."""
    models: tuple[str, ...]
    """The names of the outside forecasts' models."""
    outside_runs: dict[str, Runs]
    """By model, if the outside forecasts carry issue times."""
    ranges: dict[str, Range]
    """Each weather column's lowest and highest value in training. Empty if nothing is screened."""
    latency: int = 0
    """The seconds that a reading takes to arrive."""
    offered: tuple[str, ...] = ()
    """The columns that the training tables had, whether or not a model uses them."""
    headers: dict[str, Header] | None = None
    """Where training found each kind of weather. None in a state from before these were kept,
    whose models learned radiation at the times that its file gave."""
    providers: dict[str, Provider] = attrs.field(factory=dict)
    rivals: tuple[str, ...] = ()
    """The providers that have experts of their own."""
    runs_from: int | None = None
    """For a state that was fitted on observed weather, the time of the first run that it took."""

    def screened(self, tables: Tables, grid: Grid, steps: range) -> tuple[Tables, pd.DataFrame]:
        """The tables with suspect weather blanked, and the suspects within these steps."""
        span = grid.times_at(np.array([steps.start, steps.stop]))
        flagged = []
        for name in ("weather", "weather_forecasts"):
            frame = getattr(tables, name)
            if frame is not None and self.ranges:
                clean, suspects = screen(frame, self.stations[WEATHER], self.ranges, span)
                tables = attrs.evolve(tables, **{name: clean})
                flagged.append(suspects)
        return tables, join_flagged(flagged, grid)

    def copy(self) -> Self:
        return attrs.evolve(self, stations=copy.deepcopy(self.stations))

    def columns(self, role: str) -> list[str]:
        return list(self.stations[role].anchors) if role in self.stations else []

    def take_runs(
        self, tables: Tables, hierarchy: Hierarchy, grid: Grid, issued: int | None = None
    ) -> None:
        """Keep the tables' runs. Given `issued`, a forecast with no issue time is a run of then."""
        if not self.weather_runs and tables.weather_forecasts is not None:
            self._start_runs(tables.weather_forecasts, issued)
        if self.weather_runs and tables.weather_forecasts is not None:
            self._take_weather_runs(tables.weather_forecasts, grid)
        if self.weather_runs and tables.weather is not None and issued is not None:
            times = grid.clock(np.full(len(tables.weather), issued))
            self._take_weather_runs(tables.weather.assign(**{ISSUED: times}), grid)
        if self.outside_runs and tables.forecasts is not None:
            new = as_runs(tables.forecasts, self.models, hierarchy, grid, issued, self.latency)
            self.outside_runs = merged(self.outside_runs, new)

    def _take_weather_runs(self, frame: pd.DataFrame, grid: Grid) -> None:
        if absent := [column for column in self.weather_runs if column not in frame]:
            notify(f"These weather forecasts have no {listing(absent)}.")
        providers = dict(self.providers)
        sent = by_provider(frame, self.weather_runs, self.stations[WEATHER], grid)
        self.weather_runs = merged(self.weather_runs, sent.get("", {}).pop("", {}))
        for name, members in sent.items():
            if name in providers:
                providers[name] = providers[name].plus(members)
            elif members:
                providers[name] = Provider.of(members)
        self.providers = dict(sorted(providers.items()))

    def _start_runs(self, frame: pd.DataFrame, issued: int | None) -> None:
        """From its first run on, a state that was fitted on observed weather reads forecasts."""
        columns = [name for name in self.columns(WEATHER) if name not in self.past_only]
        if len(frame) and any(column in frame for column in columns):
            stations = len(self.stations[WEATHER].labels)
            self.weather_runs = dict.fromkeys(columns, Runs.empty(stations))
            first = int(seconds_of(pd.DatetimeIndex(frame[ISSUED])).min())
            self.runs_from = first if issued is None else min(first, issued)

    def all_runs(self) -> dict[tuple[str, ...], Runs]:
        """Of the weather and of the outside models, each under a key of its own."""
        runs: dict[tuple[str, ...], Runs] = {}
        runs |= {("outside", model): sent for model, sent in self.outside_runs.items()}
        runs |= {(WEATHER, column): sent for column, sent in self.weather_runs.items()}
        for name, provider in self.providers.items():
            for member, columns in {"": provider.mean, **provider.members}.items():
                runs |= {(WEATHER, column, name, member): sent for column, sent in columns.items()}
        return runs

    def forget_runs(self, timeline: Timeline, position: int, window: int) -> None:
        """Drop what an engine at this position, with this window of weather, cannot need."""
        weather_before, members_before = position - window, position - 2 * timeline.delay
        self.providers = {
            name: provider.since(weather_before, members_before)
            for name, provider in self.providers.items()
        }
        self.weather_runs = {
            column: runs.since(weather_before) for column, runs in self.weather_runs.items()
        }
        self.outside_runs = {
            model: runs.since(position) for model, runs in self.outside_runs.items()
        }

    def observed(self, tables: Tables, hierarchy: Hierarchy, grid: Grid, steps: range) -> Batch:
        """The next steps as they turned out."""
        series = self.observed_series(tables, grid, steps)
        return Batch(steps.start, series, self.undated(tables, hierarchy, grid, steps))

    def nothing(self, nodes: int, step: int) -> Batch:
        """A batch of no steps."""
        series = {
            column: np.empty((0, len(stations.labels)))
            for stations in self.stations.values()
            for column in stations.anchors
        }
        undated_models = 0 if self.outside_runs else len(self.models)
        return Batch(step, series, np.empty((0, nodes, undated_models)))

    def revised(
        self, batch: Batch, tables: Tables, hierarchy: Hierarchy, grid: Grid, first: int
    ) -> tuple[Batch, Mask]:
        """The batch as the tables now have it from step `first` on, and the steps that changed.

        An outside forecast can come late, but one that came stands: it was issued.
        """
        is_open = np.array(batch.steps) >= first
        changed = np.zeros(len(batch.steps), dtype=bool)
        series, outside = dict(batch.series), batch.outside
        for role, stations in self.stations.items():
            frame = tables.of_role(role)
            for column in stations.anchors:
                if frame is not None and column in frame and is_open.any():
                    new = stations.within(frame, column, grid, batch.steps)
                    is_revised = differs(new, series[column]) & is_open[:, None]
                    series[column] = np.where(is_revised, new, series[column])
                    changed |= is_revised.any(axis=1)
        if tables.forecasts is not None and np.isnan(outside).any():
            new = self.undated(tables, hierarchy, grid, batch.steps)
            is_late = np.isnan(outside) & ~np.isnan(new) & is_open[:, None, None]
            outside = np.where(is_late, new, outside)
            changed |= is_late.any(axis=(1, 2))
        return Batch(batch.first, series, outside), changed

    def observed_series(self, tables: Tables, grid: Grid, steps: range) -> dict[str, Array]:
        """Each column of the weather and the covariates at the next steps: (steps, stations)."""
        series: dict[str, Array] = {}
        for role, stations in self.stations.items():
            frame = self._table_for(tables, role)
            if frame is None:
                raise _missing(role, grid, steps, f"--{role}")
            series |= stations.on_grid(frame, self.columns(role), grid, steps, strict=False)
        return series

    def _table_for(
        self, tables: Tables, role: str, issued: int | None = None
    ) -> pd.DataFrame | None:
        """With no table of weather, the last forecast of each time stands in for it."""
        if role == WEATHER and tables.weather is None and tables.weather_forecasts is not None:
            return as_observed(tables.weather_forecasts, self.stations[role].keys, issued)
        return tables.of_role(role)

    def foreseen(
        self,
        tables: Tables,
        hierarchy: Hierarchy,
        timeline: Timeline,
        rows: Rows,
        strict: bool = True,
    ) -> Batch:
        """The steps of `rows`, which are not yet observed, as their issue expects them.

        A column that is known only up to the cutoff keeps its last value. Models read that only
        when the load's feed is late. For the steps that such a feed lacks, pass ``strict=False``:
        gaps in the tables are then bridged, not refused.
        """
        steps = range(rows.targets[0], rows.targets[-1] + 1)
        grid, issued = timeline.grid, int(rows.issued[-1])
        series: dict[str, Array] = {}
        for role, stations in self.stations.items():
            series |= stations.last_values(len(steps))
            known_ahead = [
                column
                for column in stations.anchors
                if column not in self.past_only and column not in self.weather_runs
            ]
            if known_ahead:
                frame = self._table_for(tables, role, issued)
                if frame is None:
                    raise _missing(role, grid, steps, f"--{role}")
                series |= stations.on_grid(frame, known_ahead, grid, steps, strict)

        has_weather = tables.weather is not None or tables.weather_forecasts is not None
        needs_runs = strict and not has_weather and not timeline.past_years
        issue = np.array([steps.start - 1]), np.array([issued])
        for column, unnamed in self.weather_runs.items():
            named = [p.mean[column] for p in self.providers.values() if column in p.mean]
            sent = [as_sent(runs, grid, *issue, len(steps))[:, 0] for runs in (unnamed, *named)]
            values = with_all_stations(mean_of_known(np.stack(sent), axis=0))
            if needs_runs and np.isnan(values).all():
                raise _missing("weather forecast", grid, steps, "--weather-forecasts")
            series[column] = np.where(np.isnan(values), series[column], values)

        relies_on_kept_runs = strict and self.outside_runs and tables.forecasts is None
        if relies_on_kept_runs and np.isnan(self.outside_at(rows, None)).all():
            raise _missing("base forecasts", grid, steps, "--forecasts")
        return Batch(steps.start, series, self.undated(tables, hierarchy, grid, steps))

    def report_extremes(self, batch: Batch, grid: Grid) -> None:
        """Tell the user of weather beyond the range of the training period."""
        for column, (low, high) in self.ranges.items():
            values = batch.series[column]
            excess = np.maximum(low - values, values - high)
            if excess.max() > 0:
                step, station = np.unravel_index(excess.argmax(), excess.shape)
                notify(
                    f'"{column}" is expected to reach {values[step, station]:.4g} at '
                    f"{grid.time(batch.first + int(step))}, beyond the {low:.4g} to {high:.4g} of "
                    "the training period. The forecast is less sure there."
                )

    def outside_at(self, rows: Rows, batch: Batch | None) -> Array:
        """The outside forecasts that the rows' issues had: (rows, nodes, models)."""
        if batch is not None and not self.outside_runs:
            has_every_step = len(rows) == len(batch.steps)
            return (
                batch.outside if has_every_step else batch.outside[rows.targets - batch.steps.start]
            )
        latest = [
            self.outside_runs[model].latest(rows.targets, rows.issued) for model in self.models
        ]
        return np.stack(latest, axis=2)

    def undated(self, tables: Tables, hierarchy: Hierarchy, grid: Grid, steps: range) -> Array:
        """The outside forecasts that are not kept as runs: (steps, nodes, models)."""
        if self.outside_runs or not self.models:
            return np.empty((len(steps), hierarchy.size, 0))
        if tables.forecasts is None:
            raise _missing("base forecasts", grid, steps, "--forecasts")
        if not is_dated(tables.forecasts):
            return align_forecasts(tables.forecasts, self.models, hierarchy, grid, steps)
        notify(
            "The last base forecast of each step is used, whenever it was issued. To give each "
            f"issue only those that it had, {REFIT} takes past ones with their issue times: "
            "--set data.forecasts=FILE."
        )
        by_model = as_runs(tables.forecasts, self.models, hierarchy, grid, None, 0).values()
        end_of_time = np.array([np.iinfo(np.intp).max])
        return np.stack([runs.latest(np.array(steps), end_of_time) for runs in by_model], axis=2)


def _missing(table: str, grid: Grid, steps: range, flag: str) -> InputError:
    verb, pronoun = ("are", "them") if table.endswith("s") else ("is", "it")
    span = f"{grid.time(steps[0])} to {grid.time(steps[-1])}"
    return InputError(f"The {table} {verb} missing for {span}. Pass {pronoun} with {flag}.")
