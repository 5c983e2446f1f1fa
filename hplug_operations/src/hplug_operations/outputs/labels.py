"""Plain labels, sensible digits, and the wide table that has both."""

import json
import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from hplug_core import InputError

SIGNIFICANT, CHANCE_DECIMALS = 5, 3
_SPREAD = re.compile(r"(.+)-(lo|hi|q)-([\d.]+)")
_TEXT = r'"(?:[^"\\]|\\.)*"|[^/="]+'
_PART = re.compile(f"({_TEXT})=({_TEXT})")
_WORDS = {
    "unique_id": "Node",
    "ds": "Time",
    "y": "Actual",
    "cutoff": "Last reading",
    "p-above": "Chance above limit",
    "p-below": "Chance below limit",
}
_OF_ROWS = ("ds", "issued", "cutoff", "measure", "unit", "scenario", "revision", "model", "part")
"""The columns that say what a row is about, whichever the node."""


def is_spread(column: str) -> bool:
    """Whether it is a bound of an interval, or a quantile."""
    return bool(_SPREAD.fullmatch(column))


def is_chance(column: str) -> bool:
    return column.startswith("p-")


def label(column: str) -> str:
    """For example, "Low 90%" for ``forecast-lo-90``."""
    if (spread := _SPREAD.fullmatch(column)) and spread[1] == "forecast":
        return f"{ {'lo': 'Low', 'hi': 'High', 'q': 'Quantile'}[spread[2]] } {spread[3]}%"
    return _WORDS.get(column, re.sub("[-_]", " ", column).capitalize())


def node_labels(ids: Iterable[str]) -> dict[str, str]:
    """ "North" for ``region=North``. Nodes that would share a label keep their ids."""
    names = {node: _node_label(node) for node in ids}
    counts = Counter(names.values())
    return {node: name if counts[name] == 1 else node for node, name in names.items()}


def _node_label(node: str) -> str:
    parts = _PART.findall(node)
    if "/".join(map("=".join, parts)) != node:
        return node
    try:
        pairs = [[json.loads(text) if text[0] == '"' else text for text in part] for part in parts]
    except ValueError:  # A given matrix may name its nodes in any way.
        return node
    # A cluster's number, or a blank, says nothing alone.
    return " / ".join(
        f"{key} {value or '(blank)'}" if re.fullmatch(r"\d{0,2}", value) else value
        for key, value in pairs
    )


def unit_suffix(table: pd.DataFrame, column: str, unit: str | None) -> str:
    is_load = table[column].dtype.kind == "f" and not is_chance(column)
    return f" ({unit})" if unit and is_load and "unit" not in table else ""


def decimals(table: pd.DataFrame, column: str) -> "pd.Series[int]":
    """For each row, those that show its node's largest forecast to five digits."""
    if is_chance(column):
        return pd.Series(CHANCE_DECIMALS, table.index)
    sizes = table["forecast" if "forecast" in table else column].abs()
    keys = [table[key] for key in ("unique_id", "measure") if key in table]
    largest = sizes.groupby(keys or np.zeros(len(table))).transform("max")
    digits = np.floor(np.log10(largest.where(largest > 0).fillna(1).to_numpy())) + 1
    return pd.Series((SIGNIFICANT - digits).clip(0, 15).astype(int), table.index)


def rounded(table: pd.DataFrame) -> pd.DataFrame:
    result = table.copy()
    for column in table.select_dtypes("float").columns:
        scale = 10.0 ** decimals(table, column)
        result[column] = (table[column] * scale).round() / scale + 0.0  # No zero has a sign.
    return result


def wide(table: pd.DataFrame, unit: str | None) -> pd.DataFrame:
    """A row for each time. Each node's forecast comes first, and then its other columns."""
    if "unique_id" not in table or "ds" not in table:
        raise InputError("Only a table of nodes and times can be made wide.")
    table = rounded(table)
    keys = [key for key in _OF_ROWS if key in table]
    values = [column for column in table.columns if column not in (*keys, "unique_id")]
    row = table.groupby(keys, sort=False, dropna=False).ngroup()
    same = [key for key in ("issued", "cutoff") if key in table and table[key].nunique() == 1]
    heads = table[keys].set_index(row).drop(columns=same)
    parts = [heads[~heads.index.duplicated()].rename(columns=label)]
    nodes = node_labels(table["unique_id"].unique())
    for column in map(str, values):
        words = "" if column == "forecast" else f", {label(column).lower()}"
        # A meter that is named by a header such as "North (MW)" already ends in the unit.
        suffix = unit_suffix(table, column, unit)
        names = [f"{node.removesuffix(suffix)}{words}{suffix}" for node in nodes.values()]
        cells = table.set_index([row, "unique_id"])[column].unstack()
        parts.append(cells[list(nodes)].set_axis(names, axis=1))
    result = pd.concat(parts, axis=1).reset_index(drop=True)
    if result.columns.has_duplicates:
        twice = result.columns[result.columns.duplicated()][0]
        raise InputError(f'A wide table would have two columns "{twice}". Write a long one.')
    return result
