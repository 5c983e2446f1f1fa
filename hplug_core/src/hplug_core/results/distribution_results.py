"""What a backtest found of quantiles, paths, and each day's sum and peak."""

from collections.abc import Iterator
from functools import cached_property

import attrs
import pandas as pd

from hplug_core.results.issue_tables import IssueTables
from hplug_core.results.results import Results
from hplug_core.scores.distributions import score_days, score_paths, score_quantiles


@attrs.frozen(eq=False, repr=False)
class DistributionResults(Results):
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
    def paths(self) -> pd.DataFrame:
        """``issued, unique_id, ds, path, forecast``. They are drawn anew, and alike, each time."""
        return self._tables.paths()

    def paths_in_parts(self, rows: int = 1_000_000) -> Iterator[pd.DataFrame]:
        """`paths` in parts of about this many rows, to spare memory."""
        return self._tables.paths_in_parts(rows)

    @cached_property
    def quantile_scores(self) -> pd.DataFrame:
        """Per quantile and level: hit rate and pinball loss, with the CRPS of all the quantiles."""

        def scores(days: int | None) -> pd.DataFrame:
            own = self._rows_of(days).outputs
            return score_quantiles(own.y, own.quantiles, self.quantile_levels, self.hierarchy)

        return self._by_day(scores)

    @cached_property
    def path_scores(self) -> pd.DataFrame:
        """Per level: the CRPS of the paths, and their energy score."""
        draws = self._tables.draws("Scoring paths")
        return score_paths(draws, self.hierarchy, self._loaded.timeline, self._first)

    @cached_property
    def daily_scores(self) -> pd.DataFrame:
        """Per measure, interval and level: bias, MAE, coverage and mean width."""
        days = self._tables.required_days()
        scored, grid = days[days.rows.targets >= self._first], self._loaded.timeline.grid
        return score_days(scored, self.interval_levels, self.hierarchy, grid)

    @property
    def _tables(self) -> IssueTables:
        loaded = self._loaded
        return IssueTables(loaded.recipe, self.hierarchy, loaded.timeline, self._issued)
