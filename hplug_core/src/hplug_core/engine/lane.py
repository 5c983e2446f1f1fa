"""One lane's stages: from base forecasts to coherent forecasts with intervals."""

import math
from collections.abc import Iterator

import attrs
import numpy as np

from hplug_core.engine.aggregation.features import FeatureStage
from hplug_core.engine.aggregation.shifts import Shifts
from hplug_core.engine.aggregation.stage import Aggregation
from hplug_core.engine.context import Context, Trace
from hplug_core.engine.distributions.joint import needs_precedents
from hplug_core.engine.distributions.marginals import Marginals
from hplug_core.engine.reconciliation.stage import Reconciliation
from hplug_core.engine.stage import Block, Stage, Stretch
from hplug_core.forecasts.outputs import Outputs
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
    features: FeatureStage
    aggregation: Aggregation
    reconciliation: Reconciliation
    marginals: Marginals

    @property
    def stages(self) -> list[Stage]:
        """In the order in which a block passes them.

        The place of a stage that changes the forecast matters. The rule learns the errors of the
        forecast as `features` finds it. `reconciliation` may move any node's forecast, and a
        change after it must keep the nodes adding up, which nothing checks. `marginals` learns
        the errors of the final forecast, so it comes last.
        """
        stages = self.shifts, self.features, self.aggregation, self.reconciliation, self.marginals
        return [stage for stage in stages if stage is not None]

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
            for stage in self.stages:
                block = stage.advance(context, block)
            yield block

    def _block_size(self, context: Context, steps: int) -> int:
        """Long enough to repay each call of a rule, yet small in memory."""
        learners, timeline = self.aggregation.learners, context.timeline
        copies = len(learners.cohorts[0][0].copies)
        week = 7 * timeline.window if timeline.schedule else 0
        wanted = max(steps // BLOCKS, timeline.window, week, 16 * (copies - 1))
        features = math.prod(learners.x.shape[1:])
        forecasts = len(learners.cohorts) * context.hierarchy.size
        return min(wanted, max(BLOCK_VALUES // max(features, forecasts), 16))

    def _add_to_trace(self, context: Context, trace: Trace, block: Block) -> None:
        inputs, features, node = block.inputs, block.features, trace.node
        if not len(inputs.rows) or features is None or block.target is None:
            return
        choice = block.outputs.choice[-1]
        weights = self.aggregation.learners.weights(context.recipe.rules, choice, node)
        column = node if features.x.shape[1] > 1 else 0
        trace.steps.append(inputs.rows.targets)
        trace.weights.append(self.features.in_original_units(weights, node))
        trace.raw.append(self.features.unstandardized(inputs.base, features, node))
        trace.standardized.append(features.x[:, column].copy())
        trace.targets.append(np.column_stack([inputs.y[:, node], block.target[:, node]]))


def _blank_outputs(context: Context, stretch: Stretch) -> Outputs:
    recipe = context.recipe
    needs_spread = needs_precedents(recipe, context.timeline)
    return Outputs.empty(stretch.y.shape, len(recipe.levels), len(recipe.quantiles), needs_spread)
