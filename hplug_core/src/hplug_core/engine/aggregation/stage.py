"""The stages that correct the forecast by the candidate rule that has done best so far."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from hplug_core.engine.aggregation.learners import Learners
from hplug_core.engine.context import Context
from hplug_core.engine.row_learners import RowLearners, candidates_in_play
from hplug_core.engine.stage import Block
from hplug_core.plugins.component import Component
from hplug_core.protocols import Array, Fitted
from hplug_core.rows import Row
from hplug_core.rules.calibration import Calibration


@attrs.define(eq=False)
class Aggregation:
    """An `OnlineAggregator`: one learner for each node, on the features of the stage before."""

    learners: Learners
    calibration: Calibration

    def advance(self, context: Context, block: Block) -> Block:
        features = block.features
        if features is None or block.target is None:
            return block
        forecasts = self.learners.forecast(
            context.recipe.rules,
            features.x,
            block.target,
            context.workers,
            context.compiled,
            candidates_in_play(context, self.calibration),
        )
        forecasts *= features.scale
        forecasts += features.offset
        for values, rule in zip(forecasts, context.recipe.rules, strict=True):
            if not rule.capabilities.corrects:  # Its weights of 0 would leave only the offset.
                values[:] = block.outputs.forecast
        return _with_best(block, forecasts, self.calibration)


@attrs.define(eq=False)
class JointAggregation:
    """A `JointAggregator`: one learner for all nodes."""

    learners: RowLearners

    @property
    def calibration(self) -> Calibration:
        return self.learners.calibration

    def candidates(self, context: Context) -> Sequence[Component[Any]]:
        return context.recipe.rules

    def advance(self, context: Context, block: Block) -> Block:
        candidates, so_far = self.candidates(context), block.outputs.forecast
        predictions = self.learners.predictions(context, candidates, block, _predict)
        if not len(so_far):
            return block
        forecasts = np.zeros((len(candidates), *so_far.shape))
        all_asleep = block.inputs.asleep.all(axis=2)
        for number, rows in predictions.items():
            candidate = candidates[number]
            values = candidate.shaped(rows, so_far.shape, "forecasts")
            # With no expert awake a rule may have nothing to say, and the fallback stands.
            values = np.where(all_asleep & np.isnan(values), so_far, values)
            forecasts[number] = candidate.checked(values, so_far.shape, "forecasts")
        return _with_best(block, forecasts, self.calibration)

    def expert_weights(self, context: Context, choice: int) -> Array | None:
        """A candidate's weights at the latest row, if it tells them: (nodes, experts)."""
        candidate = self.candidates(context)[choice]
        if not candidate.capabilities.expert_weights:
            return None
        (row,) = self.learners.waiting[-1:]
        with candidate.blamed():
            weights = candidate.capabilities.expert_weights(self.learners.states[choice], row)
        return np.array(candidate.checked(weights, row.experts.shape, "weights"))


@attrs.define(eq=False)
class Shifts(JointAggregation):
    """The `JointAggregator` of ``[method] follow_shifts``, which runs before the study's rule."""

    def candidates(self, context: Context) -> Sequence[Component[Any]]:
        return context.recipe.shift_rules


def _predict(component: Component[Any], state: Fitted, row: Row) -> Array:
    """A copy, since a rule may hand back an array that it goes on to change."""
    return np.array(component.instance.predict(state, row), dtype=np.float64)


def _with_best(block: Block, forecasts: Array, calibration: Calibration) -> Block:
    """Follow the best of the candidates' forecasts: (candidates, rows, nodes)."""
    inputs = block.inputs
    losses = [np.nansum((inputs.observed - values) ** 2, axis=1) for values in forecasts]
    choice = calibration.choose(np.column_stack(losses))
    forecast = forecasts[choice, np.arange(len(choice))]
    if inputs.empty is not None:
        forecast[inputs.empty] = 0
    return block.with_outputs(aggregation=forecast, forecast=forecast, choice=choice)
