"""The loop's arrays as the long tables that users get."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from hplug_core.engine.recipe import Recipe
from hplug_core.forecasts.levels import quantile_columns
from hplug_core.forecasts.outputs import STRATEGIES, Issued, Outputs
from hplug_core.time.timeline import Timeline

EVERY_COLUMN = ("y", *STRATEGIES)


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
        **{name: getattr(outputs, name)[:, nodes].T.ravel() for name in columns},
    }
    forecast, margins = outputs.forecast[:, nodes], outputs.margins[..., nodes]
    for position, level in enumerate(levels):
        table[f"forecast-lo-{level:g}"] = (forecast - margins[:, 0, position]).T.ravel()
        table[f"forecast-hi-{level:g}"] = (forecast + margins[:, 1, position]).T.ravel()
    for position, name in enumerate(quantile_columns(quantiles)):
        table[name] = outputs.quantiles[:, position, nodes].T.ravel()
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
    rows, grid = issued.rows, timeline.grid
    table = long_table(
        issued.outputs,
        ids,
        grid.times_at(rows.targets),
        recipe.levels,
        recipe.quantiles,
        columns,
        nodes,
    )
    if timeline.schedule:
        again = np.tile(np.arange(len(rows)), len(ids[nodes]))
        table.insert(2, "issued", grid.clock(rows.issued)[again])
        table.insert(3, "cutoff", grid.times_at(rows.cutoffs)[again])
    return table
