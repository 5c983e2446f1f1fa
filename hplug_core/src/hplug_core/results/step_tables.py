"""The loop's arrays as the long tables that users get."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hplug_core.engine.recipe import Recipe
from hplug_core.forecasts.levels import bound_columns, quantile_columns
from hplug_core.forecasts.outputs import STRATEGIES, Issued, Outputs
from hplug_core.protocols import Array, Indices
from hplug_core.time.timeline import Timeline

EVERY_COLUMN = ("y", *STRATEGIES)


def column_values(
    outputs: Outputs,
    column: str,
    levels: Sequence[float],
    quantiles: Sequence[float],
    nodes: slice | Indices,
) -> Array:
    """(rows, nodes): the load, a strategy, a bound or a quantile, by its column's name."""
    if column in EVERY_COLUMN:
        return np.asarray(getattr(outputs, column)[:, nodes])
    if column in quantile_columns(quantiles):
        return outputs.quantiles[:, quantile_columns(quantiles).index(column)][:, nodes]
    level, side = divmod(bound_columns(levels).index(column), 2)
    margin = outputs.margins[:, side, level][:, nodes]
    return outputs.forecast[:, nodes] + (margin if side else -margin)


def long_table(
    outputs: Outputs,
    ids: Sequence[str],
    times: "pd.Index[Any]",
    levels: Sequence[float],
    quantiles: Sequence[float],
    columns: Sequence[str] = EVERY_COLUMN,
    nodes: slice = slice(None),
) -> pd.DataFrame:
    """One row per node and step, node by node, with the intervals and the quantiles last."""
    names = pd.Index(list(ids[nodes]), dtype="str")
    table = {
        "unique_id": names.repeat(len(times)),
        "ds": times[np.tile(np.arange(len(times)), len(names))],
        **{
            column: column_values(outputs, column, levels, quantiles, nodes).T.ravel()
            for column in (*columns, *bound_columns(levels), *quantile_columns(quantiles))
        },
    }
    return pd.DataFrame(table, copy=False)


def issued_table(
    issued: Issued,
    ids: Sequence[str],
    timeline: Timeline,
    recipe: Recipe,
    columns: Sequence[str] = EVERY_COLUMN,
    nodes: slice = slice(None),
) -> pd.DataFrame:
    """The same, and on a schedule with each row's ``issued`` and ``cutoff`` after its ``ds``."""
    rows = issued.rows
    table = long_table(
        issued.outputs,
        ids,
        timeline.grid.times_at(rows.targets),
        recipe.levels,
        recipe.quantiles,
        columns,
        nodes,
    )
    if timeline.schedule:
        again = np.tile(np.arange(len(rows)), len(ids[nodes]))
        table.insert(2, "issued", timeline.grid.clock(rows.issued)[again])
        cutoffs = issued.cutoffs_by_node(rows, timeline.grid)[nodes]
        table.insert(3, "cutoff", timeline.grid.times_at(cutoffs.ravel()))
    return table
