"""What an engine learns across its lanes, from whole issues."""

from collections.abc import Sequence
from typing import Self

import attrs

from hplug_core.engine.distributions.days import Daily
from hplug_core.engine.recipe import Recipe
from hplug_core.forecasts.days import Curves
from hplug_core.forecasts.outputs import Wholes
from hplug_core.forecasts.precedents import Finder, Precedents
from hplug_core.time.duration import DAY, HOUR
from hplug_core.time.schedule import Schedule
from hplug_core.time.timeline import Timeline


@attrs.define(eq=False)
class Joint:
    """The errors of earlier issues, from which paths and each day's sum and peak are drawn."""

    precedents: Precedents
    daily: Daily | None

    @classmethod
    def start(cls, recipe: Recipe, timeline: Timeline, lanes: Sequence[Precedents]) -> Self:
        """From each lane's errors at the end of training."""
        precedents = Precedents.join(lanes).needed_from(timeline, timeline.training)
        if not spans_days(timeline):
            return cls(precedents, daily=None)
        nodes = precedents.errors.shape[1]
        daily = Daily.start(timeline, nodes, recipe.levels, recipe.quantiles, recipe.nonnegative)
        return cls(precedents, daily)

    def add_issues(self, recipe: Recipe, timeline: Timeline, steps: range, new: Curves) -> Wholes:
        """Keep the errors of these steps' forecasts, and close the days that end in them."""
        latest = Precedents.of(new.rows, new.y - new.forecast, new.spread)
        finder = Finder(timeline, Precedents.join([self.precedents, latest]))
        self.precedents = finder.precedents.needed_from(timeline, steps.stop)
        days = self.daily.close_days(finder, steps, new) if self.daily else None
        return Wholes(days, finder)


def needs_precedents(recipe: Recipe, timeline: Timeline) -> bool:
    return bool(recipe.paths) or spans_days(timeline)


def spans_days(timeline: Timeline) -> bool:
    """Whether an issue can cover a whole day, if only one of 23 hours."""
    step = timeline.grid.step.mean_seconds
    is_scheduled = isinstance(timeline.schedule, Schedule)
    return is_scheduled and step <= DAY and timeline.delay * step >= DAY - HOUR
