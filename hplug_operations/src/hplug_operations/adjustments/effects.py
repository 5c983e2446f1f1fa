"""What adjustments do to an issue. They change the leaves, so that all still adds up."""

from collections.abc import Sequence
from functools import cache, partial
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core import Array, Forecaster, Hierarchy, Issue, listing, notify
from hplug_operations.adjustments.records import Adjustment
from hplug_operations.tables import as_shares, by_node, first_node, rows_overlap, shares_of


@attrs.frozen(eq=False)
class Effects:
    """Each leaf's load becomes ``factor * load + shift``. Both are (leaves, steps)."""

    issue: Issue
    hierarchy: Hierarchy
    times: pd.DatetimeIndex
    forecast: Array  # (nodes, steps), unadjusted
    factor: Array
    shift: Array

    @classmethod
    def of(cls, adjustments: Sequence[Adjustment], forecaster: Forecaster, issue: Issue) -> Self:
        hierarchy = forecaster.hierarchy
        times = pd.DatetimeIndex(first_node(issue.forecasts, hierarchy)["ds"])
        forecast = by_node(issue.forecasts, "forecast", hierarchy)
        leaves = forecast[-hierarchy.leaves :]
        factor, shift = np.ones(leaves.shape), np.zeros(leaves.shape)
        leaves_overlap = rows_overlap(forecaster.membership[-hierarchy.leaves :])
        for adjustment in adjustments:
            node, steps = hierarchy.ids.index(adjustment.node), adjustment.covers(times)
            so_far = (factor * leaves + shift)[:, steps]
            own = hierarchy.summing[[node]]
            if leaves_overlap:
                change = (adjustment.scale - 1) * np.asarray(own @ so_far) + adjustment.add
                shift[:, steps] += _shares_by_meters(forecaster, node)[:, None] * change
                continue
            cells = np.ix_(own.indices, steps)
            shares = as_shares(abs(so_far[own.indices])) / own.data[:, None]
            factor[cells] *= adjustment.scale
            shift[cells] = shift[cells] * adjustment.scale + shares * adjustment.add
        return cls(issue, hierarchy, times, forecast, factor, shift)

    @property
    def change(self) -> Array:
        """To each node's forecast: (nodes, steps)."""
        leaves = self.forecast[-self.hierarchy.leaves :]
        return np.asarray(self.hierarchy.summing @ ((self.factor - 1) * leaves + self.shift))

    @property
    def widening(self) -> Array:
        """The factor on each node's uncertainty: its leaves' factors, weighted by their load."""
        summing, sizes = abs(self.hierarchy.summing), abs(self.forecast[-self.hierarchy.leaves :])
        total, scaled = np.asarray(summing @ sizes), np.asarray(summing @ (sizes * self.factor))
        return np.asarray(np.divide(scaled, total, out=np.ones(total.shape), where=total > 0))

    def applied(self) -> Issue:
        is_negative = (self.forecast + self.change < -1e-9) & (self.forecast >= 0)
        if len(nodes := np.flatnonzero(is_negative.any(axis=1))):
            names = listing(self.hierarchy.ids[node] for node in nodes)
            notify(f"Adjustments take {names} below zero. To switch a node off, use --scale 0.")
        scaled_paths = cache(self._scaled_paths)
        return self.issue.edited(
            forecasts=lambda table: _moved(table, self.change.ravel(), self.widening.ravel()),
            daily=partial(self._by_period, "D"),
            weekly=partial(self._by_period, "W"),
            monthly=partial(self._by_period, "M"),
            paths=lambda part: self._paths(part, scaled_paths(int(part["path"].max()) + 1)),
        )

    def _by_period(self, unit: str, table: pd.DataFrame) -> pd.DataFrame:
        """A sum moves by the period's changes, and a peak as the curve's highest point does."""
        adjusted, widening = self.forecast + self.change, self.widening
        change, widened = np.zeros(len(table)), np.ones(len(table))
        peak_times = table["peak_time"].copy()
        days, of_steps = (
            pd.DatetimeIndex(times).tz_localize(None).to_period(unit)
            for times in (table["ds"], self.times)
        )
        for day in days.unique():
            steps = of_steps == day
            old, new = self.forecast[:, steps], adjusted[:, steps]
            sums, peaks = ((days == day) & (table["measure"] == name) for name in ("sum", "peak"))
            highest = new.argmax(axis=1)
            change[sums], widened[sums] = (new - old).sum(axis=1), widening[:, steps].mean(axis=1)
            widened[peaks] = widening[:, steps][np.arange(len(new)), highest]
            over_curve = table["forecast"][peaks].to_numpy() - old.max(axis=1)
            change[peaks] = new.max(axis=1) - old.max(axis=1) + (widened[peaks] - 1) * over_curve
            has_moved = highest != old.argmax(axis=1)
            peak_times.iloc[np.flatnonzero(peaks)[has_moved]] = self.times[steps][
                highest[has_moved]
            ]
        return _moved(table, change, widened).assign(peak_time=peak_times)

    def _scaled_paths(self, count: int) -> tuple[np.ndarray, Array]:
        """The leaves that are scaled, and what that adds to them: (leaves, steps, paths)."""
        leaves = np.flatnonzero((self.factor != 1).any(axis=1))
        ids = np.array(self.hierarchy.ids[-self.hierarchy.leaves :])[leaves]
        parts = self.issue.with_paths(count).paths_in_parts() if len(leaves) else []
        values = [part["forecast"][part["unique_id"].isin(ids)].to_numpy() for part in parts]
        paths = np.concatenate([[], *values]).reshape(len(leaves), len(self.times), count)
        return leaves, (self.factor[leaves, :, None] - 1) * paths

    def _paths(self, part: pd.DataFrame, scaled: tuple[np.ndarray, Array]) -> pd.DataFrame:
        leaves, added = scaled
        nodes = pd.Index(self.hierarchy.ids).get_indexer(pd.Index(part["unique_id"].unique()))
        summing = self.hierarchy.summing[nodes]
        change = np.tensordot(summing[:, leaves].toarray(), added, axes=1)
        change += np.asarray(summing @ self.shift)[:, :, None]
        return part.assign(forecast=part["forecast"] + change.ravel())


def _shares_by_meters(forecaster: Forecaster, node: int) -> Array:
    """Side-by-side partitions share no leaves: each takes its share of the node's meters."""
    members = forecaster.membership
    in_common = (members[-forecaster.hierarchy.leaves :] @ members[[node]].T).toarray()[:, 0]
    return np.asarray(in_common / members[[node]].sum())


def _moved(table: pd.DataFrame, change: Array, widening: Array) -> pd.DataFrame:
    """A bound that was not negative stays so, unless the forecast itself goes below zero."""
    old, new = table["forecast"], table["forecast"] + change
    columns: dict[str, Any] = {"forecast": new, "adjustment": change}
    for column in shares_of(table):
        bound = table[column] + change + (table[column] - old) * (widening - 1)
        columns[column] = bound.mask((bound < 0) & (table[column] >= 0) & (new >= 0), 0)
    return table.assign(**columns)
