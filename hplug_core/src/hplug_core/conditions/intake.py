"""Aligning the tables that come with the load: weather, covariates and outside forecasts."""

import copy
from collections.abc import Mapping
from typing import Self, cast

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.outside import align_forecasts, as_runs, is_dated
from hplug_core.conditions.runs import Runs
from hplug_core.conditions.stations import COVARIATES, WEATHER, Stations
from hplug_core.conditions.weather_runs import ISSUED, as_observed, expected, on_steps
from hplug_core.conditions.weather_screen import Range, screen
from hplug_core.errors import InputError, listing
from hplug_core.hierarchy import Hierarchy
from hplug_core.meters.sources import differs
from hplug_core.meters.suspects import join_flagged
from hplug_core.protocols import Array, Mask
from hplug_core.runtime.notices import notify
from hplug_core.time.grid import Grid
from hplug_core.time.lanes import Rows


@attrs.frozen(eq=False)
class Tables:
    """As the readers give them."""

    weather: pd.DataFrame | None = None
    weather_forecasts: pd.DataFrame | None = None
    covariates: pd.DataFrame | None = None
    forecasts: pd.DataFrame | None = None


@attrs.frozen(eq=False)
class Batch:
    """What is known of some steps beside their load."""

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
        series = {c: np.concatenate([v, later.series[c]]) for c, v in self.series.items()}
        return Batch(self.first, series, np.concatenate([self.outside, later.outside]))


@attrs.define(eq=False)
class Intake:
    """What must be remembered of the tables so far to take the next ones."""

    stations: dict[str, Stations]  # by role
    past_only: tuple[str, ...]
    """The columns that are known only up to the cutoff."""
    weather_runs: dict[str, Runs]  # by column
    models: tuple[str, ...]
    """Those of the outside forecasts."""
    outside_runs: dict[str, Runs]
    """By model, if the outside forecasts carry issue times."""
    ranges: dict[str, Range]
    """Of each column of the weather in training, if it is screened."""

    def screened(self, tables: Tables, grid: Grid, steps: range) -> tuple[Tables, pd.DataFrame]:
        """The tables without suspect weather, and the list of that within these steps."""
        span = grid.times_at(np.array([steps.start, steps.stop]))
        flagged: list[pd.DataFrame] = []
        for name in ("weather", "weather_forecasts") if self.ranges else ():
            if (frame := getattr(tables, name)) is not None:
                self.stations[WEATHER].require(frame)
                frame, found = screen(frame, self.stations[WEATHER], self.ranges, span)
                tables, flagged = attrs.evolve(tables, **{name: frame}), [*flagged, found]
        return tables, join_flagged(flagged, grid)

    def copy(self) -> Self:
        return attrs.evolve(self, stations=copy.deepcopy(self.stations))

    def columns(self, role: str) -> list[str]:
        return list(self.stations[role].anchors) if role in self.stations else []

    def take_runs(
        self, tables: Tables, hierarchy: Hierarchy, grid: Grid, issued: int | None = None
    ) -> None:
        """Add the forecasts that carry issue times. With `issued`, those with none take that."""
        runs = [tables.weather_forecasts]
        if issued is not None and tables.weather is not None:
            times = grid.clock(np.full(len(tables.weather), issued))
            runs.append(tables.weather.assign(**{ISSUED: times}))
        for frame in (frame for frame in runs if frame is not None and self.weather_runs):
            if absent := [column for column in self.weather_runs if column not in frame]:
                notify(f"These weather forecasts have no {listing(absent)}.")
            stations = self.stations[WEATHER]
            new = {c: on_steps(frame, c, stations, grid) for c in self.weather_runs if c in frame}
            self.weather_runs = _plus(self.weather_runs, new)
        if self.outside_runs and tables.forecasts is not None:
            new = as_runs(tables.forecasts, self.models, hierarchy, grid, issued)
            self.outside_runs = _plus(self.outside_runs, new)

    def forget_runs(self, weather_before: int, outside_before: int) -> None:
        self.weather_runs = {c: runs.since(weather_before) for c, runs in self.weather_runs.items()}
        self.outside_runs = {m: runs.since(outside_before) for m, runs in self.outside_runs.items()}

    def observed(self, tables: Tables, hierarchy: Hierarchy, grid: Grid, steps: range) -> Batch:
        """The next steps as they turned out."""
        series = self.observed_series(tables, grid, steps)
        return Batch(steps.start, series, self.undated(tables, hierarchy, grid, steps))

    def nothing(self, nodes: int, step: int) -> Batch:
        """A batch of no steps."""
        series = {
            c: np.empty((0, len(s.labels))) for s in self.stations.values() for c in s.anchors
        }
        return Batch(
            step, series, np.empty((0, nodes, 0 if self.outside_runs else len(self.models)))
        )

    def revised(
        self, batch: Batch, tables: Tables, hierarchy: Hierarchy, grid: Grid, first: int
    ) -> tuple[Batch, Mask]:
        """The batch as the tables now have it from step `first` on, and the steps that changed.

        An outside forecast can come late, but one that came stands: it was issued.
        """
        steps, series, outside = batch.steps, dict(batch.series), batch.outside
        is_open, changed = np.array(steps) >= first, np.zeros(len(steps), dtype=bool)
        for role, stations in self.stations.items() if is_open.any() else ():
            frame = tables.covariates if role == COVARIATES else tables.weather
            for column in (c for c in stations.anchors if frame is not None and c in frame):
                new = stations.within(cast(pd.DataFrame, frame), column, grid, steps)
                other = differs(new, series[column]) & is_open[:, None]
                series[column] = np.where(other, new, series[column])
                changed |= other.any(axis=1)
        if tables.forecasts is not None and np.isnan(outside).any():
            new = self.undated(tables, hierarchy, grid, steps)
            late = np.isnan(outside) & ~np.isnan(new) & is_open[:, None, None]
            outside, changed = np.where(late, new, outside), changed | late.any(axis=(1, 2))
        return Batch(batch.first, series, outside), changed

    def observed_series(self, tables: Tables, grid: Grid, steps: range) -> dict[str, Array]:
        series: dict[str, Array] = {}
        for role, stations in self.stations.items():
            frame = self.observations(tables, role)
            if frame is None:
                raise _missing(role, grid, steps)
            series |= stations.on_grid(frame, self.columns(role), grid, steps, strict=False)
        return series

    def observations(self, tables: Tables, role: str) -> pd.DataFrame | None:
        """With no observed weather, the last forecast of each time stands in for it."""
        if role == COVARIATES:
            return tables.covariates
        if tables.weather is None and tables.weather_forecasts is not None:
            return as_observed(tables.weather_forecasts, self.stations[role].keys)
        return tables.weather

    def foreseen(
        self, tables: Tables, hierarchy: Hierarchy, grid: Grid, rows: Rows, strict: bool = True
    ) -> Batch:
        """The steps of `rows`, from the first unobserved one on, as their issue expects them.

        What is known only up to the cutoff keeps its last value. Only a late feed reads that, and
        the steps that it lacks are not `strict`: their gaps are bridged.
        """
        steps, issued = range(rows.targets[0], rows.targets[-1] + 1), int(rows.issued[-1])
        series = {}
        for role, stations in self.stations.items():
            ahead = [
                c for c in self.columns(role) if c not in (*self.past_only, *self.weather_runs)
            ]
            for column, anchors in stations.anchors.items():
                last = np.where(np.isnan(anchors[:, 1]), np.nanmean(anchors[:, 1]), anchors[:, 1])
                series[column] = np.tile(last, (len(steps), 1))
            frame = tables.covariates if role == COVARIATES else tables.weather
            if role == WEATHER and frame is None and tables.weather_forecasts is not None:
                frame = as_observed(tables.weather_forecasts, stations.keys, issued)
            if ahead and frame is None:
                raise _missing(role, grid, steps)
            if ahead and frame is not None:
                series |= stations.on_grid(frame, ahead, grid, steps, strict)
        for column, runs in self.weather_runs.items():
            start = np.array([steps.start - 1])
            values = expected(runs, grid, start, np.array([issued]), len(steps))[:, 0]
            is_given = tables.weather is not None or tables.weather_forecasts is not None
            if strict and not is_given and np.isnan(values).all():
                raise _missing("weather forecast", grid, steps, "--weather-forecasts")
            series[column] = np.where(np.isnan(values), series[column], values)
        relies_on_kept = strict and self.outside_runs and tables.forecasts is None
        if relies_on_kept and np.isnan(self.outside_at(rows, None)).all():
            raise _missing_forecasts(grid, steps)
        return Batch(steps.start, series, self.undated(tables, hierarchy, grid, steps))

    def report_extremes(self, batch: Batch, grid: Grid) -> None:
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
            whole = len(rows) == len(batch.steps)
            return batch.outside if whole else batch.outside[rows.targets - batch.steps.start]
        latest = [self.outside_runs[m].latest(rows.targets, rows.issued) for m in self.models]
        return np.stack(latest, axis=2)

    def undated(self, tables: Tables, hierarchy: Hierarchy, grid: Grid, steps: range) -> Array:
        if self.outside_runs or not self.models:
            return np.empty((len(steps), hierarchy.size, 0))
        if tables.forecasts is None:
            raise _missing_forecasts(grid, steps)
        if not is_dated(tables.forecasts):
            return align_forecasts(tables.forecasts, self.models, hierarchy, grid, steps)
        notify(
            "The last base forecast of each step is used, whenever it was issued. To give each "
            "issue only those that it had, fit with a [schedule] and their issue times."
        )
        runs = as_runs(tables.forecasts, self.models, hierarchy, grid, None).values()
        issued = np.array([np.iinfo(np.intp).max])
        return np.stack([own.latest(np.array(steps), issued) for own in runs], axis=2)


def _plus(held: Mapping[str, Runs], new: Mapping[str, Runs]) -> dict[str, Runs]:
    return {name: runs.plus(new[name]) if name in new else runs for name, runs in held.items()}


def _missing(role: str, grid: Grid, steps: range, flag: str = "") -> InputError:
    verb, it = ("are", "them") if role.endswith("s") else ("is", "it")
    span = f"{grid.time(steps[0])} to {grid.time(steps[-1])}"
    return InputError(
        f"The {role} {verb} missing for {span}. Pass {it} with {flag or f'--{role}'}."
    )


def _missing_forecasts(grid: Grid, steps: range) -> InputError:
    return _missing("base forecasts", grid, steps, "--forecasts")
