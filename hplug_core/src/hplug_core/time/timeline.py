"""The study's periods and lengths, counted in steps from the start of training."""

import attrs
import numpy as np

from hplug_core.time.calendar import Calendar
from hplug_core.time.duration import DAY, WEEK, Duration
from hplug_core.time.grid import Grid
from hplug_core.time.masks import unrolled
from hplug_core.time.schedule import Issues, Schedule, Timetable


@attrs.frozen
class FarLeads:
    """The part of a long schedule that has no lanes of its own, and shares the far lane."""

    after_days: int
    """It starts at the end of this day after the issue."""
    delay: int
    """Its longest lead, in steps."""

    def near_part(self, schedule: Schedule) -> Schedule:
        return attrs.evolve(schedule, days_ahead=self.after_days, horizon=None)


@attrs.frozen
class Timeline:
    """A study's calendar, its training period, and when its forecasts are issued."""

    calendar: Calendar
    training: int
    """Steps 0 to ``training - 1`` are the training period."""
    delay: int
    """The longest lead: how many steps a forecast may lie past its cutoff, short of `far`."""
    schedule: Timetable | None = None
    """With none, every step is an issue, and only its longest lead is kept."""
    far: FarLeads | None = None
    past_years: bool = False
    """Whether earlier years stand in for the weather that no run reaches."""

    @property
    def longest_lead(self) -> int:
        return self.far.delay if self.far else self.delay

    def whole_issues(self, first: int, stop: int) -> Issues:
        """The same as `issues`, each with its far leads."""
        return attrs.evolve(self, far=None).issues(first, stop)

    def issues(self, first: int, stop: int) -> Issues:
        """At least those that forecast a step from `first` to `stop - 1`, short of `far`."""
        if self.far and isinstance(self.schedule, Schedule):
            return self.far.near_part(self.schedule).issues(self.grid, first - 2 * self.delay, stop)
        if self.schedule:
            return self.schedule.issues(self.grid, first - 2 * self.delay, stop)
        cutoffs = np.arange(first - self.delay, stop)
        return Issues(self.grid.seconds_at(cutoffs + 1), cutoffs, cutoffs + self.delay + 1)

    @property
    def headline(self) -> int:
        """The days ahead that summaries speak of: tomorrow, unless today has more forecasts."""
        if isinstance(self.schedule, Schedule) and self.schedule.days_ahead:
            return 1
        grid = self.grid
        issues = self.issues(0, self.training)[-200:]
        issue, offset = unrolled(issues.stops - issues.cutoffs - 1)
        days = grid.days_of(grid.seconds_at(issues.cutoffs[issue] + offset + 1))
        counts = np.bincount((days - grid.days_of(issues.issued)[issue]).clip(0))
        return 1 if len(counts) > 1 and counts[1] >= counts[0] else 0

    @property
    def latency(self) -> int:
        """The seconds from the end of a step until an issue knows it."""
        return self.schedule.latency if isinstance(self.schedule, Schedule) else 0

    @property
    def grid(self) -> Grid:
        return self.calendar.grid

    @property
    def short_lag(self) -> Duration:
        """The fewest whole days (or steps, if they are longer) that span the delay."""
        step = self.grid.step
        unit = Duration(DAY) if step.mean_seconds <= DAY else step
        return unit * (step * self.delay).in_steps(unit)

    @property
    def window(self) -> int:
        """The steps that "recent" means: a day, and at least three."""
        return max(self.calendar.slots, 3)

    @property
    def season(self) -> Duration:
        """A week; a year, for steps longer than a day."""
        step = self.grid.step
        if step.mean_seconds <= DAY:
            return Duration(WEEK)
        return Duration(months=12) if step.months else Duration(52 * WEEK)

    @property
    def seasonal_lag(self) -> Duration:
        """The fewest whole seasons that exceed the short lag."""
        return self.season * (int(self.short_lag.mean_seconds // self.season.mean_seconds) + 1)

    def steps(self, length: Duration | str) -> int:
        duration = Duration.parse(length) if isinstance(length, str) else length
        return duration.in_steps(self.grid.step)
