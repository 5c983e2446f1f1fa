"""What the generators are shown beside the load: weather, covariates and the calendar."""

from collections.abc import Iterable, Mapping
from itertools import pairwise
from typing import Self

import attrs
import numpy as np
import pandas as pd

from hplug_core.conditions.foresight import Foresight, Horizons, Versions
from hplug_core.conditions.holding import SEASONAL, held
from hplug_core.conditions.intake import Intake
from hplug_core.conditions.past_years import PastYears
from hplug_core.conditions.runs import Runs
from hplug_core.conditions.variables import LEAD, Variable
from hplug_core.errors import counted
from hplug_core.protocols import Array
from hplug_core.runtime.notices import notify
from hplug_core.time.calendar import OF_HOLIDAYS
from hplug_core.time.duration import HOUR
from hplug_core.time.lanes import Rows
from hplug_core.time.timeline import Timeline
from hplug_core.time.windows import moving_mean, picked, sliding

HOLIDAYS = "holiday"
_VALUES_AT_ONCE = 4_000_000


@attrs.define(eq=False)
class Series:
    """One column of the weather or the covariates, maybe smoothed, over the window that is kept."""

    column: str
    half_life: float
    past: Array  # (steps, stations), NaN before training

    def extend(self, raw: Array, training: int) -> Array:
        """Take the new steps, and return the window followed by them."""
        if self.half_life:
            # A mean starts the smoothing, since any one reading would linger for a half-life.
            lead = raw[: min(int(self.half_life) + 1, training)]
            start = lead.mean(axis=0) if training else self.past[-1]
            rows = pd.DataFrame(np.vstack([start, raw]))
            raw = rows.ewm(halflife=self.half_life, adjust=False).mean().to_numpy()[1:]
        joined, self.past = sliding(self.past, raw)
        return joined


@attrs.define(eq=False)
class Conditions:
    """The kept windows of the weather and the covariates, and how nodes mix their stations."""

    series: list[Series]
    shares: dict[str, Array]
    """For each column, how much each station counts in each node: (nodes, stations). Under
    `HOLIDAYS`, the same for the regions."""
    regions: tuple[tuple[int, ...], ...] = ()
    """The holidays of each region, in days since 1970, if they differ between meters."""
    seen: dict[str, Array] = attrs.field(factory=dict)
    """The lowest and highest value in training of each column that may be held: (2, stations)."""
    years: PastYears | None = None

    @classmethod
    def start(
        cls, wanted: Iterable[tuple[str, float]], widths: Mapping[str, int], kept: int, nodes: int
    ) -> Self:
        """`wanted` has columns with their half-lives, and `widths` each column's stations."""
        series = [
            Series(column, half_life, np.full((kept, widths[column]), np.nan))
            for column, half_life in sorted(set(wanted))
        ]
        shares = {column: np.full((nodes, width), 1 / width) for column, width in widths.items()}
        return cls(series, shares)

    def extend(
        self, timeline: Timeline, steps: range, raw: Mapping[str, Array], intake: Intake
    ) -> "Outlook":
        training = timeline.training if steps.start == 0 else 0
        if training:
            self.seen = {
                column: np.stack([values[:training].min(axis=0), values[:training].max(axis=0)])
                for column, values in raw.items()
                if column not in SEASONAL
            }
        raw = {column: self.held(column, values) for column, values in raw.items()}
        self._keep_raw(intake.weather_runs)
        past = {
            (series.column, series.half_life): series.extend(raw[series.column], training)
            for series in self.series
        }
        years = self.years.then(raw) if self.years else None
        if years:
            self.years = years.since(steps.stop - years.length - timeline.delay)
        observed = {column: past[column, 0.0] for column in intake.weather_runs}
        foresight = Foresight(timeline, intake, observed, steps.stop, years, self.held)
        return Outlook(self, timeline, steps.stop, past, foresight)

    def expected(
        self, timeline: Timeline, steps: range, raw: Mapping[str, Array], intake: Intake, rows: Rows
    ) -> dict[str, Array]:
        """One issue's mean weather, (rows, stations), of each column with runs."""
        twin = attrs.evolve(self, series=[attrs.evolve(series) for series in self.series])
        foresight = twin.extend(timeline, steps, raw, intake).foresight
        issues, leads = Horizons.of(rows)[0], rows.targets - rows.cutoffs - 1
        return {
            column: foresight.ahead(column, issues, Versions())[leads, 0, 0]
            for column in intake.weather_runs
        }

    def _keep_raw(self, columns: Iterable[str]) -> None:
        """Runs carry on from a column as it was observed, even if models read it only smoothed.

        In a state that starts to take runs, the smoothed past stands in for what was not kept.
        """
        for column in columns:
            kept = [series for series in self.series if series.column == column]
            if all(series.half_life for series in kept):
                self.series.append(Series(column, 0.0, kept[0].past))

    def held(self, column: str, values: Array) -> Array:
        return held(column, values, self.seen[column]) if column in self.seen else values


@attrs.frozen(eq=False)
class Outlook:
    """The conditions over the kept window and some new steps, as each issue knew them."""

    conditions: Conditions
    timeline: Timeline
    stop: int
    past: Mapping[tuple[str, float], Array]
    """What was observed, by column and half-life, up to step `stop`."""
    foresight: Foresight
    versions: Versions = attrs.field(factory=Versions)

    @property
    def runs(self) -> Mapping[str, Runs]:
        return self.foresight.intake.weather_runs

    def with_hindsight(self, hindsight: bool = True) -> "Outlook":
        return attrs.evolve(self, versions=attrs.evolve(self.versions, hindsight=hindsight))

    def is_foreseen(self, variable: Variable) -> bool:
        """Whether the variable reads the weather after the cutoff from runs."""
        return variable.source in self.runs and not variable.like and variable.before is None

    def values(self, variable: Variable, rows: Rows, foreseen: Rows | None) -> Array:
        """(rows,) or (rows, stations). `foreseen` has the issues whose weather forecasts count.

        What is read from those has the stations once for each of the `versions`.
        """
        source, key = variable.source, (variable.source, variable.half_life)
        calendar = self.timeline.calendar
        if not len(rows):
            return np.empty(0)
        if source == LEAD and key not in self.past:
            return (rows.targets - rows.cutoffs) * self.timeline.grid.step.mean_seconds / HOUR
        if key not in self.past:
            first = int(rows.targets[0]) - variable.reach(int((rows.targets - rows.cutoffs).max()))
            column = self._calendar(source, first, int(rows.targets[-1]) + 1)
            return variable.at(column, first, rows.targets, rows.cutoffs, calendar)
        if foreseen is not None and self.is_foreseen(variable):
            steps = variable.reach(0) + self.timeline.delay + 1
            size = _VALUES_AT_ONCE // (self.past[key].shape[1] * steps * len(self.versions)) + 1
            issue = np.unique(foreseen.issued, return_inverse=True)[1] // size
            parts = (foreseen[issue == part] for part in range(issue[-1] + 1))
            return np.concatenate([self._as_issued(variable, part) for part in parts])
        origin = self.stop - len(self.past[key])
        return variable.at(self.past[key], origin, rows.targets, rows.cutoffs, calendar)

    def of_node(self, variable: Variable, values: Array, node: int) -> Array:
        """One node's mix of the stations' `values`: (rows,)."""
        if values.ndim == 1:
            return values
        shares, total = self._shares(variable)[node], np.zeros(len(values))
        # A loop, because BLAS would round a row differently in blocks of different lengths.
        for station in np.flatnonzero(shares):
            total += shares[station] * values[:, station]
        return total

    def of_nodes(self, variable: Variable, values: Array, nodes: int) -> Array:
        """`of_node` for them all: (nodes, rows)."""
        if values.ndim == 1:
            return np.broadcast_to(values, (nodes, len(values)))
        total = np.zeros((nodes, len(values)))
        for share, column in zip(self._shares(variable).T[:, :, None], values.T, strict=True):
            np.add(total, share * column, out=total, where=share != 0)
        return total

    def report_holes(self, rows: Rows) -> None:
        """Tell of the forecasts among these that no run of the weather covered."""
        if not len(rows) or not self.runs or self.timeline.past_years:
            return
        issues, issue = Horizons.of(rows)
        rows = rows[~self.foresight.is_hindcast(issues)[issue]]
        if not len(rows):
            return
        (issues, issue), grid = Horizons.of(rows), self.timeline.grid
        for column in self.runs:
            ahead = self.foresight.mean_of_runs(column, issues)
            holes = rows[np.isnan(ahead[rows.targets - rows.cutoffs - 1, issue, 0])]
            if len(holes):
                notify(
                    f'No weather forecast had "{column}" for {counted(len(holes), "step")} of '
                    f"{counted(len(np.unique(holes.issued)), 'issue')}, the first issued at "
                    f"{grid.clock(holes.issued).min()}. The day before was repeated there."
                )

    def _shares(self, variable: Variable) -> Array:
        name = HOLIDAYS if variable.source in OF_HOLIDAYS else variable.source
        return self.conditions.shares[name]

    def _calendar(self, name: str, first: int, stop: int) -> Array:
        calendar, regions = self.timeline.calendar, self.conditions.regions
        if not (regions and name in OF_HOLIDAYS):
            return calendar.column(name, first, stop)
        calendars = [attrs.evolve(calendar, added=days) for days in regions]
        return np.column_stack([regional.column(name, first, stop) for regional in calendars])

    def _as_issued(self, variable: Variable, rows: Rows) -> Array:
        """The variable of a series that is observed up to each cutoff, and forecast after it."""
        issues, issue = Horizons.of(rows)
        past = self.past[variable.source, variable.half_life]
        back = np.arange(-variable.reach(0), 1)[:, None]
        known = picked(past, issues.cutoffs + back - (self.stop - len(past)))
        ahead = self.foresight.ahead(variable.source, issues, self.versions)
        series = np.concatenate(
            [np.tile(known, len(self.versions)), ahead.reshape(*ahead.shape[:2], -1)]
        )
        if variable.half_life:
            rate = 1 - 0.5 ** (1 / variable.half_life)
            for level, raw in pairwise(series[len(back) - 1 :]):
                raw[:] = level + rate * (raw - level)
        if variable.count > 1:
            series = moving_mean(series, variable.count, variable.every)
        return series[len(back) - 1 + rows.targets - rows.cutoffs - variable.lag, issue]
