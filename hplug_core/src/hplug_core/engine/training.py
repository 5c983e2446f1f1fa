"""Starting a lane from the training period: its scales first, and then a warm start."""

import math
from collections.abc import Callable

import attrs
import numpy as np

from hplug_core.engine.aggregation.features import FeatureStage
from hplug_core.engine.aggregation.learners import Learners
from hplug_core.engine.aggregation.stage import Aggregation, JointAggregation, Shifts
from hplug_core.engine.context import Context
from hplug_core.engine.distributions.joint import needs_precedents
from hplug_core.engine.distributions.marginals import Marginals
from hplug_core.engine.generators.lane_forecasts import LaneForecasts, TrainingRows
from hplug_core.engine.lane import LaneStages
from hplug_core.engine.recipe import Recipe
from hplug_core.engine.reconciliation.conditioning import Conditioning
from hplug_core.engine.reconciliation.signs import Signs, follows_signs
from hplug_core.engine.reconciliation.stage import Reconciliation
from hplug_core.engine.row_blocks import rows_of
from hplug_core.engine.row_learners import RowLearners
from hplug_core.engine.stage import Block, Stretch
from hplug_core.forecasts.precedents import Precedents, oldest_needed
from hplug_core.methods.conformal import starting_spread
from hplug_core.protocols import Mask
from hplug_core.rows import Training
from hplug_core.rules.calibration import Calibration
from hplug_core.time.lanes import Band, Lane
from hplug_core.time.timeline import Timeline


@attrs.define(eq=False)
class Trainer:
    """Starts the lanes one after another, from the shortest leads to the longest."""

    context: Context
    precedents: list[Precedents] = attrs.field(factory=list)
    """The lanes' errors at the end of training, if days or paths need them."""
    _history: tuple[Stretch, TrainingRows] | None = None

    def start_lane(
        self,
        forecasts: LaneForecasts,
        stretch: Stretch,
        show: Callable[[Block], None] | None = None,
    ) -> LaneStages:
        """A lane that has learned the training period. `stretch` may go on past that.

        `show` is called with each block of the warm start.
        """
        context, timeline = self.context, self.context.timeline
        warm_from = timeline.training
        # A lane that only a clock change opens takes its scales from the one before.
        if stretch.lane.per_day or self._history is None:
            self._history = stretch.part(range(timeline.training)), forecasts.training
            warm_from -= timeline.steps(context.recipe.method.warm_start or "0d")
            warm_from = max(warm_from, forecasts.training.unbroken_from)
        history, rows = self._history
        mean = np.where(rows.modelled, history.base.mean(axis=2), np.nan)
        reconciliation = Reconciliation.fit(context, history.y, mean)
        del mean  # A wide hierarchy has no room for it beside the rest.
        training = training_of(context, forecasts.band, stretch.lane, history, rows.usable)
        stages = start_stages(context, stretch.lane, training, reconciliation)
        if history.news is not None:
            reconciliation.conditioning, corrected = Conditioning.start(
                history.news, training.rows.forecast, training.y, training.rows_per_day
            )
            training = attrs.evolve(training, rows=attrs.evolve(training.rows, forecast=corrected))
            stages.marginals = Marginals.start(context, stretch.lane, training)
        if follows_signs(context.recipe):
            stages.signs = Signs.start(context.hierarchy)
            stages.signs.see(context.hierarchy, history.y, history.rows.targets)

        keeps_errors = needs_precedents(context.recipe, timeline) and not context.of_early_feed
        if keeps_errors:
            oldest = min(max(oldest_needed(timeline, timeline.training), 0), warm_from)
            steps = range(oldest, warm_from)
            self._add_base_errors(training, stretch, steps, forecasts.training.usable)
        del training
        warm = stretch.part(range(warm_from, timeline.training))
        for block in stages.run_blocks(context, warm, "Warm start"):
            if show:
                show(block)
            if keeps_errors:
                errors = block.outputs.y - block.outputs.forecast
                self.precedents.append(
                    Precedents.of(block.inputs.rows, errors, block.outputs.spread)
                )
        return stages

    def _add_base_errors(
        self, training: Training, stretch: Stretch, steps: range, usable: Mask
    ) -> None:
        """Before the warm start there is no final forecast, so the base forecasts stand in."""
        early = stretch.part(steps)
        errors = early.y - early.base.mean(axis=2)
        errors[~usable[stretch.rows_within(steps)]] = np.nan
        by_slot, _overall = starting_spread(training)
        slots = self.context.timeline.calendar.slot_at(early.rows.targets) % len(by_slot)
        self.precedents.append(Precedents.of(early.rows, errors, by_slot[slots]))


def training_of(
    context: Context, band: Band, lane: Lane, history: Stretch, usable: Mask
) -> Training:
    """What plugins are shown of a lane's training period."""
    # The lags suit the lane's longest lead when the clocks do not change.
    timeline = attrs.evolve(context.timeline, delay=min(lane.lead, band.delay))
    y = np.where(usable[:, None], history.y, np.nan)
    if history.empty is not None:  # A retired node's zeros would pass for perfect forecasts.
        y[history.empty & np.logical_or.accumulate(~history.empty)] = np.nan
    return Training(
        rows=rows_of(context, history, history.base.mean(axis=2)),
        y=y,
        usable=usable,
        step_seconds=timeline.grid.step.mean_seconds,
        day=timeline.calendar.slots,
        window=timeline.window,
        season=timeline.steps(timeline.season),
        short_lag=timeline.steps(timeline.short_lag),
        seasonal_lag=timeline.steps(timeline.seasonal_lag),
        rows_per_day=lane.per_day,
        scheduled=timeline.schedule is not None,
        intervals=context.recipe.levels,
        quantiles=context.recipe.quantiles,
    )


def start_stages(
    context: Context, lane: Lane, training: Training, reconciliation: Reconciliation
) -> LaneStages:
    """Start each of a lane's stages from the training period, ready for the warm start."""
    recipe = context.recipe
    shifts = None
    if recipe.shift_rules:
        shifts = Shifts(RowLearners.start(context, recipe.shift_rules, lane, training))
    marginals = Marginals.start(context, lane, training)
    if recipe.is_joint:
        joint = JointAggregation(RowLearners.start(context, recipe.rules, lane, training))
        return LaneStages(lane, shifts, None, joint, reconciliation, marginals)

    features = FeatureStage.start(context, lane, training)
    copies = copies_of(lane, recipe, context.timeline)
    delay = math.ceil(lane.delay / copies) * copies
    shape = features.shape_of_a_row(context, training)
    learners = Learners.start(recipe.rules, context.hierarchy.size, shape, delay, copies)
    aggregation = Aggregation(learners, Calibration.start(len(recipe.rules), lane.delay))
    return LaneStages(lane, shifts, features, aggregation, reconciliation, marginals)


def copies_of(lane: Lane, recipe: Recipe, timeline: Timeline) -> int:
    """How many copies of a rule take turns on the lane's rows."""
    if recipe.method.scheme != "per-slot":
        return 1
    return max(lane.per_day, 1) if timeline.schedule else lane.delay
