"""An issue's long tables and their times. They hold node after node, each with the same rows."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from hplug_core import Array, Duration, Hierarchy, InputError, suggestion
from hplug_operations.outputs.labels import node_labels

ROLES = ("weather", "covariates")
PATHS = 200
"""So many paths stand for all that may happen over several steps."""
_BOUND = re.compile(r"forecast-(lo|hi|q)-([0-9.]+)")


def by_node(table: pd.DataFrame, column: str, hierarchy: Hierarchy) -> Array:
    """One column: (nodes, rows)."""
    return table[column].to_numpy(np.float64).reshape(hierarchy.size, -1)


def first_node(table: pd.DataFrame, hierarchy: Hierarchy) -> pd.DataFrame:
    """One node's rows, which give the times of them all."""
    return table.iloc[: len(table) // hierarchy.size]


def shares_of(table: pd.DataFrame) -> dict[str, float]:
    """Each bound's and quantile's column, with the share of outcomes that should lie under it."""
    shares = {}
    for column in table.columns:
        if match := _BOUND.fullmatch(column):
            level = float(match[2]) / 100
            shares[column] = {"lo": (1 - level) / 2, "hi": (1 + level) / 2, "q": level}[match[1]]
    return shares


def local_days(times: "pd.Series[Any] | pd.DatetimeIndex") -> pd.DatetimeIndex:
    return pd.DatetimeIndex(times).tz_localize(None).normalize()


def days_ahead(table: pd.DataFrame) -> "pd.Index[int]":
    return (local_days(table["ds"]) - local_days(table["issued"])).days


def ends_of(starts: pd.DatetimeIndex, step: str) -> pd.DatetimeIndex:
    """Days and months follow the local clock."""
    length = Duration.parse(step)
    if length.seconds % 86400:
        return starts + pd.Timedelta(seconds=length.seconds)
    offset = pd.DateOffset(months=length.months, seconds=length.seconds)
    return localized(starts.tz_localize(None) + offset, starts.tz)


def hours_of(starts: pd.DatetimeIndex, step: str) -> Array:
    return np.asarray((ends_of(starts, step) - starts) / pd.Timedelta(hours=1))


def localized(clock: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    return clock.tz_localize(zone, ambiguous=np.ones(len(clock), bool), nonexistent="shift_forward")


def node_ids(names: Iterable[str], hierarchy: Hierarchy) -> list[str]:
    """A node is named by its id, or by the label that workbooks and plots give it."""
    ids = {label: node for node, label in node_labels(hierarchy.ids).items()}
    ids |= {node: node for node in hierarchy.ids}
    try:
        return [ids[name] for name in names]
    except KeyError as error:
        (name,) = error.args
        raise InputError(f'There is no node "{name}". {suggestion(name, hierarchy.ids)}') from None


def as_shares(weights: Array) -> Array:
    """Weights of (leaves, rows) that sum to one in each row. If all are zero, they are equal."""
    total = weights.sum(axis=0)
    equal = np.full(weights.shape, 1 / len(weights))
    return np.asarray(np.divide(weights, total, out=equal, where=total > 0))


def rows_overlap(matrix: sparse.csr_array) -> bool:
    """Whether two rows share a column, as two nodes may share a leaf or a meter."""
    columns = matrix.nonzero()[1]
    return len(np.unique(columns)) < len(columns)


def number_in(text: object, what: str) -> float:
    try:
        value = float(str(text))
    except ValueError:
        value = np.nan
    if not np.isfinite(value):
        raise InputError(f'{what} must be a number such as -3 or 2.5, not "{text}".')
    return value
