"""Days and paths as the long tables that users get, and what the paths' table will weigh."""

import shutil
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path

import attrs
import numpy as np
import pandas as pd

from hplug_core.engine.aggregation.memory import GB, machine_memory
from hplug_core.engine.distributions.paths import Sampler
from hplug_core.engine.recipe import Recipe
from hplug_core.errors import REFIT, InputError
from hplug_core.forecasts.days import MEASURES, Curves, Days
from hplug_core.forecasts.levels import bound_columns, quantile_columns
from hplug_core.forecasts.outputs import Issued
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array
from hplug_core.runtime.notices import notify
from hplug_core.runtime.progress import track
from hplug_core.time.timeline import Timeline

FILE_BYTES, MEMORY_BYTES = 9, 100
"""For a row of paths: in Parquet, and in a DataFrame while it is put together."""
NOTEWORTHY_BYTES = GB // 10


@attrs.frozen(eq=False)
class IssueTables:
    """Makes the tables of days and of paths for some issues, of which the last may be cut short."""

    recipe: Recipe
    hierarchy: Hierarchy
    timeline: Timeline
    issued: Issued

    @property
    def days(self) -> Days | None:
        """None if the schedule's issues are too short for a day."""
        if self.issued.wholes is None or (days := self.issued.wholes.days) is None:
            return None
        return days[np.isin(days.rows.issued, self.issued.rows.issued)]

    def required_days(self) -> Days:
        if (days := self.days) is not None:
            return days
        if not self.timeline.schedule:
            raise InputError(
                'Daily sums and peaks need a [schedule], such as issue = "09:00", and this study '
                "has none."
            )
        raise InputError(self._no_day)

    @property
    def _no_day(self) -> str:
        return (
            f"There are no daily sums or peaks, since no whole local day of steps is forecast "
            f"here by an issue {self.timeline.schedule}. Use [schedule] days_ahead = 1 or more, "
            "and steps of a day or less."
        )

    def daily(self, observed: bool) -> pd.DataFrame:
        """Node by node, then by issue, day and measure."""
        days = self.required_days()
        if not len(days.rows):
            notify(self._no_day)
        return self._of_periods(days, observed)

    def periods(self, unit: str) -> Days | None:
        """The weeks or the months, or None if no issue covers one whole."""
        if (wholes := self.issued.wholes) is None:
            return None
        if (periods := wholes.weeks if unit == "week" else wholes.months) is None:
            return None
        periods = periods[np.isin(periods.rows.issued, self.issued.rows.issued)]
        return periods if len(periods.rows) else None

    def required_periods(self, unit: str) -> Days:
        if (periods := self.periods(unit)) is not None:
            return periods
        span, days = ("Monday to Sunday", 13) if unit == "week" else ("first to last day", 61)
        none = self.required_days()[np.empty(0, np.intp)]
        notify(
            f"There are no {unit}ly sums or peaks, since no issue here covers a {unit} from its "
            f"{span}. With [schedule] days_ahead = {days} or more, every issue does."
        )
        return none

    def by_period(self, unit: str, observed: bool) -> pd.DataFrame:
        """As `daily`, for each "week" or "month"."""
        return self._of_periods(self.required_periods(unit), observed)

    def _of_periods(self, days: Days, observed: bool) -> pd.DataFrame:
        grid = self.timeline.grid
        shape = self.hierarchy.size, len(days.rows), len(MEASURES)
        node, row, measure = np.indices(shape).reshape(3, -1)

        def flat(values: Array) -> Array:
            return np.moveaxis(values, 2, 0).ravel()

        table = {
            "unique_id": pd.Index(self.hierarchy.ids, dtype="str")[node],
            "ds": grid.times_at(days.rows.targets)[row],
            "issued": grid.clock(days.rows.issued)[row],
            "cutoff": grid.times_at(self.issued.cutoffs_by_node(days.rows, grid)[node, row]),
            "measure": pd.Index(MEASURES, dtype="str")[measure],
            **({"y": flat(days.y)} if observed else {}),
            "forecast": flat(days.forecast),
        }
        for names, values in (
            (bound_columns(self.recipe.levels), days.bounds),
            (quantile_columns(self.recipe.quantiles), days.quantiles),
        ):
            table |= {name: flat(values[:, :, i]) for i, name in enumerate(names)}
        is_peak = measure == MEASURES.index("peak")
        table["peak_time"] = grid.times_at(days.peak_steps[row, node]).where(is_peak)
        return pd.DataFrame(table, copy=False)

    @property
    def path_rows(self) -> int:
        return len(self.issued.rows) * self.hierarchy.size * self.recipe.paths

    def draws(self, label: str) -> Iterator[tuple[Curves, Array]]:
        """Each issue, with its paths: (steps, paths, nodes)."""
        if self.issued.wholes is None or not self.recipe.paths:
            raise InputError(
                "There are no paths, since the study asks for none. Set [intervals] paths = 200, "
                f"say. For a running state, {REFIT} takes --set intervals.paths=200."
            )
        sampler = Sampler(self.recipe, self.hierarchy, self.issued.wholes)
        starts = np.unique(self.issued.rows.issued, return_index=True)[1]
        issues = [self.issued.curves[first:stop] for first, stop in pairwise([*starts, None])]
        return ((issue, sampler.draw(issue)) for issue in track(issues, label, len(issues)))

    def paths_in_parts(self, rows: int) -> Iterator[pd.DataFrame]:
        """Issue by issue, then by node, step and path. A part has whole nodes of its issues."""
        pieces = (
            self._part(issue, paths, slice(first, first + size))
            for issue, paths in self.draws("Paths")
            for size in [max(rows // (len(paths) * self.recipe.paths), 1)]
            for first in range(0, self.hierarchy.size, size)
        )
        return _gathered(pieces, rows)

    def paths(self) -> pd.DataFrame:
        if (needed := self.path_rows * MEMORY_BYTES) > machine_memory() / 2:
            raise InputError(
                f"The paths have {self.path_rows:,} rows and need about {needed / GB:,.0f} GB, "
                "over half of this machine's memory. Take them from paths_in_parts()."
            )
        return next(self.paths_in_parts(self.path_rows))

    def _part(self, issue: Curves, paths: Array, nodes: slice) -> pd.DataFrame:
        grid = self.timeline.grid
        values = np.moveaxis(paths[:, :, nodes], 2, 0)
        count, steps, samples = values.shape
        table = {
            "issued": grid.clock(issue.rows.issued[:1]).repeat(values.size),
            "unique_id": pd.Index(self.hierarchy.ids[nodes], dtype="str").repeat(steps * samples),
            "ds": grid.times_at(np.tile(issue.rows.targets, count)).repeat(samples),
            "path": np.tile(np.arange(samples), count * steps),
            "forecast": values.ravel(),
        }
        return pd.DataFrame(table, copy=False)


def _gathered(pieces: Iterator[pd.DataFrame], rows: int) -> Iterator[pd.DataFrame]:
    """Join consecutive pieces into parts of at most this many rows."""
    held: list[pd.DataFrame] = []
    count = 0
    for piece in pieces:
        if held and count + len(piece) > rows:
            yield pd.concat(held, ignore_index=True)
            held.clear()
            count = 0
        held.append(piece)
        count += len(piece)
    yield pd.concat(held, ignore_index=True)


def weigh_paths(recipe: Recipe, timeline: Timeline, nodes: int, steps: range) -> None:
    """Refuse or tell of paths that will be large, before a backtest of these steps trains."""
    if not recipe.paths:
        return
    if (needed := 8 * timeline.longest_lead * nodes * recipe.paths) > machine_memory() / 4:
        raise InputError(
            f"[intervals] paths = {recipe.paths:,} needs about {needed / GB:,.0f} GB for one "
            "issue, over a quarter of this machine's memory. Ask for fewer."
        )
    first, stop = steps.start, steps.stop
    issues = timeline.whole_issues(first - timeline.longest_lead, stop)
    sizes = (np.minimum(issues.stops, stop) - issues.cutoffs - 1).clip(0)[issues.stops > first]
    rows = (int(sizes.sum()) if timeline.schedule else len(steps)) * nodes * recipe.paths
    if rows * FILE_BYTES > NOTEWORTHY_BYTES:
        notify(
            f"The paths will have about {rows:,} rows, and take {rows * FILE_BYTES / GB:,.1f} GB "
            "when written."
        )


def check_room(rows: int, target: Path) -> None:
    """Refuse paths that the disk has no room for. As CSV they take about eight times more."""
    needed = rows * FILE_BYTES * (8 if target.suffix.lower() == ".csv" else 1)
    folder = next(parent for parent in target.resolve().parents if parent.exists())
    if needed > (free := shutil.disk_usage(folder).free):
        raise InputError(
            f"{target} would have {rows:,} rows and take about {needed / GB:,.1f} GB, but the disk "
            f"has {free / GB:,.1f} GB free. Lower [intervals] paths, or shorten the evaluation or "
            "the horizon."
        )
