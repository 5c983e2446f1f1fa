"""What a backtest found."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.stations import WEATHER
from hplug_core.engine.recipe import unique_names
from hplug_core.errors import InputError, listing, suggestion
from hplug_core.forecasts.levels import quantile_columns
from hplug_core.forecasts.outputs import Issued, Outputs
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Indices
from hplug_core.results.step_tables import EVERY_COLUMN, issued_table
from hplug_core.results.weather import weather_sources
from hplug_core.scores.accuracy import Errors, score_outside
from hplug_core.scores.node_record import CURVES
from hplug_core.scores.significance import significance_table
from hplug_core.scores.squared_errors import squared_errors
from hplug_core.scores.strategies import node_sets, score_intervals, score_strategies
from hplug_core.study.fitting import Trained
from hplug_core.study.loading import LoadedStudy
from hplug_core.time.duration import DAY, Duration
from hplug_core.time.masks import as_slice


@attrs.frozen(eq=False)
class Standardization:
    """One node's features and target at every online step, before and after standardization."""

    before: pd.DataFrame
    """A column per feature, as the loop made them."""
    after: pd.DataFrame
    """The same, as the rule saw them."""
    target: pd.DataFrame
    """Columns ``before``, the observation, and ``after``, its scaled error. NaN if unobserved."""


@attrs.frozen(eq=False, repr=False)
class Results:
    """Forecasts, scores and diagnostics as pandas objects."""

    _loaded: LoadedStudy
    _trained: Trained
    _issued: Issued
    _first: int
    """The first step that is scored."""
    notices: list[str] = attrs.field(factory=list)
    timings: dict[str, float] = attrs.field(factory=dict)
    days_ahead: int | None = None
    """On a schedule, the forecasts that `wide`, `losses` and all else with one row for a step show:
    each step's latest of those made this many days ahead. `at` changes it."""
    _sums: dict[int | None, Errors] = attrs.field(factory=dict)
    _squared: dict[int | None, tuple[pd.DataFrame, pd.DataFrame]] = attrs.field(factory=dict)
    """Both are by days ahead, and `at` hands them on."""

    def __repr__(self) -> str:
        return f"<Backtest of {self.hierarchy.size} nodes, {self.times[0]} to {self.times[-1]}>"

    def at(self, days_ahead: int) -> Self:
        """The same results, showing the forecasts that were made this many days ahead."""
        if days_ahead not in self._scored:
            known = listing(days for days in self._scored if days is not None) or "no [schedule]"
            raise InputError(f"Nothing is forecast {days_ahead} days ahead: the study has {known}.")
        return self if days_ahead == self.days_ahead else attrs.evolve(self, days_ahead=days_ahead)

    @cached_property
    def times(self) -> pd.DatetimeIndex:
        """The steps of the warm-up and the evaluation."""
        return self._loaded.timeline.grid.times_at(self._shown.rows.targets)

    @property
    def scored_times(self) -> pd.DatetimeIndex:
        """The steps that are scored, at any lead."""
        targets = self._issued.rows.targets
        return self._loaded.timeline.grid.times_at(np.unique(targets[targets >= self._first]))

    @property
    def warm_up(self) -> int:
        """How many of `times` come before the evaluation."""
        return self._shown.rows.before(self._first)

    @property
    def hierarchy(self) -> Hierarchy:
        return self._trained.engine.hierarchy

    @property
    def schedule(self) -> str | None:
        """When forecasts are issued, in words."""
        schedule = self._loaded.timeline.schedule
        return str(schedule) if schedule else None

    @property
    def interval_levels(self) -> tuple[float, ...]:
        return self._loaded.recipe.levels

    @property
    def step(self) -> Duration:
        return self._loaded.timeline.grid.step

    @property
    def delay(self) -> int:
        """How many steps late the observations arrive."""
        return self._loaded.timeline.delay

    @property
    def weather_used(self) -> tuple[str, ...]:
        """The columns of the weather that the base forecasts read."""
        return tuple(self._trained.intake.columns(WEATHER))

    @property
    def weather_sources(self) -> dict[str, str]:
        """For each, "forecast", "past" (to the cutoff) or "observed" (in place of a forecast)."""
        return weather_sources(self._trained.intake)

    @property
    def traced_node(self) -> str:
        """The node of `weights` and `standardization`: the total, or else the first node."""
        return self.hierarchy.ids[self._trained.trace.node]

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """``unique_id, ds, y``, the five strategies and the intervals, for each node and step.

        On a schedule there is a row for each issue too, with ``issued`` and ``cutoff``. ``y`` has
        the readings as they were sent, those in `flagged` too, which all else counts as gaps.
        """
        return self._table(slice(None))

    def forecasts_in_parts(self, rows: int = 1_000_000) -> Iterator[pd.DataFrame]:
        """`forecasts` in parts of whole nodes and about this many rows, to spare memory."""
        size = max(rows // len(self._issued.rows), 1)
        for first in range(0, self.hierarchy.size, size):
            yield self._table(slice(first, first + size))

    def wide(self, column: str, nodes: Sequence[str] | None = None) -> pd.DataFrame:
        """One column of `forecasts`, with a row per step and a column per node, or per id given."""
        outputs, chosen = self._outputs, slice(None) if nodes is None else self._positions(nodes)
        bounds = {
            f"forecast-{name}-{level:g}": (side, position)
            for position, level in enumerate(self.interval_levels)
            for side, name in enumerate(("lo", "hi"))
        }
        quantiles = quantile_columns(self._loaded.recipe.quantiles)
        if column in EVERY_COLUMN:
            values = getattr(outputs, column)[:, chosen]
        elif column in bounds:
            side, position = bounds[column]
            margin = outputs.margins[:, side, position][:, chosen]
            values = outputs.forecast[:, chosen] + (margin if side else -margin)
        elif column in quantiles:
            values = outputs.quantiles[:, quantiles.index(column)][:, chosen]
        else:
            hint = suggestion(column, [*EVERY_COLUMN, *bounds, *quantiles])
            raise InputError(f'The forecasts have no column "{column}". {hint}')
        return pd.DataFrame(values, self.times.rename("ds"), self._ids[chosen])

    def curves(self, node: str) -> pd.DataFrame:
        """A node at each scored step: ``y``, ``forecast``, ``lower`` and ``upper`` (of the first
        interval), ``naive``, ``benchmark``, and each outside forecast."""
        (position,), outputs = self._positions([node]), self._outputs
        forecast, margins = outputs.forecast[:, position], outputs.margins[..., position]
        down, up = margins[:, :, 0].T if self.interval_levels else (np.nan, np.nan)
        naive, *outside = outputs.rivals[:, position].T
        own = [outputs.y[:, position], forecast, forecast - down, forecast + up, naive]
        values = np.column_stack([*own, outputs.benchmark[:, position], *outside])
        names = unique_names([*CURVES, "benchmark", *self._trained.intake.models])
        return pd.DataFrame(values[self.warm_up :], self.times[self.warm_up :].rename("ds"), names)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """Per strategy and level: errors, the gain on the benchmark, and skill on the naive."""
        return self._by_day(
            lambda days: score_strategies(
                self._rows_of(days).outputs, self.hierarchy, self._errors_of(days)[0]
            )
        )

    @cached_property
    def accuracy(self) -> pd.DataFrame:
        """Per level: the final forecast's relative error, the naive one's, bias and coverage."""
        sets, levels = node_sets(self.hierarchy), self.interval_levels
        return self._by_day(lambda days: self._errors_for(days).by_level(sets, levels))

    @property
    def node_accuracy(self) -> pd.DataFrame:
        """The same for each node, and the share of its steps that were ``observed``."""
        table = self._errors_for(self.days_ahead).by_node(self.interval_levels)
        share = table["observations"] / len(self._issued.rows[self._scored[self.days_ahead]])
        return pd.concat([self.nodes, table.assign(observed=share)], axis=1)

    @cached_property
    def outside_scores(self) -> pd.DataFrame:
        """Per level: each of ``[data] forecasts`` against the final forecast, where it has any."""
        models, sets = self._trained.intake.models, node_sets(self.hierarchy)
        return self._by_day(lambda days: score_outside(self._rows_of(days), models, sets))

    @cached_property
    def interval_scores(self) -> pd.DataFrame:
        """Per interval and level: coverage, mean width and interval score."""
        hierarchy, levels = self.hierarchy, self.interval_levels
        return self._by_day(
            lambda days: score_intervals(self._rows_of(days).outputs, hierarchy, levels)
        )

    @property
    def losses(self) -> pd.DataFrame:
        """Each scored step's squared error, summed over nodes: a column per strategy and level."""
        return self._losses(self.days_ahead)

    @property
    def node_scores(self) -> pd.DataFrame:
        """Each node's mean squared error by strategy, and the forecast's gain on the benchmark."""
        errors = self._errors_of(self.days_ahead)[1]
        gain = 1 - errors["forecast"] / errors["benchmark"].where(errors["benchmark"] > 0)
        return pd.concat([self.nodes, errors.assign(gain=gain)], axis=1)

    @cached_property
    def significance(self) -> pd.DataFrame:
        """Per strategy and level: the gain, its 95% interval, and a Diebold-Mariano test of it.

        Needs the ``report`` extra.
        """
        return self._by_day(lambda days: significance_table(self._losses(days), self.block))

    @property
    def block(self) -> int:
        """The steps in a day, or in the delay if it is longer: errors within it move together."""
        return max(math.ceil(DAY / self.step.mean_seconds), self.delay)

    @property
    def nodes(self) -> pd.DataFrame:
        """Each node's level, and its size in meters."""
        size = self._trained.engine.meters.membership.sum(axis=1).astype(int)
        hierarchy = self.hierarchy
        return pd.DataFrame({"unique_id": hierarchy.ids, "level": hierarchy.levels, "size": size})

    @property
    def segments(self) -> pd.DataFrame:
        """Each meter's group in each segmentation."""
        table = self._trained.segments
        return table.drop(columns="meter", errors="ignore").reset_index()

    @property
    def candidates(self) -> pd.DataFrame:
        """The settings that the calibration chose among, the most cautious first."""
        return pd.DataFrame(self._loaded.recipe.calibrated())

    @property
    def choices(self) -> "pd.Series[int]":
        """The row of `candidates` in use at each step."""
        return pd.Series(self._outputs.choice, self.times.rename("ds"), name="candidate")

    @property
    def calibration(self) -> pd.DataFrame:
        """The value of each calibrated parameter at each step."""
        return self.candidates.iloc[self._outputs.choice].set_axis(self.times.rename("ds"))

    @property
    def weights(self) -> pd.DataFrame:
        """The traced node's weight on each feature at up to forty steps, in original units."""
        trace, grid = self._trained.trace, self._loaded.timeline.grid
        times = grid.times_at(np.array([block[-1] for block in trace.steps])).rename("ds")
        return pd.DataFrame(trace.weights, times, self._feature_names)

    @property
    def standardization(self) -> Standardization:
        """What the rule of the traced node was given."""
        trace = self._trained.trace
        steps = np.concatenate(trace.steps)
        steps = steps[steps >= self._shown.rows.targets[0]]
        times = self._loaded.timeline.grid.times_at(steps).rename("ds")
        before, after, target = (
            np.concatenate(blocks)[-len(times) :]
            for blocks in (trace.raw, trace.standardized, trace.targets)
        )
        target[np.isnan(target[:, 0])] = np.nan
        return Standardization(
            pd.DataFrame(before, times, self._feature_names, copy=False),
            pd.DataFrame(after, times, self._feature_names, copy=False),
            pd.DataFrame(target, times, ["before", "after"]),
        )

    @property
    def cleaning(self) -> dict[str, Any]:
        """Counts of what was dropped, filled in and replaced."""
        return self._trained.cleaning

    @property
    def flagged(self) -> pd.DataFrame:
        """The values that the screen set aside: ``series, ds, value, reason``."""
        return self._trained.flagged

    @property
    def run(self) -> dict[str, Any]:
        """What ``run.json`` holds: the resolved study, plugins, cleaning counts and timings."""
        components = (*self._loaded.segmenters, *self._loaded.recipe.components)
        return {
            "study": self._loaded.resolved(),
            "plugins": {part.entry.distribution: part.entry.version for part in components},
            "weather": self.weather_sources,
            "cleaning": self.cleaning,
            "notices": self.notices,
            "timings": self.timings,
        }

    @property
    def _feature_names(self) -> list[str]:
        return self._trained.engine.lanes[0].features.names(self.hierarchy, self._trained.models)

    def _table(self, nodes: slice) -> pd.DataFrame:
        ids, timeline = self.hierarchy.ids, self._loaded.timeline
        table = issued_table(self._issued, ids, timeline, self._loaded.recipe, nodes=nodes)
        y, own = self._issued.outputs.y[:, nodes], range(len(ids))[nodes]
        for sent in self._trained.as_sent:
            table["y"] = sent.laid_over(y, self._issued.rows.targets, own).T.ravel()
        return table

    @cached_property
    def _days(self) -> Indices:
        return self._issued.rows.days_ahead(self._loaded.timeline.grid)

    @cached_property
    def _shown(self) -> Issued:
        if self.days_ahead is None:
            return self._issued
        return self._issued.latest(self._days == self.days_ahead)

    @property
    def _outputs(self) -> Outputs:
        return self._shown.outputs

    @cached_property
    def _scored(self) -> dict[int | None, Indices | slice]:
        """The rows that are scored, by days ahead."""
        if self.days_ahead is None:
            return {None: slice(self.warm_up, None)}
        scored = self._issued.rows.targets >= self._first
        found = np.unique(self._days[scored]).tolist()
        return {days: as_slice(np.flatnonzero(scored & (self._days == days))) for days in found}

    def _rows_of(self, days: int | None) -> Issued:
        return self._issued[self._scored[days]]

    def _by_day(self, table_of: Callable[[int | None], pd.DataFrame]) -> pd.DataFrame:
        if self.days_ahead is None:
            return table_of(None)
        parts = [table_of(days).assign(days_ahead=days) for days in self._scored]
        return pd.concat(parts, ignore_index=True)

    def _errors_for(self, days: int | None) -> Errors:
        if days not in self._sums:
            self._sums[days] = Errors.of(self._rows_of(days), self._loaded.timeline.grid)
        return self._sums[days]

    def _errors_of(self, days: int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
        if days not in self._squared:
            self._squared[days] = squared_errors(self._rows_of(days).outputs, self.hierarchy)
        return self._squared[days]

    def _losses(self, days: int | None) -> pd.DataFrame:
        """A step that was forecast more than once that day has the mean of its losses."""
        steps, losses = self._issued.rows.targets[self._scored[days]], self._errors_of(days)[0]
        if (np.diff(steps) <= 0).any():
            losses, steps = losses.groupby(steps).mean(), np.unique(steps)
        return losses.set_axis(self._loaded.timeline.grid.times_at(steps).rename("ds"))

    @cached_property
    def _ids(self) -> "pd.Index[str]":
        return pd.Index(self.hierarchy.ids, name="unique_id")

    def _positions(self, nodes: Sequence[str]) -> Indices:
        ids = [nodes] if isinstance(nodes, str) else list(nodes)
        positions = self._ids.get_indexer(pd.Index(ids))
        if (positions < 0).any():
            unknown = str(ids[positions.argmin()])
            raise InputError(f'There is no node "{unknown}". {suggestion(unknown, self._ids)}')
        return positions
