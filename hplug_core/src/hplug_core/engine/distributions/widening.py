"""Wider intervals for forecasts that lacked readings which their issue counted on.

When a fresh series is overdue by *s* steps, its news at a lead of *h* is weighed by *h* / (*h* +
*s*), and the variance that it no longer explains is added back. When a late one is, the variance
grows by (*h* + *s*) / *h*. With one latency for all, a late feed's intervals are those of leads
that are *s* longer, read from how the issue's own intervals grow.
"""

import attrs
import numpy as np

from hplug_core.engine.context import Context
from hplug_core.forecasts.outputs import Issued, Outputs
from hplug_core.protocols import Array

LEAST_GROWTH, MOST_GROWTH = 0.05, 0.5
"""Errors grow as a power of the lead. At most they grow as a random walk's do."""
USUAL_GROWTH = 0.35
"""For an issue too short to show it: about that of a grid's load within a day."""


def widened(context: Context, outputs: Outputs, factor: Array) -> Outputs:
    """With the bounds and the quantiles `factor` times as far from the forecast: (rows, nodes)."""
    forecast = outputs.forecast
    lowest = np.where(outputs.floored | context.recipe.nonnegative, 0, -np.inf)
    margins = outputs.margins * factor[:, None, None]
    margins[:, 0] = np.minimum(margins[:, 0], (forecast - lowest)[:, None])
    quantiles = outputs.quantiles + (outputs.quantiles - forecast[:, None]) * (factor - 1)[:, None]
    return attrs.evolve(
        outputs,
        margins=margins,
        quantiles=np.maximum(quantiles, lowest[:, None]),
        spread=outputs.spread * factor if outputs.spread.size else outputs.spread,
    )


def for_a_late_feed(context: Context, issued: Issued, naive_ratio: Array) -> Issued:
    """Give the last issue the intervals of leads that are `context.late_by` steps longer.

    Its own widths show how errors grow with the lead, where it forecasts one time of day twice.
    Failing that, they grow up to `naive_ratio`: the naive forecast's error over the forecast's.
    """
    rows = np.flatnonzero(issued.rows.issued == context.last_issue)
    outputs, day = issued.outputs[rows], context.timeline.calendar.slots
    width = outputs.margins.sum(axis=(1, 2))
    if not outputs.margins.size and outputs.spread.size:
        width = outputs.spread
    leads = (issued.rows.targets - issued.rows.cutoffs)[rows, None].astype(float)
    real_leads = leads + context.late_by

    # Between a row and the last at its time of day, the widths are interpolated.
    places = np.arange(len(rows))
    last = places + (len(rows) - 1 - places) // day * day
    within = _growth(_log_ratio(width[last], width), np.log(leads[last] / leads))
    factor = (np.minimum(real_leads, leads[last]) / leads) ** within

    # Past that row they grow as they do over the longest leads.
    near = places[:-day][max(len(rows) - day, 0) // 2 :]
    beyond = _growth(
        _log_ratio(width[near + day], width[near]).sum(axis=0),
        np.log(leads[near + day] / leads[near]).sum(axis=0),
    )
    factor *= (np.maximum(real_leads, leads[last]) / leads[last]) ** beyond
    if not len(near):
        factor = np.fmin(factor, np.maximum(naive_ratio, (real_leads / leads) ** LEAST_GROWTH))

    factors = np.ones(issued.outputs.forecast.shape)
    factors[rows] = factor
    return attrs.evolve(issued, outputs=widened(context, issued.outputs, factors))


def _log_ratio(far: Array, near: Array) -> Array:
    ratio = np.divide(far, near, out=np.ones(far.shape), where=(far > 0) & (near > 0))
    return np.asarray(np.log(ratio))


def _growth(of_width: Array, of_lead: Array) -> Array:
    """The power of the lead, from the logarithms of their ratios."""
    usual = np.full(of_width.shape, USUAL_GROWTH)
    power = np.divide(of_width, of_lead, out=usual, where=of_lead > 0)
    return np.asarray(power.clip(LEAST_GROWTH, MOST_GROWTH))
