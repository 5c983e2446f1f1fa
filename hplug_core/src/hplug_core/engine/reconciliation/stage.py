"""The stage that makes the forecasts add up."""

from typing import Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.reconciliation.conditioning import Conditioning
from hplug_core.engine.reconciliation.nonnegative import lift_floored
from hplug_core.engine.reconciliation.projector import Projector
from hplug_core.engine.stage import Block
from hplug_core.errors import PluginError
from hplug_core.protocols import Array, Fitted, Mask


@attrs.define(eq=False)
class Reconciliation:
    """What the recipe's reconciler has learned, in training and perhaps since."""

    fitted: Fitted
    waiting: Array | None = None
    """For a reconciler with ``update``, the load and the forecasts of the rows that wait out the
    delay: (rows, 2, nodes)."""
    conditioning: Conditioning | None = None
    """None unless some series arrive sooner than others."""

    @classmethod
    def fit(cls, context: Context, observed: Array, base: Array) -> Self:
        """From the training rows: (rows, nodes), NaN where unknown."""
        component = context.recipe.reconciler
        with component.blamed() as reconciler:
            fitted = reconciler.fit(context.hierarchy, observed.copy(), base)
        if not isinstance(fitted, dict):
            raise PluginError(f"The {component.entry} must return a dict from fit().")
        learns = component.capabilities.update is not None
        return cls(fitted, np.empty((0, 2, context.hierarchy.size)) if learns else None)

    @property
    def learns(self) -> bool:
        return self.waiting is not None or self.conditioning is not None

    def advance(self, context: Context, block: Block) -> Block:
        """Also reconcile the base forecasts alone, in two ways, to compare the forecast with."""
        outputs, empty = block.outputs, block.inputs.empty
        if not len(block.inputs.rows):
            return block
        if self.waiting is None:
            both = self._reconcile(context, np.vstack([outputs.benchmark, outputs.forecast]))
            projection, forecast = np.split(both, 2)
        else:
            projection, forecast = self._learn_and_reconcile(context, block, self.waiting)
        if self.conditioning:
            forecast, widening = self.conditioning.correct(block.inputs, forecast)
            block = attrs.evolve(block, widening=widening)
        return block.with_outputs(
            bottom_up=context.hierarchy.bottom_up(outputs.benchmark),
            projection=_emptied(context, projection, empty),
            forecast=_emptied(context, self._raised(context, forecast, outputs.floored), empty),
        )

    def at_once(
        self, context: Context, benchmark: Array, forecast: Array, floored: Mask, empty: Mask
    ) -> tuple[Array, Array]:
        """Both made to add up, as `advance` does it, with nothing learned."""
        raised = self._raised(context, self._reconcile(context, forecast), floored)
        projection = self._reconcile(context, benchmark)
        return _emptied(context, projection, empty), _emptied(context, raised, empty)

    def _raised(self, context: Context, coherent: Array, floored: Mask) -> Array:
        """With no `floored` forecast below zero, and still adding up."""
        hierarchy, fixed = context.hierarchy, context.recipe.fixed
        if self.conditioning:  # Its correction comes after the reconciler's own floor.
            floored = floored | context.recipe.nonnegative
        too_low = floored & (coherent < 0)
        if not too_low.any():
            return coherent
        if fixed or hierarchy.summing.min() < 0:  # Other leaves may have to give way.
            metric = self.fitted.get("variances"), self.fitted.get("factors")
            projector = Projector(hierarchy, fixed, *metric)
            return lift_floored(projector, hierarchy, coherent, coherent, floored)[0]
        raised = hierarchy.bottom_up(np.where(too_low, 0, coherent))
        return np.where(too_low.any(axis=1, keepdims=True), raised, coherent)

    def _learn_and_reconcile(self, context: Context, block: Block, waiting: Array) -> Array:
        """Row by row, each after the row one delay before it is learned: (2, rows, nodes)."""
        component, delay = context.recipe.reconciler, block.inputs.lane.delay
        update, outputs = component.capabilities.update, block.outputs
        rows = np.concatenate([waiting, np.stack([block.inputs.observed, outputs.forecast], 1)])
        results = []
        for row, pair in enumerate(np.stack([outputs.benchmark, outputs.forecast], axis=1)):
            due = len(waiting) + row - delay
            if update and due >= 0 and not np.isnan(rows[due, 0]).all():
                observed, forecasts = rows[due, :, None].copy()
                with component.blamed():
                    update(self.fitted, context.hierarchy, observed, forecasts)
            results.append(self._reconcile(context, pair))
        self.waiting = rows[-delay:].copy()
        return np.stack(results, axis=1)

    def _reconcile(self, context: Context, forecasts: Array) -> Array:
        component = context.recipe.reconciler
        with component.blamed() as reconciler:
            result = reconciler.reconcile(self.fitted, context.hierarchy, forecasts.copy())
        return component.checked(result, forecasts.shape, "forecasts")


def _emptied(context: Context, forecasts: Array, empty: Mask | None) -> Array:
    """A node with no meter stays at zero."""
    if empty is None or not empty.any():
        return forecasts
    emptied = context.hierarchy.bottom_up(np.where(empty, 0, forecasts))
    return np.where(empty.any(axis=1, keepdims=True), emptied, forecasts)
