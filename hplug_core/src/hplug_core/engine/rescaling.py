"""From the stages' forecasts, which are at the meters' first scale, to their present scale."""

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.forecasts.days import Curves
from hplug_core.forecasts.outputs import Issued
from hplug_core.meters.gains import Gains
from hplug_core.meters.node_load import NodeLoad


def at_present_scale(context: Context, issued: Issued, load: NodeLoad, first: int) -> Issued:
    """Multiply by the gains that each issue knew. The steps of `load` start at `first`."""
    if not load.gains:
        return issued
    rows, old, summed = issued.rows, issued.outputs, context.hierarchy.bottom_up
    gain = load.gains.at(rows.targets, rows.cutoffs)
    forecast, rivals = summed(old.forecast * gain), old.rivals.copy()
    rivals[:, :, 0] *= gain
    lowest = np.where(old.floored | context.recipe.nonnegative, 0, -np.inf)
    margins = old.margins * gain[:, None, None]
    margins[:, 0] = np.minimum(margins[:, 0], (forecast - lowest)[:, None])
    quantiles = forecast[:, None] + (old.quantiles - old.forecast[:, None]) * gain[:, None]
    outputs = attrs.evolve(
        old,
        y=load.observed[rows.targets - first],
        benchmark=old.benchmark * gain,
        bottom_up=summed(old.bottom_up * gain),
        projection=summed(old.projection * gain),
        aggregation=old.aggregation * gain,
        forecast=forecast,
        margins=margins,
        quantiles=np.maximum(quantiles, lowest[:, None]),
        spread=old.spread * gain if old.spread.size else old.spread,
        rivals=rivals,
        experts=old.experts * gain[:, :, None],
    )
    return attrs.evolve(issued, outputs=outputs)


def curves_to_learn(issued: Issued, gains: Gains | None) -> Curves:
    """With no load where a gain moved after the issue, since such an error is no precedent."""
    if not gains:
        return issued.curves
    targets, cutoffs = issued.rows.targets, issued.rows.cutoffs
    has_held = np.isclose(gains.at(targets, cutoffs), gains.at(targets, targets), rtol=0.01)
    return attrs.evolve(issued.curves, y=np.where(has_held, issued.outputs.y, np.nan))
