"""What a running forecaster issues."""

import os
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path

import attrs
import pandas as pd

from hplug_core.files.parts import write_parts
from hplug_core.results.issue_tables import IssueTables, check_room
from hplug_core.results.step_tables import issued_table


@attrs.frozen(eq=False, repr=False)
class Issue:
    """One issue's tables. They have the backtest's columns and numbers, with no ``y``."""

    _tables: IssueTables

    @cached_property
    def forecasts(self) -> pd.DataFrame:
        """Each node and step, with its intervals and quantiles."""
        tables = self._tables
        return issued_table(
            tables.issued, tables.hierarchy.ids, tables.timeline, tables.recipe, ["forecast"]
        )

    @cached_property
    def daily(self) -> pd.DataFrame:
        """Each node's sum and peak for each whole local day."""
        return self._tables.daily(observed=False)

    @property
    def paths(self) -> pd.DataFrame:
        """``issued, unique_id, ds, path, forecast``."""
        return self._tables.paths()

    def paths_in_parts(self, rows: int = 1_000_000) -> Iterator[pd.DataFrame]:
        """`paths` in parts of whole nodes and about this many rows, to spare memory."""
        return self._tables.paths_in_parts(rows)

    def write_paths(self, path: str | os.PathLike[str]) -> None:
        """Write `paths` as CSV or Parquet, as the name says, a part at a time."""
        check_room(self._tables.path_rows, Path(path))
        write_parts(self.paths_in_parts(), Path(path))
