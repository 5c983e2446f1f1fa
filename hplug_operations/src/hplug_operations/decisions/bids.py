"""Volumes with the least expected cost, when being over and being under cost differently.

For one node that is the quantile at ``under / (over + under)``, as in the newsvendor problem. The
nodes of one level get that quantile, and their leaves share each margin, so that all adds up.
"""

from collections.abc import Mapping
from typing import Any, Self

import attrs
import numpy as np
import pandas as pd

from hplug_core import Array, Backtest, Hierarchy, InputError, read_by_time, suggestion
from hplug_operations.decisions.scoring import as_scored
from hplug_operations.decisions.uncertainty import Uncertainty
from hplug_operations.tables import as_shares, by_node, ends_of, first_node, number_in, rows_overlap

SIDES = ["over", "under"]
LEAST_SHARE = 0.001
"""If one side costs nothing, the bid is still finite: this far into the tail."""


@attrs.frozen(eq=False)
class Costs:
    """The cost of each unit that is bid too high, ``over``, or too low, ``under``."""

    table: pd.DataFrame
    """Indexed by time, or with a single row that holds at all times."""

    @classmethod
    def read(cls, given: Any, timezone: str | None) -> Self:
        """From ``over=1,under=3``, a mapping, or a table of times."""
        if isinstance(given, str) and given.partition("=")[0].strip() in SIDES:
            pairs = (part.partition("=") for part in given.split(","))
            given = {name.strip(): value for name, _, value in pairs}
        if isinstance(given, Mapping):
            if sorted(given) != SIDES:
                raise InputError("--costs needs over and under, as in over=1,under=3, or a file.")
            table = pd.DataFrame([{side: number_in(given[side], side) for side in SIDES}])
        else:
            table = read_by_time(given, timezone)
            if not set(SIDES) <= set(table) or table.index.has_duplicates:
                raise InputError("A table of costs needs over and under, once for each time.")
        if (table[SIDES] < 0).any(axis=None):
            raise InputError("A cost cannot be negative: no bid would then be the best.")
        return cls(table[SIDES])

    def at(self, times: pd.DatetimeIndex, step: str) -> tuple[Array, Array]:
        """Each row of a table holds until the next one is due. Several in a step are averaged."""
        table = self.table
        if isinstance(table.index, pd.DatetimeIndex):
            starts = times.unique().sort_values()
            ends = ends_of(starts, step)
            spacing = table.index.to_series().diff().median() if len(table) > 1 else pd.Timedelta(1)
            # Days and months differ in length, by up to a tenth.
            held = spacing * 1.1 if spacing >= pd.Timedelta(days=1) else spacing - pd.Timedelta(1)
            by_step = table.reindex(starts, method="ffill", tolerance=held)
            if len(lacking := starts[by_step.isna().any(axis=1)]):
                raise InputError(f"The costs have no value for {lacking[0]}. Give every time.")
            if spacing < (ends - starts).min():
                steps = starts.searchsorted(table.index, side="right") - 1
                is_inside = (steps >= 0) & (table.index < ends[steps])
                means = table[is_inside].groupby(starts[steps[is_inside]]).mean()
                by_step = means.combine_first(by_step)
            table = by_step.reindex(times)
        over, under = np.broadcast_to(table.to_numpy(), (len(times), 2)).T
        return over, under


def with_bids(
    forecasts: pd.DataFrame, hierarchy: Hierarchy, step: str, costs: Costs, level: str | None
) -> pd.DataFrame:
    """With a column ``bid``, which is best for the nodes of this level: by default the total's."""
    over, under = costs.at(pd.DatetimeIndex(first_node(forecasts, hierarchy)["ds"]), step)
    shares = np.divide(under, over + under, out=np.full(len(over), 0.5), where=over + under > 0)
    shares = np.tile(shares.clip(LEAST_SHARE, 1 - LEAST_SHARE), hierarchy.size)
    best = Uncertainty.of(forecasts).quantile(shares).reshape(hierarchy.size, -1)
    forecast = by_node(forecasts, "forecast", hierarchy)
    nodes, leaves = _nodes_of(hierarchy, level), forecast[-hierarchy.leaves :]

    # The least change that gives these nodes their bids, with each leaf moving by its size.
    summing, moves = hierarchy.summing[nodes], np.zeros(leaves.shape)
    margins = best[nodes] - forecast[nodes]
    if not rows_overlap(summing):
        for row, margin in enumerate(margins):
            own = summing[[row]]
            moves[own.indices] = as_shares(abs(leaves[own.indices])) * margin / own.data[:, None]
    else:  # The level's nodes share leaves, as side-by-side partitions do.
        dense = summing.toarray()
        for column, sizes in enumerate(np.sqrt(as_shares(abs(leaves)).T + 1e-12)):
            moves[:, column] = sizes * np.linalg.lstsq(dense * sizes, margins[:, column])[0]
    return forecasts.assign(bid=(forecast + hierarchy.summing @ moves).ravel())


def score_bids(result: Backtest, costs: Costs, level: str | None = None) -> pd.DataFrame:
    """For each node of the level, and days ahead: the cost of bidding the forecast, and the bid."""
    hierarchy, step, table = result.hierarchy, str(result.step), result.forecasts
    table = with_bids(table[table["ds"] >= result.scored_times[0]], hierarchy, step, costs, level)
    ids = [hierarchy.ids[node] for node in _nodes_of(hierarchy, level)]
    table = as_scored(table[table["unique_id"].isin(ids)], result).dropna(subset="y")
    over, under = costs.at(pd.DatetimeIndex(table["ds"]), step)
    scores = table.filter(["unique_id", "days_ahead"])
    keys = list(scores)
    for column in ("forecast", "bid"):
        excess = table[column] - table["y"]
        scores = scores.assign(**{f"cost_of_{column}": np.maximum(over * excess, -under * excess)})
    sums = scores.groupby(keys, sort=False).sum().reset_index()
    return sums.assign(saved=sums["cost_of_forecast"] - sums["cost_of_bid"])


def _nodes_of(hierarchy: Hierarchy, level: str | None) -> list[int]:
    level = hierarchy.levels[hierarchy.total or 0] if level is None else level
    if level not in hierarchy.levels:
        hint = suggestion(level, list(dict.fromkeys(hierarchy.levels)))
        raise InputError(f'There is no level "{level}". {hint}')
    return [node for node, own in enumerate(hierarchy.levels) if own == level]
