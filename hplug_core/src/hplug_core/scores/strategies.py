"""Scores of the strategies and of the intervals, for each set of nodes."""

import numpy as np
import pandas as pd

from hplug_core.forecasts.outputs import STRATEGIES, Outputs
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Indices
from hplug_core.scores.error_sums import error_sums, figures, ratio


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
    every, first = sets.pop("all"), dict[bytes, str]()
    for name, nodes in sets.items():
        first.setdefault(nodes.tobytes(), name)
    own = {name: sets[name] for name in first.values()}
    return {"all": every} | own if with_all and every.tobytes() not in first else own


def score_strategies(outputs: Outputs, hierarchy: Hierarchy, by_step: pd.DataFrame) -> pd.DataFrame:
    """`by_step` is the first table of `squared_errors`."""
    rows, sets = [], node_sets(hierarchy)
    naive = error_sums(outputs.y, outputs.naive)
    for strategy in STRATEGIES:
        sums = error_sums(outputs.y, getattr(outputs, strategy))
        for level, nodes in sets.items():
            losses = by_step[strategy, level]
            own, plain = (figures(x[:, nodes].sum(axis=1)) for x in (sums, naive))
            rows.append(
                {
                    "strategy": strategy,
                    "level": level,
                    "nodes": len(nodes),
                    "error": losses.mean(),
                    "standard_error": losses.sem(),
                    "rmse": float(np.sqrt(own["mse"])),
                    "mae": float(own["mae"]),
                    "gain": np.nan,
                    "mape": float(own["mape"]),
                    "skill": float(1 - ratio(own["mse"], plain["mse"])),
                    "wape": float(own["wape"]),
                    "bias": float(own["bias"]),
                }
            )
    table = pd.DataFrame(rows)
    benchmark = table.groupby("level")["error"].transform("first")
    return table.assign(gain=1 - table["error"] / benchmark.where(benchmark > 0))


def score_intervals(
    outputs: Outputs, hierarchy: Hierarchy, levels: tuple[float, ...]
) -> pd.DataFrame:
    """Coverage, mean width, and the interval score of Gneiting and Raftery (2007)."""
    rows = []
    for position, percent in enumerate(levels):
        lower, upper = outputs.bounds(position)
        outside = np.maximum(np.maximum(lower - outputs.y, outputs.y - upper), 0)
        width = np.where(np.isnan(outside), np.nan, upper - lower)
        for level, nodes in node_sets(hierarchy).items():
            miss, mean_width = outside[:, nodes], _mean(width[:, nodes])
            score = mean_width + 2 / (1 - percent / 100) * _mean(miss)
            rows.append((percent, level, 1 - _mean(np.sign(miss)), mean_width, score))
    return pd.DataFrame(rows, columns=["interval", "level", "coverage", "width", "interval_score"])


def _mean(values: Array) -> float:
    count = np.count_nonzero(~np.isnan(values))
    return float(np.nansum(values) / count) if count else np.nan


def distinct_rows(
    table: pd.DataFrame, hierarchy: Hierarchy, with_all: bool = False
) -> pd.DataFrame:
    """The rows of a table of scores that are of `distinct_sets`."""
    return table[table["level"].isin(list(distinct_sets(hierarchy, with_all)))]


def shown(scores: pd.DataFrame, days_ahead: int | None) -> pd.DataFrame:
    """The rows of a table of scores for so many days ahead, if it has that column."""
    if days_ahead is None:
        return scores
    own = scores[scores["days_ahead"] == days_ahead]
    return own.drop(columns="days_ahead").reset_index(drop=True)
