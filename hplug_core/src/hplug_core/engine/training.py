"""Starting a lane from the training period: its scales first, and then a warm start."""

import copy
import math

import attrs
import numpy as np

from hplug_core.engine.aggregation.features import AllNodes, FeatureStage, PerNode
from hplug_core.engine.aggregation.learners import Learners
from hplug_core.engine.aggregation.own_history import OwnHistory
from hplug_core.engine.aggregation.shifts import Shifts
from hplug_core.engine.aggregation.stage import Aggregation
from hplug_core.engine.context import Context
from hplug_core.engine.distributions.joint import needs_precedents
from hplug_core.engine.distributions.marginals import Marginals
from hplug_core.engine.generators.lane_forecasts import LaneForecasts, TrainingRows
from hplug_core.engine.lane import LaneStages
from hplug_core.engine.recipe import Recipe
from hplug_core.engine.reconciliation.stage import Reconciliation
from hplug_core.engine.stage import Stretch
from hplug_core.forecasts.precedents import Precedents, oldest_needed
from hplug_core.protocols import Array, Mask
from hplug_core.rules.calibration import Calibration
from hplug_core.time.lanes import Band, Lane, Rows
from hplug_core.time.masks import as_slice
from hplug_core.time.timeline import Timeline


@attrs.define(eq=False)
class Trainer:
    """Starts the lanes one after another, from the shortest leads to the longest."""

    context: Context
    precedents: list[Precedents] = attrs.field(factory=list)
    """The lanes' errors at the end of training, if days or paths need them."""
    _history: tuple[Stretch, TrainingRows] | None = None

    def start_lane(self, forecasts: LaneForecasts, stretch: Stretch) -> LaneStages:
        """A lane that has learned the training period. `stretch` may go on past that."""
        context, timeline = self.context, self.context.timeline
        warm_from = timeline.training
        # A lane that only a clock change opens takes its scales from the one before.
        if stretch.lane.per_day or self._history is None:
            self._history = stretch.part(range(timeline.training)), forecasts.training
            warm_from -= timeline.steps(context.recipe.method.warm_start or "0d")
            warm_from = max(warm_from, forecasts.training.unbroken_from)
        stages = fit_stages(context, forecasts.band, stretch.lane, *self._history, warm_from)

        keeps_errors = needs_precedents(context.recipe, timeline)
        if keeps_errors:
            oldest = min(max(oldest_needed(timeline, timeline.training), 0), warm_from)
            self._add_base_errors(
                stages, stretch, range(oldest, warm_from), forecasts.training.usable
            )
        warm = stretch.part(range(warm_from, timeline.training))
        for block in stages.run_blocks(context, warm, "Warm start"):
            if keeps_errors:
                errors = block.outputs.y - block.outputs.forecast
                self.precedents.append(
                    Precedents.of(block.inputs.rows, errors, block.outputs.spread)
                )
        return stages

    def _add_base_errors(
        self, stages: LaneStages, stretch: Stretch, steps: range, usable: Mask
    ) -> None:
        """Before the warm start there is no final forecast, so the base forecasts stand in."""
        early = stretch.part(steps)
        errors = early.y - early.base.mean(axis=2)
        errors[~usable[stretch.rows_within(steps)]] = np.nan
        slots = stages.lane.slots(self.context.timeline, early.rows.targets, steps.stop)
        spread = stages.marginals.intervals.spread[slots[: len(early.rows)]]
        self.precedents.append(Precedents.of(early.rows, errors, spread))


def fit_stages(
    context: Context, band: Band, lane: Lane, training: Stretch, rows: TrainingRows, position: int
) -> LaneStages:
    """Start each of a lane's stages from the training period. Their next step is `position`.

    `training.y` is the nodes' load at the lane's own rows, which may leave out some times of day.
    It is NaN where unobserved. The warm start then passes the steps from `position` to the end
    of training through the stages.
    """
    recipe, timeline = context.recipe, context.timeline
    reconciliation = Reconciliation.fit(
        context, training.y, np.where(rows.modelled, training.base.mean(axis=2), np.nan)
    )
    observed = np.where(rows.usable[:, None], training.y, np.nan)
    features = _fit_features(context, band, lane, training.base, observed, rows.usable)
    aggregation = _start_aggregation(context, lane, features, models=training.base.shape[2])

    errors = observed - training.base.mean(axis=2)
    shifts = None
    if recipe.method.follow_shifts:
        step_errors = np.where(training.errors == 0, np.nan, training.errors)
        step_errors[training.rows.targets] = errors
        shifts = Shifts.fit(step_errors, timeline.window, lane.lead)
    marginals = Marginals.fit(recipe, timeline, lane, training.rows, errors, position)
    return LaneStages(lane, shifts, features, aggregation, reconciliation, marginals)


def copies_of(lane: Lane, recipe: Recipe, timeline: Timeline) -> int:
    """How many copies of a rule take turns on the lane's rows."""
    if recipe.method.scheme != "per-slot":
        return 1
    return max(lane.per_day, 1) if timeline.schedule else lane.delay


def _fit_features(
    context: Context, band: Band, lane: Lane, base: Array, observed: Array, usable: Mask
) -> FeatureStage:
    name = context.recipe.method.features
    if name == "all-nodes":
        rows = as_slice(np.flatnonzero(usable))
        return AllNodes.fit(base[rows], observed[rows])
    # The lags suit the lane's longest lead when the clocks do not change.
    timeline = attrs.evolve(context.timeline, delay=min(lane.lead, band.delay))
    kind = PerNode if name == "per-node" else OwnHistory
    return kind.fit(base, observed, timeline, lane.lead)


def _start_aggregation(
    context: Context, lane: Lane, features: FeatureStage, models: int
) -> Aggregation:
    recipe, nodes = context.recipe, context.hierarchy.size
    # A copy of the features shows their shape on one blank row.
    one_row = Rows(targets=np.array([0]), cutoffs=np.array([-1]), issued=np.array([0]))
    base, errors = np.zeros((1, nodes, models)), np.zeros((1, nodes))
    _, width, count = copy.copy(features).compute(base, errors, one_row, context.hierarchy).x.shape
    copies = copies_of(lane, recipe, context.timeline)
    delay = math.ceil(lane.delay / copies) * copies
    return Aggregation(
        Learners.start(recipe.rules, nodes, (width, count), delay, copies),
        Calibration.start(len(recipe.rules), lane.delay),
    )
