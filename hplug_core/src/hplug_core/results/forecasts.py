"""What a backtest forecast, and of which nodes and steps."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.stations import WEATHER
from hplug_core.engine.recipe import unique_names
from hplug_core.errors import InputError, listing, suggestion
from hplug_core.forecasts.levels import bound_columns, quantile_columns
from hplug_core.forecasts.outputs import Issued
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Indices
from hplug_core.results.issue_tables import IssueTables
from hplug_core.results.step_tables import EVERY_COLUMN, column_values, issued_table
from hplug_core.results.weather import describe_days, weather_sources
from hplug_core.scores.node_record import CURVES, curves_of
from hplug_core.study.fitting import Trained
from hplug_core.study.loading import LoadedStudy
from hplug_core.time.duration import Duration
from hplug_core.time.masks import as_slice


@attrs.frozen(eq=False, repr=False)
class BacktestForecasts:
    """A backtest's forecasts as pandas objects."""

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
    def unit(self) -> str | None:
        """The load's unit, from ``[data] unit`` or its header."""
        return self._loaded.sources.readings.details.get("unit")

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
    def days(self) -> pd.DataFrame:
        """By local day: its ``kind``, such as "holiday", and any ``coldest`` and ``warmest`` °C."""
        loaded, steps = self._loaded, self._issued.rows.targets
        return describe_days(loaded.timeline.calendar, steps, loaded.sources.tables.weather)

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
        chosen = slice(None) if nodes is None else self._positions(nodes)
        levels, quantiles = self.interval_levels, self.quantile_levels
        known = [*EVERY_COLUMN, *bound_columns(levels), *quantile_columns(quantiles)]
        if column not in known:
            hint = suggestion(column, known)
            raise InputError(f'The forecasts have no column "{column}". {hint}')
        values = column_values(self._shown.outputs, column, levels, quantiles, chosen)
        return pd.DataFrame(values, self.times.rename("ds"), self._ids[chosen])

    def curves(self, node: str) -> pd.DataFrame:
        """A node at each scored step: ``y``, ``forecast``, ``lower`` and ``upper`` (of the first
        interval), ``naive``, ``benchmark``, and each outside forecast."""
        (position,) = self._positions([node])
        outputs = self._shown.outputs
        curves = curves_of(outputs, slice(None), position)
        outside = outputs.rivals[:, position, 1:]
        values = np.column_stack([curves, outputs.benchmark[:, position], outside])
        names = unique_names([*CURVES, "benchmark", *self._trained.intake.models])
        return pd.DataFrame(values[self.warm_up :], self.times[self.warm_up :].rename("ds"), names)

    @property
    def quantile_levels(self) -> tuple[float, ...]:
        return self._loaded.recipe.quantiles

    @property
    def has_daily(self) -> bool:
        """Whether an issue covers a whole local day."""
        days = self._tables.days
        return days is not None and len(days.rows) > 0

    @property
    def path_rows(self) -> int:
        """How many rows `paths` has; 0 if the study asks for none."""
        return self._tables.path_rows

    @cached_property
    def daily(self) -> pd.DataFrame:
        """Each issue's sum and peak of each node and whole local day, with ``peak_time``."""
        return self._tables.daily(observed=True)

    @property
    def has_weekly(self) -> bool:
        return self._tables.periods("week") is not None

    @property
    def has_monthly(self) -> bool:
        return self._tables.periods("month") is not None

    @cached_property
    def weekly(self) -> pd.DataFrame:
        """As `daily`, for each whole week from Monday."""
        return self._tables.by_period("week", observed=True)

    @cached_property
    def monthly(self) -> pd.DataFrame:
        """As `daily`, for each whole calendar month."""
        return self._tables.by_period("month", observed=True)

    @property
    def paths(self) -> pd.DataFrame:
        """``issued, unique_id, ds, path, forecast``. They are drawn anew, and alike, each time."""
        return self._tables.paths()

    def with_paths(self, count: int) -> Self:
        """The same results with so many paths, whatever the study asks for, if `has_daily`."""
        recipe = attrs.evolve(self._loaded.recipe, paths=count)
        return attrs.evolve(self, loaded=attrs.evolve(self._loaded, recipe=recipe))

    def paths_in_parts(self, rows: int = 1_000_000) -> Iterator[pd.DataFrame]:
        """`paths` in parts of about this many rows, to spare memory."""
        return self._tables.paths_in_parts(rows)

    @property
    def nodes(self) -> pd.DataFrame:
        """Each node's level, and its size in meters."""
        size = self._trained.engine.meters.membership.sum(axis=1).astype(int)
        hierarchy = self.hierarchy
        return pd.DataFrame({"unique_id": hierarchy.ids, "level": hierarchy.levels, "size": size})

    @property
    def experts(self) -> pd.DataFrame | None:
        """If they were asked for: the rows of `forecasts`, with each base forecast in a column.

        It is NaN where an expert was asleep.
        """
        rows, experts = self._issued.rows, self._issued.outputs.experts
        if not experts.shape[2]:
            return None
        grid, ids = self._loaded.timeline.grid, self.hierarchy.ids
        each_node = np.tile(np.arange(len(rows)), len(ids))
        keys = {
            "issued": grid.clock(rows.issued)[each_node],
            "unique_id": pd.Index(ids, dtype="str").repeat(len(rows)),
            "ds": grid.times_at(rows.targets)[each_node],
        }
        names = unique_names([*keys, *self._trained.models])[len(keys) :]
        return pd.DataFrame(
            keys | {name: experts[:, :, n].T.ravel() for n, name in enumerate(names)}
        )

    @property
    def _tables(self) -> IssueTables:
        return IssueTables(self._loaded.recipe, self.hierarchy, self._loaded.timeline, self._issued)

    def _table(self, nodes: slice) -> pd.DataFrame:
        ids = self.hierarchy.ids
        table = issued_table(
            self._issued, ids, self._loaded.timeline, self._loaded.recipe, nodes=nodes
        )
        y = self._issued.outputs.y[:, nodes]
        for sent in self._trained.as_sent:
            y = sent.laid_over(y, self._issued.rows.targets, range(len(ids))[nodes])
            table["y"] = y.T.ravel()
        return table

    @cached_property
    def _shown(self) -> Issued:
        if self.days_ahead is None:
            return self._issued
        ahead = self._issued.rows.days_ahead(self._loaded.timeline.grid)
        return self._issued.latest(ahead == self.days_ahead)

    @cached_property
    def _scored(self) -> dict[int | None, Indices | slice]:
        """The rows that are scored, by days ahead."""
        if self.days_ahead is None:
            return {None: slice(self.warm_up, None)}
        scored = self._issued.rows.targets >= self._first
        ahead = self._issued.rows.days_ahead(self._loaded.timeline.grid)
        return {
            days: as_slice(np.flatnonzero(scored & (ahead == days)))
            for days in np.unique(ahead[scored]).tolist()
        }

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
