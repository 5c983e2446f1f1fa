"""What a lane says of each node and step alone: intervals, and quantiles that agree with them."""

from typing import Any, Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.distributions.disagreement import Disagreement
from hplug_core.engine.distributions.joint import needs_precedents
from hplug_core.engine.row_learners import RowLearners
from hplug_core.engine.stage import Block
from hplug_core.forecasts.levels import bound_shares, gaussian, places_among
from hplug_core.plugins.component import Component
from hplug_core.protocols import Array, Fitted
from hplug_core.rows import Row, Training
from hplug_core.time.lanes import Lane

QUARTILES = np.array([0.25, 0.75])
"""They give the spread of a learner that has no ``spread`` of its own."""


@attrs.define(eq=False)
class Marginals:
    """The stage in which a `QuantileLearner` puts quantiles around the final forecast."""

    learners: RowLearners
    nonnegative: bool
    disagreement: Disagreement

    @classmethod
    def start(cls, context: Context, lane: Lane, training: Training) -> Self:
        candidates = context.recipe.quantile_learners
        learners = RowLearners.start(context, candidates, lane, training, asked_levels(context))
        return cls(learners, context.recipe.nonnegative, Disagreement.start(training.scale()))

    def advance(self, context: Context, block: Block) -> Block:
        recipe, levels, forecast = context.recipe, asked_levels(context), block.outputs.forecast
        needs_spread = needs_precedents(recipe, context.timeline)
        if not (len(levels) or needs_spread):
            return block
        inputs, shown = block.inputs, block
        factors = self.disagreement.factors(
            inputs.lane, inputs.disagreement, inputs.observed - forecast
        )
        if factors is not None:
            y = forecast + (inputs.y - forecast) / factors
            shown = attrs.evolve(block, inputs=attrs.evolve(inputs, y=y))
        predictions = self.learners.predictions(context, recipe.quantile_learners, shown, _predict)
        if not len(forecast):
            return block
        quantiles, spread = self._best(context, shown, predictions, levels)
        if factors is not None:
            quantiles = forecast[:, None] + (quantiles - forecast[:, None]) * factors[:, None]
            spread = spread * factors
        floored = block.outputs.floored | self.nonnegative
        np.maximum(quantiles, 0, out=quantiles, where=floored[:, None])
        if (empty := block.inputs.empty) is not None:
            quantiles = np.where(empty[:, None], forecast[:, None], quantiles)
            spread = np.where(empty, 0, spread)
        lower = quantiles[:, places_among(levels, bound_shares(recipe.levels)[::2])]
        upper = quantiles[:, places_among(levels, bound_shares(recipe.levels)[1::2])]
        return block.with_outputs(
            margins=np.stack([forecast[:, None] - lower, upper - forecast[:, None]], axis=1),
            quantiles=quantiles[:, places_among(levels, recipe.quantiles)],
            spread=spread if needs_spread else block.outputs.spread,
        )

    def _best(
        self, context: Context, block: Block, predictions: dict[int, list[Any]], levels: Array
    ) -> tuple[Array, Array]:
        """The quantiles, (rows, levels, nodes), and spread of the candidate with the least loss."""
        candidates, y = context.recipe.quantile_learners, block.inputs.observed
        quantiles = np.zeros((len(candidates), len(y), len(levels), y.shape[1]))
        spreads = np.zeros((len(candidates), *y.shape))
        for number, rows in predictions.items():
            candidate = candidates[number]
            values, given_spreads = zip(*rows, strict=True)
            checked = candidate.checked(values, (*y.shape, len(levels)), "quantiles")
            quantiles[number] = np.sort(checked, axis=2).swapaxes(1, 2)
            if candidate.capabilities.spread:
                spreads[number] = candidate.checked(given_spreads, y.shape, "spreads")
            else:
                low, high = quantiles[number][:, places_among(levels, QUARTILES)].swapaxes(0, 1)
                spreads[number] = (high - low) / np.ptp(gaussian(QUARTILES))
        errors, shares = y[:, None] - quantiles, levels[:, None]
        pinball = np.nansum(np.maximum(shares * errors, (shares - 1) * errors), axis=(2, 3))
        chosen = self.learners.calibration.choose(pinball.T), np.arange(len(y))
        return quantiles[chosen], spreads[chosen]


def asked_levels(context: Context) -> Array:
    """All that the learner is asked for, in ascending order: the bounds and the quantiles."""
    recipe = context.recipe
    shares = np.r_[bound_shares(recipe.levels), recipe.quantiles]
    has_spread = all(learner.capabilities.spread for learner in recipe.quantile_learners)
    if not has_spread and needs_precedents(recipe, context.timeline):
        shares = np.r_[shares, QUARTILES]
    return np.unique(shares.round(12))


def _predict(component: Component[Any], state: Fitted, row: Row) -> tuple[Array, Array | None]:
    """Copies, since a learner may hand back arrays that it goes on to change."""
    quantiles = np.array(component.instance.predict(state, row), dtype=np.float64)
    spread = component.capabilities.spread
    return quantiles, np.array(spread(state, row), dtype=np.float64) if spread else None
