"""Aligning the tables that come with the load: weather, covariates and outside forecasts."""

import copy
from collections.abc import Mapping
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.outside import align_forecasts, as_runs, is_dated
from hplug_core.conditions.runs import Runs
from hplug_core.conditions.stations import COVARIATES, WEATHER, Stations
from hplug_core.conditions.weather_runs import ISSUED, as_observed, expected, on_steps
from hplug_core.conditions.weather_screen import Range, screen
from hplug_core.errors import REFIT, InputError, listing
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.sources import differs
from hplug_core.meters.suspects import join_flagged
from hplug_core.protocols import Array, Mask
from hplug_core.runtime.notices import notify
from hplug_core.time.grid import Grid
from hplug_core.time.lanes import Rows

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
    weather_runs: dict[str, Runs]  # by column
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
        if self.weather_runs and tables.weather_forecasts is not None:
            self._take_weather_runs(tables.weather_forecasts, grid)
        if self.weather_runs and tables.weather is not None and issued is not None:
            times = grid.clock(np.full(len(tables.weather), issued))
            self._take_weather_runs(tables.weather.assign(**{ISSUED: times}), grid)
        if self.outside_runs and tables.forecasts is not None:
            new = as_runs(tables.forecasts, self.models, hierarchy, grid, issued, self.latency)
            self.outside_runs = _merged(self.outside_runs, new)

    def _take_weather_runs(self, frame: pd.DataFrame, grid: Grid) -> None:
        if absent := [column for column in self.weather_runs if column not in frame]:
            notify(f"These weather forecasts have no {listing(absent)}.")
        new = {
            column: on_steps(frame, column, self.stations[WEATHER], grid)
            for column in self.weather_runs
            if column in frame
        }
        self.weather_runs = _merged(self.weather_runs, new)

    def forget_runs(self, weather_before: int, outside_before: int) -> None:
        """Drop what the runs say of the steps before these."""
        self.weather_runs = {
            column: runs.since(weather_before) for column, runs in self.weather_runs.items()
        }
        self.outside_runs = {
            model: runs.since(outside_before) for model, runs in self.outside_runs.items()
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
        self, tables: Tables, hierarchy: Hierarchy, grid: Grid, rows: Rows, strict: bool = True
    ) -> Batch:
        """The steps of `rows`, which are not yet observed, as their issue expects them.

        A column that is known only up to the cutoff keeps its last value. Models read that only
        when the load's feed is late. For the steps that such a feed lacks, pass ``strict=False``:
        gaps in the tables are then bridged, not refused.
        """
        steps = range(rows.targets[0], rows.targets[-1] + 1)
        issued = int(rows.issued[-1])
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
        cutoff = np.array([steps.start - 1])
        for column, runs in self.weather_runs.items():
            values = expected(runs, grid, cutoff, np.array([issued]), len(steps))[:, 0]
            if strict and not has_weather and np.isnan(values).all():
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


def _merged(held: Mapping[str, Runs], new: Mapping[str, Runs]) -> dict[str, Runs]:
    return {name: runs.plus(new[name]) if name in new else runs for name, runs in held.items()}


def _missing(table: str, grid: Grid, steps: range, flag: str) -> InputError:
    verb, pronoun = ("are", "them") if table.endswith("s") else ("is", "it")
    span = f"{grid.time(steps[0])} to {grid.time(steps[-1])}"
    return InputError(f"The {table} {verb} missing for {span}. Pass {pronoun} with {flag}.")
