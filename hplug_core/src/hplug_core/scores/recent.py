"""The latest errors and coverage, kept so that a running forecaster can say how it is doing."""

from collections.abc import Sequence
from typing import Self

import attrs
import numpy as np

from hplug_core.errors import listing
from hplug_core.forecasts.outputs import Issued
from hplug_core.meters.suspects import Suspects
from hplug_core.protocols import Array, Indices
from hplug_core.runtime.notices import notify
from hplug_core.scores.node_record import NodeRecord
from hplug_core.time.grid import Grid
from hplug_core.time.timeline import Timeline
from hplug_core.time.windows import sliding

RECENT_DAYS = 14


@attrs.define(eq=False)
class RecentScores:
    """The scores of the last fourteen days.

    On a schedule, a step is scored by its latest forecast made `Timeline.headline` days ahead.
    """

    observed: Array  # (steps,): how many nodes were observed
    squared: Array  # (steps, 2): the summed squared error of the benchmark and of the forecast
    covered: Array  # (steps, levels): how many nodes fell in their interval
    unobserved: Indices  # (nodes,): the steps since each was last observed
    extremes: Array  # (2, nodes): the lowest and highest load ever observed, or NaN
    load: Array  # (twice the steps, nodes): NaN where unobserved
    suspects: Suspects
    nodes: NodeRecord

    @classmethod
    def start(cls, timeline: Timeline, nodes: int, levels: int) -> Self:
        steps = RECENT_DAYS * timeline.calendar.slots
        return cls(
            observed=np.zeros(steps),
            squared=np.zeros((steps, 2)),
            covered=np.zeros((steps, levels)),
            unobserved=np.zeros(nodes, np.intp),
            extremes=np.full((2, nodes), np.nan),
            load=np.full((2 * steps, nodes), np.nan),
            suspects=Suspects.join([]),
            nodes=NodeRecord.start(steps, nodes, levels),
        )

    def add(
        self, timeline: Timeline, steps: range, issued: Issued, load: Array, suspects: Suspects
    ) -> None:
        """`load` is (steps, nodes), NaN where unobserved. It may start before `steps`."""
        known = ~np.isnan(load[len(load) - len(steps) :])
        self.load = sliding(self.load, load[-len(self.load) :])[1].copy()
        lowest = np.fmin(self.extremes[0], np.fmin.reduce(load, initial=np.nan))
        highest = np.fmax(self.extremes[1], np.fmax.reduce(load, initial=np.nan))
        self.extremes = np.stack([lowest, highest])
        since = known[::-1].argmax(axis=0) if len(steps) else 0
        self.unobserved = np.where(known.any(axis=0), since, self.unobserved + len(steps))
        suspects = Suspects.join([self.suspects, suspects])
        suspects = suspects[suspects.steps >= steps.stop - len(self.observed)]
        self.suspects = suspects[np.lexsort((suspects.meters, suspects.steps))]

        wanted = issued.rows.targets >= steps.start
        if timeline.schedule:
            wanted &= issued.rows.days_ahead(timeline.grid) == timeline.headline
        shown = issued.latest_rows(wanted)
        self.nodes.add(timeline.grid, steps, issued, shown)

        steps = steps[-len(self.observed) :]
        recent = issued[shown[issued.rows.targets[shown] >= steps.start]]
        outputs = recent.outputs
        errors = outputs.y - np.stack([outputs.benchmark, outputs.forecast])

        def moved(window: Array, values: np.ndarray) -> Array:
            new = np.zeros((len(steps), *window.shape[1:]))
            new[recent.rows.targets - steps.start] = values
            return sliding(window, new)[1]

        self.observed = moved(self.observed, (~np.isnan(errors[1])).sum(axis=1))
        self.squared = moved(self.squared, np.nansum(errors**2, axis=2).T)
        self.covered = moved(self.covered, outputs.covered.sum(axis=2))

    def report_wild(self, issued: Issued, ids: Sequence[str], grid: Grid) -> None:
        """Tell of forecasts far beyond a node's extremes.

        Far is more than the span between the extremes, and more than half of the larger one.
        Zero counts too, where a reconciler may have stopped a forecast that would go lower.
        """
        low, high = self.extremes
        forecast = issued.outputs.forecast
        margin = np.where(high > low, np.maximum(high - low, np.maximum(high, -low) / 2), np.nan)
        wild = (forecast > high + margin) | (forecast <= np.minimum(low - margin, 0))
        if wild.any():
            row, node = np.argwhere(wild)[0]
            names = listing(ids[i] for i in np.flatnonzero(wild.any(axis=0)).tolist())
            notify(
                f"Forecasts for {names} lie far outside all that was observed: "
                f"{forecast[row, node]:.4g} at {grid.time(issued.rows.targets[row])} for "
                f'"{ids[node]}", whose load has been {low[node]:.4g} to {high[node]:.4g}. '
                "Check the inputs."
            )
