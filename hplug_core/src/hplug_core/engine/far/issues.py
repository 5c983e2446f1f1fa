"""Moving the far lane on, and finding the issues whose far forecasts are wanted."""

import numpy as np

from hplug_core.engine.context import Context
from hplug_core.engine.far.issue import FarIssue
from hplug_core.engine.far.lane import FarLane
from hplug_core.engine.generators.refits import Epochs
from hplug_core.engine.generators.tasks import Past
from hplug_core.engine.reconciliation.signs import Signs
from hplug_core.meters.node_load import NodeLoad
from hplug_core.time.lanes import Rows


def far_issues(
    context: Context, lane: FarLane, past: Past, epochs: Epochs, load: NodeLoad, signs: Signs | None
) -> dict[int, FarIssue]:
    """By issue time, for the issues after training whose cutoffs lie among the new steps."""
    timeline, steps = context.timeline, past.steps
    near = timeline.issues(steps.start, steps.stop)
    whole = timeline.whole_issues(steps.start, steps.stop)
    whole = whole[np.searchsorted(whole.issued, near.issued)]
    wanted = (near.cutoffs >= max(steps.start, timeline.training) - 1) & (near.stops < steps.stop)
    if context.last_issue is not None:
        wanted &= near.issued == context.last_issue
    near, stops = near[np.flatnonzero(wanted)], np.minimum(whole.stops[wanted], steps.stop)
    lanes = lane.at_cutoffs(context, past, epochs, near.cutoffs.tolist())
    issues = {}
    for number, known in enumerate(lanes):
        cutoff, issued = near.cutoffs[number], near.issued[number]
        targets = np.arange(near.stops[number], stops[number])
        rows = Rows(targets, np.full(len(targets), cutoff), np.full(len(targets), issued))
        floored = np.zeros(context.hierarchy.size, dtype=bool)
        if signs:
            floored = cutoff < signs.negative_from
        issues[int(issued)] = FarIssue(context, known, past, load, rows, floored)
    return issues
