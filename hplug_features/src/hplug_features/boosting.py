"""Gradient-boosted trees, grown by LightGBM (Ke et al., 2017)."""

import math
from itertools import pairwise
from types import ModuleType
from typing import Any

import attrs
import numpy as np
from attrs.validators import ge, gt, le

from hplug_core import Array, Fitted, PluginError, Setting, Table
from hplug_features.shapes import array, entry
from hplug_features.terms import anchored, rich_variables, source_of, unit_of, with_slot
from hplug_features.trees import Trees

_STRETCHES = 26
"""The training rows are dealt to the folds in this many stretches: fortnights, for a year."""


@attrs.frozen(kw_only=True)
class Boosting:
    """Trees for the change from the first load variable: the rich GAM's by default, or `inputs`.

    Two models learn from alternate stretches of the history. Each gives the training forecasts
    for the other's rows, and their mean is the forecast, so cross-fitting costs nothing extra.
    """

    trees: int = attrs.field(default=60, validator=ge(1))
    leaves: int = attrs.field(default=16, validator=[ge(2), le(10_000)])
    """At most 10,000, since a tree's nodes are numbered in 16 bits."""
    rate: float = attrs.field(default=0.25, validator=[gt(0), le(1)])
    most_rows: int = attrs.field(default=9000, validator=ge(100))
    """A longer history is sampled: rows minutes apart say much the same."""
    inputs: tuple[str, ...] | None = None
    refit_every: int = attrs.field(default=1, validator=ge(1))
    """Grow new trees at only one in this many of the study's refits."""
    seed: int = attrs.field(default=0, validator=ge(0))

    def check_installed(self) -> None:
        _lightgbm()

    def variables(self, setting: Setting) -> list[str]:
        return list(self.inputs or with_slot(setting, rich_variables(setting)))

    def fit(self, x: Table, y: Array) -> Fitted:
        lightgbm = _lightgbm()
        unit = unit_of(y)
        rows, anchor = _rows(x, unit)
        change = (y - anchor) / unit
        settings = {
            "learning_rate": self.rate,
            "num_leaves": self.leaves,
            "min_data_in_leaf": int(np.clip(len(y) // 100, 3, 20)),
            "feature_fraction": 0.6,
            "extra_trees": True,
            "max_bin": 63,
            "seed": self.seed,
            "num_threads": 1,
            "force_col_wise": True,
            "verbosity": -1,
        }
        drawn = self._drawn(len(y))
        models = []
        for fold in _folds(len(y)):
            data = lightgbm.Dataset(rows[fold & drawn], change[fold & drawn])
            # Unless it is kept, LightGBM writes each model out as text and reads it back.
            booster = lightgbm.train(settings, data, self.trees, keep_training_booster=True)
            models.append(_read(booster))
        return {"unit": unit, "age": 0, "columns": rows.shape[1], "models": models}

    def _drawn(self, rows: int) -> np.ndarray:
        return np.random.default_rng(self.seed).permutation(rows) < self.most_rows

    def refit(self, fitted: Fitted, x: Table, y: Array) -> Fitted:
        age = fitted["age"] + 1
        return fitted | {"age": age} if age < self.refit_every else self.fit(x, y)

    def cross_fit(self, x: Table, y: Array) -> tuple[Fitted, Array]:
        fitted = self.fit(x, y)
        rows, anchor = _rows(x, fitted["unit"])
        change = np.empty(len(y))
        for model, fold in zip(fitted["models"], _folds(len(y)), strict=True):
            change[~fold] = _trees(model).total(rows[~fold])
        return fitted, anchor + fitted["unit"] * change

    def predict(self, fitted: Fitted, x: Table) -> Array:
        rows, anchor = _rows(x, fitted["unit"])
        change = np.mean([_trees(model).total(rows) for model in fitted["models"]], axis=0)
        return np.asarray(anchor + fitted["unit"] * change)

    def check_fitted(self, fitted: Fitted) -> None:
        entry(fitted, "unit", float)
        entry(fitted, "age", int)
        # An older model does not say how many columns it reads, so that waits for the first rows.
        columns = entry(fitted, "columns", int) if "columns" in fitted else math.inf
        models = entry(fitted, "models", list)
        if not models:
            raise ValueError('"models" is empty')
        for model in models:
            _trees(model).check(columns)


def _read(booster: Any) -> Fitted:
    """Arrays with a row per tree, in LightGBM's numbering: splits from 0, and leaf i as ``~i``.

    Smaller trees are padded with splits that lead to leaf 0.
    """
    trees = booster.dump_model()["tree_info"]
    leaves = max(tree["num_leaves"] for tree in trees)
    splits = [[(0, 0.0, ~0, ~0)] * max(leaves - 1, 1) for _ in trees]
    value = np.zeros((len(trees), leaves))

    def number(node: dict[str, Any]) -> int:
        return int(node["split_index"] if "split_index" in node else ~node.get("leaf_index", 0))

    pending = [(row, tree["tree_structure"]) for row, tree in enumerate(trees)]
    while pending:
        row, node = pending.pop()
        if "leaf_value" in node:
            value[row, ~number(node)] = node["leaf_value"]
            continue
        left, right = node["left_child"], node["right_child"]
        split = node["split_feature"], node["threshold"], number(left), number(right)
        splits[row][node["split_index"]] = split
        pending += [(row, left), (row, right)]
    kinds = {"variable": np.int16, "threshold": np.float64, "left": np.int16, "right": np.int16}
    table = np.array(splits, list(kinds.items()))
    return {key: table[key].copy() for key in kinds} | {"value": value}


def _trees(model: Fitted) -> Trees:
    """Number all the splits first, and then all the leaves."""
    shape = array(model, "variable", None, None, kind="i").shape
    count, splits = shape
    value = array(model, "value", count, None)
    tree = np.arange(count)[:, None]
    leaves = np.full(value.size, -1)

    def children(side: str) -> np.ndarray:
        child = array(model, side, *shape, kind="i")
        leaf = count * splits + tree * value.shape[1] + ~child
        inside = (child < splits) & (~child < value.shape[1])
        nodes = np.where(child < 0, leaf, tree * splits + child)
        return np.append(np.where(inside & (model["variable"] >= 0), nodes, -1), leaves)

    return Trees(
        roots=tree[:, 0] * splits,
        variable=np.append(np.abs(model["variable"]), leaves),
        number=np.append(array(model, "threshold", *shape), value),
        left=children("left"),
        right=children("right"),
    )


def _rows(x: Table, unit: float) -> tuple[np.ndarray, Array]:
    """Trees split on one column at a time, so differences of temperature get their own."""
    changes, anchor = anchored(x)
    columns = [anchor / unit]
    for name, values in changes.items():
        columns.append(values / unit if source_of(name) == "load" else values)
    temperatures = [values for name, values in x.items() if source_of(name) == "temperature"]
    columns += [first - second for first, second in pairwise(temperatures)]
    # Rounding makes equal readings stay equal in any unit, and so fall in the same bin.
    return np.column_stack(columns).round(9).astype(np.float32), anchor


def _folds(rows: int) -> list[np.ndarray]:
    stretch = np.arange(rows) * min(_STRETCHES, rows) // rows
    odd = stretch % 2 == 1
    return [odd, ~odd]


def _lightgbm() -> ModuleType:
    try:
        import lightgbm
    except OSError as error:
        raise PluginError(
            f'"boosting" needs LightGBM, which cannot load ({error}). Install the OpenMP runtime: '
            "`apt-get install libgomp1` or `brew install libomp`."
        ) from None
    return lightgbm
