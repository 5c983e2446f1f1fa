"""What a lane says of each node and step alone: intervals, and quantiles that agree with them."""

from typing import Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.distributions.intervals import Intervals
from hplug_core.engine.distributions.joint import needs_precedents
from hplug_core.engine.distributions.quantiles import Quantiles
from hplug_core.engine.recipe import Recipe
from hplug_core.engine.stage import Block
from hplug_core.forecasts.levels import bound_shares, in_order
from hplug_core.protocols import Array
from hplug_core.time.duration import WEEK
from hplug_core.time.lanes import Lane, Rows
from hplug_core.time.timeline import Timeline

START_DAYS = 56
"""Intervals and quantiles start from the errors of this many days at the end of training."""


@attrs.define(eq=False)
class Marginals:
    """The stage that puts intervals and quantiles around the final forecast."""

    intervals: Intervals
    quantiles: Quantiles
    nonnegative: bool

    @classmethod
    def fit(
        cls,
        recipe: Recipe,
        timeline: Timeline,
        lane: Lane,
        rows: Rows,
        errors: Array,
        position: int,
    ) -> Self:
        """From the lane's training errors, NaN where unobserved. The next step is `position`."""
        first = rows.before(timeline.training - max(START_DAYS * timeline.calendar.slots, 400))
        rows, errors = rows[first:], errors[first:]
        doubt = max(1 - timeline.training * timeline.grid.step.mean_seconds / (52 * WEEK), 0.0)
        slot = lane.slots(timeline, rows.targets, position)
        slots = timeline.calendar.slots if lane.per_day else 1
        leads = rows.targets - rows.cutoffs if timeline.schedule else None
        intervals = Intervals.fit(recipe.levels, errors, slot, slots, leads, doubt)
        quantiles = Quantiles.fit(recipe.quantiles, errors, intervals.spread, slot)
        return cls(intervals, quantiles, recipe.nonnegative)

    def advance(self, context: Context, block: Block) -> Block:
        recipe, inputs, forecast = context.recipe, block.inputs, block.outputs.forecast
        needs_spread = needs_precedents(recipe, context.timeline)
        if not len(inputs.rows) or not (recipe.levels or recipe.quantiles or needs_spread):
            return block
        errors = np.where(inputs.seen, inputs.y - forecast, np.nan)
        slot = inputs.lane.slots(context.timeline, inputs.rows.targets, inputs.steps.stop)
        margins, spread = self.intervals.track(errors, slot)
        if inputs.empty is not None:
            margins = np.where(inputs.empty[:, None, None], 0, margins)
            spread = np.where(inputs.empty, 0, spread)
        if self.nonnegative:
            np.minimum(margins[:, 0], forecast[:, None], out=margins[:, 0])
        block = block.with_outputs(margins=margins)
        if needs_spread:
            block = block.with_outputs(spread=spread)
        if self.quantiles.shares:
            offsets = self.quantiles.track(errors, spread, slot, self.intervals.per_day)
            block = block.with_outputs(quantiles=self._between_bounds(forecast, offsets, margins))
        return block

    def _between_bounds(self, forecast: Array, offsets: Array, margins: Array) -> Array:
        """The quantiles, in order among themselves and with the intervals' bounds."""
        if self.nonnegative:
            np.maximum(offsets, -forecast[:, None], out=offsets)
        rows, nodes = forecast.shape
        bounds = margins.swapaxes(1, 2) * np.array([[-1], [1]])
        bounds = bounds.reshape(rows, 2 * len(self.intervals.levels), nodes)
        shares = bound_shares(self.intervals.levels)
        return forecast[:, None] + in_order(offsets, self.quantiles.shares, bounds, shares)
