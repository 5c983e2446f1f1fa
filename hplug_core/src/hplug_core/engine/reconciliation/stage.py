"""The stage that makes the forecasts add up."""

from typing import Self

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.stage import Block
from hplug_core.errors import PluginError
from hplug_core.protocols import Array, Fitted, Mask


@attrs.frozen(eq=False)
class Reconciliation:
    """What the recipe's reconciler learned in training."""

    fitted: Fitted

    @classmethod
    def fit(cls, context: Context, observed: Array, base: Array) -> Self:
        """From the training rows: (rows, nodes), NaN where unknown."""
        component = context.recipe.reconciler
        with component.blamed() as reconciler:
            fitted = reconciler.fit(context.hierarchy, observed.copy(), base)
        if not isinstance(fitted, dict):
            raise PluginError(f"The {component.entry} must return a dict from fit().")
        return cls(fitted)

    def advance(self, context: Context, block: Block) -> Block:
        """Also reconcile the base forecasts alone, in two ways, to compare the forecast with."""
        if not len(block.inputs.rows):
            return block
        return block.with_outputs(
            bottom_up=context.hierarchy.bottom_up(block.outputs.benchmark),
            projection=self._reconcile(context, block.outputs.benchmark, block.inputs.empty),
            forecast=self._reconcile(context, block.outputs.forecast, block.inputs.empty),
        )

    def _reconcile(self, context: Context, forecasts: Array, empty: Mask | None) -> Array:
        """A node with no meter stays at zero."""
        component, hierarchy = context.recipe.reconciler, context.hierarchy
        with component.blamed() as reconciler:
            result = reconciler.reconcile(self.fitted, hierarchy, forecasts.copy())
        result = component.checked(result, forecasts.shape, "forecasts")
        if empty is None or not empty.any():
            return result
        emptied = hierarchy.bottom_up(np.where(empty, 0, result))
        return np.where(empty.any(axis=1, keepdims=True), emptied, result)
