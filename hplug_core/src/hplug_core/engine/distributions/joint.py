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
    precedents: Precedents
    daily: Daily | None

    @classmethod
    def start(cls, recipe: Recipe, timeline: Timeline, lanes: Sequence[Precedents]) -> Self:
        """From each lane's errors at the end of training."""
        precedents, daily = Precedents.join(lanes).needed_from(timeline, timeline.training), None
        if spans_days(timeline):
            nodes = precedents.errors.shape[1]
            daily = Daily.start(
                timeline, nodes, recipe.levels, recipe.quantiles, recipe.nonnegative
            )
        return cls(precedents, daily)

    def add_issues(self, recipe: Recipe, timeline: Timeline, steps: range, new: Curves) -> Wholes:
        latest = Precedents.of(new.rows, new.y - new.forecast, new.spread)
        finder = Finder(timeline, Precedents.join([self.precedents, latest]))
        self.precedents = finder.precedents.needed_from(timeline, steps.stop)
        days = self.daily.close_days(finder, steps, new) if self.daily else None
        return Wholes(days, finder if recipe.paths else None)


def needs_precedents(recipe: Recipe, timeline: Timeline) -> bool:
    return bool(recipe.paths) or spans_days(timeline)


def spans_days(timeline: Timeline) -> bool:
    """Whether an issue is long enough for a whole day of steps, if only the shortest."""
    step = timeline.grid.step.mean_seconds
    is_scheduled = isinstance(timeline.schedule, Schedule)
    return is_scheduled and step <= DAY and timeline.delay * step >= DAY - HOUR
