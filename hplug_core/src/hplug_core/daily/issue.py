"""What a running forecaster issues."""

import os
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import Self

import attrs
import pandas as pd

from hplug_core.daily.inputs import Inputs
from hplug_core.files.parts import write_parts
from hplug_core.forecasts.outputs import STRATEGIES
from hplug_core.results.issue_tables import IssueTables, check_room
from hplug_core.results.step_tables import issued_table

Edit = Callable[[pd.DataFrame], pd.DataFrame]


@attrs.frozen(eq=False, repr=False)
class Issue:
    """One issue's tables. They have the backtest's columns and numbers, with no ``y``."""

    _tables: IssueTables
    _find_used: Callable[[], Inputs]
    time: pd.Timestamp
    """When it is issued. With no schedule, that is the end of the last reading."""
    is_recomputed: bool
    """Whether the state has reached the next issue's cutoff, so that this one's time is over."""
    flagged: pd.DataFrame
    """The expected weather that was set aside: ``series, ds, value, reason``."""
    unit: str | None = None
    """The load's unit, if it is known."""
    notices: list[str] = attrs.field(factory=list)
    is_hypothetical: bool = False
    """Whether it answers a question of "what if", and so does not count as issued."""
    _edits: tuple[tuple[str, Edit], ...] = ()

    @property
    def step(self) -> str:
        """The length of its steps, such as "30min", "1d" or "1mo"."""
        return str(self._tables.timeline.grid.step)

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """Each node and step, with its intervals and quantiles."""
        tables = self._tables
        table = issued_table(
            tables.issued, tables.hierarchy.ids, tables.timeline, tables.recipe, ["forecast"]
        )
        return self._edited("forecasts", table)

    @cached_property
    def daily(self) -> pd.DataFrame:
        """Each node's sum and peak for each whole local day."""
        return self._edited("daily", self._tables.daily(observed=False))

    @cached_property
    def weekly(self) -> pd.DataFrame:
        """As `daily`, for each whole week from Monday."""
        return self._edited("weekly", self._tables.by_period("week", observed=False))

    @cached_property
    def monthly(self) -> pd.DataFrame:
        """As `daily`, for each whole calendar month."""
        return self._edited("monthly", self._tables.by_period("month", observed=False))

    @property
    def paths(self) -> pd.DataFrame:
        """``issued, unique_id, ds, path, forecast``."""
        return self._edited("paths", self._tables.paths())

    @cached_property
    def used(self) -> Inputs:
        """The weather, covariates and outside forecasts that it expected at each of its steps."""
        return self._find_used()

    @property
    def strategies(self) -> pd.DataFrame:
        """The engine's own forecast after each of its steps, in the columns of a backtest."""
        tables = self._tables
        return issued_table(
            tables.issued, tables.hierarchy.ids, tables.timeline, tables.recipe, STRATEGIES
        )

    def with_paths(self, count: int) -> Self:
        """A copy with so many paths, whatever the study asks for. The issue must span a day."""
        recipe = attrs.evolve(self._tables.recipe, paths=count)
        return attrs.evolve(self, tables=attrs.evolve(self._tables, recipe=recipe))

    def paths_in_parts(self, rows: int = 1_000_000) -> Iterator[pd.DataFrame]:
        """`paths` in parts of whole nodes and about this many rows, to spare memory."""
        return (self._edited("paths", part) for part in self._tables.paths_in_parts(rows))

    def write_paths(self, path: str | os.PathLike[str]) -> None:
        """Write `paths` as CSV or Parquet, as the name says, a part at a time."""
        check_room(self._tables.path_rows, Path(path))
        write_parts(self.paths_in_parts(), Path(path))

    def edited(
        self,
        *,
        forecasts: Edit | None = None,
        daily: Edit | None = None,
        weekly: Edit | None = None,
        monthly: Edit | None = None,
        paths: Edit | None = None,
        hypothetical: bool = False,
    ) -> Self:
        """A copy whose tables pass through these functions. That of the paths gets each part."""
        given = {"forecasts": forecasts, "daily": daily, "paths": paths}
        given |= {"weekly": weekly, "monthly": monthly}
        edits = [(name, edit) for name, edit in given.items() if edit is not None]
        return attrs.evolve(
            self, edits=(*self._edits, *edits), is_hypothetical=self.is_hypothetical or hypothetical
        )

    def _edited(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        for edited, edit in self._edits:
            if edited == name:
                table = edit(table)
        return table
