"""The stage that corrects the forecast by the candidate rule that has done best so far."""

from collections.abc import Collection

import attrs
import numpy as np

from hplug_core.engine.aggregation.learners import Learners
from hplug_core.engine.context import Context
from hplug_core.engine.stage import Block
from hplug_core.rules.calibration import Calibration


@attrs.define(eq=False)
class Aggregation:
    """The candidates of the rule, and the calibration that chooses among them."""

    learners: Learners
    calibration: Calibration

    def candidates(self, context: Context) -> Collection[int]:
        """Those worth running: with no more losses to come, the choices among them are made."""
        if context.forecast_only:
            return self.calibration.in_view()
        return range(len(self.learners.cohorts))

    def advance(self, context: Context, block: Block) -> Block:
        inputs, features = block.inputs, block.features
        if not len(inputs.rows) or features is None or block.target is None:
            return block
        corrections = self.learners.forecast(
            context.recipe.rules,
            features.x,
            block.target,
            context.workers,
            context.compiled,
            self.candidates(context),
        )
        corrections *= features.scale
        errors = block.errors
        losses = [((errors - values) ** 2 * inputs.seen).sum(axis=1) for values in corrections]
        choice = self.calibration.choose(np.column_stack(losses))
        forecast = block.outputs.forecast + corrections[choice, np.arange(len(choice))]
        if inputs.empty is not None:
            forecast[inputs.empty] = 0
        return block.with_outputs(aggregation=forecast, forecast=forecast, choice=choice)
