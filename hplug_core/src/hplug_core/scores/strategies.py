"""The sets of nodes that are scored, and the rows of a table of scores that a reader is shown."""

import numpy as np
import pandas as pd

from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Indices


def node_sets(hierarchy: Hierarchy) -> dict[str, Indices]:
    """All nodes, the total, each level and the leaves."""
    levels = np.array(hierarchy.levels)
    sets = {"all": np.arange(hierarchy.size)}
    if hierarchy.total is not None:
        sets["total"] = np.array([hierarchy.total])
    for level in dict.fromkeys(hierarchy.levels):
        nodes = np.flatnonzero(levels == level)
        if not (level == "total" and np.array_equal(nodes, sets.get("total", []))):
            sets[f"{level} (level)" if level in ("all", "total", "leaves") else level] = nodes
    sets["leaves"] = np.arange(hierarchy.size - hierarchy.leaves, hierarchy.size)
    return sets


def distinct_sets(hierarchy: Hierarchy, with_all: bool = False) -> dict[str, Indices]:
    """`node_sets` for a reader: the same nodes appear once, under the level's own name."""
    sets = node_sets(hierarchy)
    every = sets.pop("all")
    first_names: dict[bytes, str] = {}
    for name, nodes in sets.items():
        first_names.setdefault(nodes.tobytes(), name)
    distinct = {name: sets[name] for name in first_names.values()}
    if with_all and every.tobytes() not in first_names:
        return {"all": every} | distinct
    return distinct


def distinct_rows(
    table: pd.DataFrame, hierarchy: Hierarchy, with_all: bool = False
) -> pd.DataFrame:
    """The rows of a table of scores that are of `distinct_sets`."""
    return table[table["level"].isin(list(distinct_sets(hierarchy, with_all)))]


def shown(scores: pd.DataFrame, days_ahead: int | None) -> pd.DataFrame:
    """The rows of a table of scores for so many days ahead, if it has that column."""
    if days_ahead is None:
        return scores
    rows = scores[scores["days_ahead"] == days_ahead]
    return rows.drop(columns="days_ahead").reset_index(drop=True)
