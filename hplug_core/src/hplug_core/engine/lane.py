"""One lane's stages: from base forecasts to coherent forecasts with intervals."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from hplug_core.engine.aggregation.features import FeatureStage
from hplug_core.engine.aggregation.stage import Aggregation, JointAggregation, Shifts
from hplug_core.engine.context import Context, Trace
from hplug_core.engine.distributions.joint import needs_precedents
from hplug_core.engine.distributions.marginals import Marginals
from hplug_core.engine.distributions.widening import widened
from hplug_core.engine.reconciliation.signs import Signs
from hplug_core.engine.reconciliation.stage import Reconciliation
from hplug_core.engine.stage import Block, Stage, Stretch
from hplug_core.forecasts.outputs import Outputs
from hplug_core.meters.node_load import NodeLoad
from hplug_core.runtime.progress import track
from hplug_core.time.lanes import Lane

BLOCKS = 40
"""A long run is cut into about this many blocks, for the progress bar and the trace."""
BLOCK_VALUES = 6_000_000
"""The most numbers in any one array of a block."""


@attrs.define(eq=False)
class LaneStages:
    """Everything that a lane learns online."""

    lane: Lane
    shifts: Shifts | None
    features: FeatureStage | None
    """None before a joint rule, which sees the rows themselves."""
    aggregation: Aggregation | JointAggregation
    reconciliation: Reconciliation
    marginals: Marginals
    signs: Signs | None = None
    """None unless the reconciler has ``nonnegative = "auto"``."""

    @property
    def stages(self) -> list[Stage]:
        """In the order in which a block passes them.

        The place of a stage that changes the forecast matters. The rule learns the errors of the
        forecast as `features` finds it. `reconciliation` may move any node's forecast, and a
        change after it must keep the nodes adding up, which nothing checks. `marginals` learns
        the errors of the final forecast, so it comes last.
        """
        stages = *self.corrections, self.signs, self.reconciliation, self.marginals
        return [stage for stage in stages if stage is not None]

    @property
    def corrections(self) -> list[Stage]:
        """The first stages, which end with the rule's forecast."""
        stages = self.shifts, self.features, self.aggregation
        return [stage for stage in stages if stage is not None]

    def see_signs(self, context: Context, load: NodeLoad, steps: range) -> None:
        """Before `forecast`, note any negative load, also at steps that the lane has no row for."""
        if self.signs:
            self.signs.see(context.hierarchy, load.observed, np.arange(steps.start, steps.stop))

    def forecast(self, context: Context, stretch: Stretch) -> Outputs:
        """Forecast the next rows, each from the observations up to its cutoff."""
        outputs = _blank_outputs(context, stretch)
        for block in self.run_blocks(context, stretch, "Online loop"):
            outputs[stretch.rows_within(block.inputs.steps)] = block.outputs
            if context.trace:
                self._add_to_trace(context, context.trace, block)
        return outputs

    def run_blocks(self, context: Context, stretch: Stretch, label: str) -> Iterator[Block]:
        """Pass the stretch through the stages, and give each block as they leave it."""
        steps = stretch.steps
        size = self._block_size(context, len(steps))
        starts = range(0, len(steps), size)
        for start in track(starts, label, len(starts)):
            inputs = stretch.part(steps[start : start + size])
            mean = inputs.base.mean(axis=2)
            block = Block(inputs, _blank_outputs(context, inputs))
            block = block.with_outputs(y=inputs.y, benchmark=mean, forecast=mean)
            for stage in self.corrections if context.of_early_feed else self.stages:
                block = stage.advance(context, block)
            if block.widening is not None:
                block = attrs.evolve(block, outputs=widened(context, block.outputs, block.widening))
            yield block

    def _block_size(self, context: Context, steps: int) -> int:
        """Long enough to repay each call of a rule, yet small in memory."""
        timeline, recipe = context.timeline, context.recipe
        week = 7 * timeline.window if timeline.schedule else 0
        wanted = max(steps // BLOCKS, timeline.window, week)
        levels = (2 * len(recipe.levels) + len(recipe.quantiles)) * len(recipe.quantile_learners)
        width = context.hierarchy.size * max(len(recipe.rules), levels)
        if isinstance(self.aggregation, Aggregation):
            learners = self.aggregation.learners
            wanted = max(wanted, 16 * (len(learners.cohorts[0][0].copies) - 1))
            width = max(width, math.prod(learners.x.shape[1:]))
        return min(wanted, max(BLOCK_VALUES // width, 16))

    def _add_to_trace(self, context: Context, trace: Trace, block: Block) -> None:
        inputs, features, node = block.inputs, block.features, trace.node
        if isinstance(self.aggregation, JointAggregation) and len(inputs.rows):
            of_experts = self.aggregation.expert_weights(context, block.outputs.choice[-1])
            if of_experts is not None:
                trace.weights.append(of_experts[node])
            experts = np.where(inputs.asleep[:, node], np.nan, inputs.base[:, node])
            trace.steps.append(inputs.rows.targets)
            trace.raw.append(experts)
            trace.standardized.append(experts)
            trace.targets.append(inputs.y[:, [node, node]])
        if not (features and self.features and isinstance(self.aggregation, Aggregation)):
            return
        choice, feature_map = block.outputs.choice[-1], context.recipe.feature_map
        weights = self.aggregation.learners.weights(context.recipe.rules, choice, node)
        if convert := feature_map.capabilities.in_original_units:
            with feature_map.blamed():
                weights = convert(self.features.state, weights, node)
        column = node if features.x.shape[1] > 1 else 0
        x = features.x[:, column]
        raw = x * features.scale[:, node, None] if features.raw is None else features.raw[:, column]
        target = np.asarray(block.target)[:, node]
        trace.steps.append(inputs.rows.targets)
        trace.weights.append(np.array(weights))
        trace.raw.append(raw.copy())
        trace.standardized.append(x.copy())
        trace.targets.append(np.column_stack([inputs.y[:, node], target]))


def _blank_outputs(context: Context, stretch: Stretch) -> Outputs:
    recipe = context.recipe
    needs_spread = needs_precedents(recipe, context.timeline)
    return Outputs.empty(stretch.y.shape, len(recipe.levels), len(recipe.quantiles), needs_spread)
