"""The weather that each issue expected after its cutoff, in one version or in several.

A provider's forecast, an ensemble's member and an earlier year are all versions of the weather.
Their mean is the version that models learn from, and that every generator forecasts with.
"""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from hplug_core.conditions.intake import Intake
from hplug_core.conditions.past_years import PastYears
from hplug_core.conditions.providers import ByColumn, Provider, has_fresh_run
from hplug_core.conditions.weather_runs import as_sent, mean_of_known, with_all_stations
from hplug_core.protocols import Array, Indices, Mask
from hplug_core.time.duration import DAY
from hplug_core.time.lanes import Rows
from hplug_core.time.timeline import Timeline
from hplug_core.time.windows import picked

FADING_DAYS = 1.5
"""The half-life with which an earlier year takes over from the last day that is known."""
_REMEMBERED = 4


@attrs.frozen
class Versions:
    """Which versions of the weather are wanted: some providers, some members, or else the mean."""

    providers: tuple[str, ...] = ()
    members: range = range(0)
    hindsight: bool = False
    """Whether what was observed stands in for earlier years, as it must when models learn."""

    def __len__(self) -> int:
        return len(self.providers) or len(self.members) or 1

    def each(self) -> list["Versions"]:
        providers = [Versions(providers=(name,)) for name in self.providers]
        return providers + [Versions(members=range(k, k + 1)) for k in self.members]


@attrs.frozen(eq=False)
class Horizons:
    """Some issues, each with the same number of steps after its cutoff."""

    cutoffs: Indices
    issued: Indices
    leads: int

    @staticmethod
    def of(rows: Rows) -> tuple["Horizons", Indices]:
        """Also gives each row's issue."""
        times, first, issue = np.unique(rows.issued, return_index=True, return_inverse=True)
        leads = int((rows.targets - rows.cutoffs).max())
        return Horizons(rows.cutoffs[first], times, leads), issue


@attrs.frozen(eq=False)
class Foresight:
    """Puts the runs, and the earlier years, after each issue's cutoff."""

    timeline: Timeline
    intake: Intake
    observed: Mapping[str, Array]
    """(steps, stations) by column, up to step `stop`."""
    stop: int
    years: PastYears | None
    held: Callable[[str, Array], Array]
    _made: dict[object, Array] = attrs.field(factory=dict)

    def ahead(self, column: str, issues: Horizons, versions: Versions) -> Array:
        """(leads, issues, versions, stations), with no hole. It must not be written to."""
        key = column, issues.issued.tobytes(), issues.cutoffs.tobytes(), issues.leads, versions
        if key not in self._made:
            if len(self._made) >= _REMEMBERED:
                del self._made[next(iter(self._made))]
            sent = self.held(column, self._of_runs(column, issues, versions))
            self._made[key] = self._without_holes(column, issues, versions, sent)
        return self._made[key]

    def mean_of_runs(self, column: str, issues: Horizons, named_only: bool = False) -> Array:
        """(leads, issues, stations), NaN where no run reaches.

        A provider that has skipped a run counts only where no other has anything. A fresh run that
        names no provider, such as the weather that a forecast is given, overrules them all.
        """
        unnamed = self._as_sent(self.intake.weather_runs, column, issues)
        providers = self.intake.providers.values()
        if not providers:
            return with_all_stations(unnamed)
        sent = [self._as_sent(provider.mean, column, issues) for provider in providers]
        fresh = [
            _only(values, provider.is_fresh(issues.issued))
            for provider, values in zip(providers, sent, strict=True)
        ]
        is_new = has_fresh_run([self.intake.weather_runs[column]], issues.issued, DAY)
        values = _only(unnamed, is_new & (not named_only))
        for others in (fresh, [unnamed, *sent]):
            values = np.where(np.isnan(values), mean_of_known(np.stack(others), axis=0), values)
        return with_all_stations(values)

    def covers(self, name: str, rows: Rows) -> Mask:
        """Whether this provider is awake at each row: its latest run came, and reaches the step."""
        provider, covered = self.intake.providers[name], np.zeros(len(rows), dtype=bool)
        if not len(rows):
            return covered
        issues, issue = Horizons.of(rows)
        for column in provider.mean:
            values = self._as_sent(provider.mean, column, issues)
            covered |= ~np.isnan(values[rows.targets - rows.cutoffs - 1, issue]).all(axis=1)
        return covered & provider.is_fresh(rows.issued)

    @property
    def has_members(self) -> bool:
        return bool(self.years or self._members)

    def count_members(self, rows: Rows) -> Indices:
        """How many members each row's issue has."""
        years = len(self.years.steps_back(self.timeline.grid)) if self.years else 0
        counts = np.maximum(self._awake_members(rows.issued).sum(axis=0), years)
        return np.where(counts > 1, counts, 0)

    def members_differ(self, rows: Rows) -> Mask:
        """Whether each row has an ensemble, or lies past a step that earlier years stand in for."""
        differ = np.asarray(self._awake_members(rows.issued).sum(axis=0) > 1)
        if self.years and len(rows):
            issues, issue = Horizons.of(rows)
            for column in self.intake.weather_runs:
                holes = np.isnan(self.mean_of_runs(column, issues)[:, :, 0])
                differ |= np.logical_or.accumulate(holes)[rows.targets - rows.cutoffs - 1, issue]
        return differ

    def is_hindcast(self, issues: Horizons) -> Mask:
        """The issues from before runs could be expected, whose holes take what was observed."""
        in_training = issues.cutoffs < self.timeline.training - 1
        runs_from = self.intake.runs_from
        return in_training if runs_from is None else in_training | (issues.issued < runs_from)

    @property
    def _members(self) -> Sequence[tuple[Provider, ByColumn]]:
        providers = self.intake.providers.values()
        return [(provider, sent) for provider in providers for sent in provider.members.values()]

    def _awake_members(self, issued: Indices) -> Mask:
        """(members, issues)"""
        awake = [
            has_fresh_run(sent.values(), issued, provider.patience)
            for provider, sent in self._members
        ]
        return np.array(awake, dtype=bool).reshape(len(awake), len(issued))

    def _as_sent(self, sent: ByColumn, column: str, issues: Horizons) -> Array:
        if column not in sent or not len(sent[column].cells):
            stations = self.intake.weather_runs[column].width
            return np.full((issues.leads, len(issues.issued), stations), np.nan)
        grid = self.timeline.grid
        return as_sent(sent[column], grid, issues.cutoffs, issues.issued, issues.leads)

    def _of_runs(self, column: str, issues: Horizons, versions: Versions) -> Array:
        """As `ahead`, with NaN where no run reaches. What a version lacks, the mean gives."""
        mean = self.mean_of_runs(column, issues)[:, :, None]
        if versions.providers:
            providers = [self.intake.providers[name] for name in versions.providers]
            sent = np.stack([self._as_sent(p.mean, column, issues) for p in providers], axis=2)
            # Where their mean is overruled, they keep their distance from what replaces it.
            sent += mean - self.mean_of_runs(column, issues, named_only=True)[:, :, None]
            return np.where(np.isnan(sent), mean, sent)
        if versions.members and self._members:
            return np.asarray(mean + self._departures(column, issues, versions.members))
        return mean.repeat(len(versions), axis=2)

    def _departures(self, column: str, issues: Horizons, wanted: range) -> Array:
        """Members less their provider's mean. An issue's own are numbered round and round."""
        providers = self.intake.providers.values()
        means = {id(p): self._as_sent(p.mean, column, issues) for p in providers if p.members}
        departures = np.stack(
            [self._as_sent(sent, column, issues) - means[id(p)] for p, sent in self._members], 2
        )
        awake = self._awake_members(issues.issued).T
        counts = awake.sum(axis=1, keepdims=True)
        turns = np.array(wanted) % np.maximum(counts, 1)
        chosen = np.take_along_axis(np.argsort(~awake, axis=1, kind="stable"), turns, axis=1)
        departures = departures[:, np.arange(len(chosen))[:, None], chosen]
        return np.where(np.isnan(departures) | (counts == 0)[:, :, None], 0, departures)

    def _without_holes(
        self, column: str, issues: Horizons, versions: Versions, sent: Array
    ) -> Array:
        """A hole takes earlier years if the study asks for that, and else the day before.

        In training, where archives of forecasts often do not reach, it takes what was observed.
        """
        if not np.isnan(sent).any():
            return sent
        past, day = self.observed[column], self.timeline.calendar.slots
        steps = issues.cutoffs + np.arange(1 - day, issues.leads + 1)[:, None]
        places = (steps - (self.stop - len(past))).clip(max=len(past) - 1)
        observed = picked(past, places)[:, :, None]
        series = np.concatenate([observed[:day].repeat(len(versions), axis=2), sent])
        takes_observed = self.is_hindcast(issues)
        if self.years and versions.hindsight:
            takes_observed = np.ones(len(issues.issued), dtype=bool)
        elif self.years:
            years = self._earlier_years(self.years, column, steps, issues, versions)
            _carry_on(series, years, day)
        for first in range(day, len(series), day):
            part = series[first : first + day]
            before = series[first - day : first][: len(part)]
            stand_in = np.where(
                takes_observed[:, None, None], observed[first : first + day], before
            )
            np.copyto(part, stand_in, where=np.isnan(part))
        return series[day:]

    def _earlier_years(
        self, years: PastYears, column: str, steps: Indices, issues: Horizons, versions: Versions
    ) -> Array:
        """(steps, issues, members, stations); or their mean, if no members are wanted."""
        grid = self.timeline.grid
        backs = years.steps_back(grid)
        if versions.members:
            backs = backs[np.array(versions.members) % len(backs)]
        members = (years.at(column, steps, issues.cutoffs, back, grid) for back in backs.tolist())
        if versions.members:
            return np.stack(list(members), axis=2)
        return np.asarray(sum(members) / len(backs))[:, :, None]


def _only(values: Array, issues: Mask) -> Array:
    return np.where(issues[:, None], values, np.nan)


def _carry_on(series: Array, years: Array, day: int) -> None:
    """Fill the holes of (a known day and the leads, issues, versions, stations) in place.

    A cold spell does not end where the run does. So the last known day's distance from the earlier
    year, at that time of day, is added and fades.
    """
    holes = np.isnan(series)
    first_hole = day + holes[day:, :, 0, 0].argmax(axis=0)
    since = (np.arange(len(series))[:, None] - first_hole).clip(0)
    last_day = first_hole - day + since % day, np.arange(series.shape[1])
    distance = np.nan_to_num(series[last_day] - years[last_day], copy=False)
    distance *= (0.5 ** ((since + 1) / (FADING_DAYS * day)))[:, :, None, None]
    distance += years
    # So that radiation, say, stays above zero.
    lowest = np.fmin(series[last_day], years.min(axis=2, keepdims=True))
    np.copyto(series, np.maximum(distance, lowest), where=holes)
