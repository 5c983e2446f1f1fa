"""Breiman's random forest, grown by scikit-learn and kept as plain arrays."""

from typing import Any

import attrs
import numpy as np
from attrs.validators import ge, gt, le

from hplug_core import Array, Fitted, Setting, Table
from hplug_features.shapes import array, entry
from hplug_features.terms import as_matrix, paper_variables, unit_of, with_slot
from hplug_features.trees import Trees


@attrs.frozen(kw_only=True)
class RandomForest:
    """The paper's forest, on the GAM's variables and the slot, or on `inputs`."""

    trees: int = attrs.field(default=500, validator=ge(1))
    node_size: int = attrs.field(default=5, validator=ge(1))
    """Nodes of more points than this are split."""
    tried: float = attrs.field(default=2 / 3, validator=[gt(0), le(1)])
    """The share of the variables tried at each split."""
    inputs: tuple[str, ...] | None = None
    seed: int = attrs.field(default=0, validator=ge(0))

    def variables(self, setting: Setting) -> list[str]:
        return list(self.inputs or with_slot(setting, paper_variables(setting)))

    def fit(self, x: Table, y: Array) -> Fitted:
        return self.cross_fit(x, y)[0]

    def cross_fit(self, x: Table, y: Array) -> tuple[Fitted, Array]:
        """Also give out-of-bag forecasts, since a forest nearly interpolates its training rows."""
        from sklearn.ensemble import RandomForestRegressor

        # scikit-learn's tolerances are absolute, so it is shown everything on a scale of one.
        spans = np.abs(as_matrix(x)).max(axis=0)
        fitted: Fitted = {"spans": np.where(spans > 0, spans, 1), "unit": unit_of(y)}
        rows = _scaled(fitted, x)
        forest = RandomForestRegressor(
            self.trees,
            min_samples_split=self.node_size + 1,
            max_features=max(round(self.tried * len(x)), 1),
            random_state=self.seed,
        ).fit(rows, (y / fitted["unit"]).astype(np.float32))

        total, votes = np.zeros(len(y)), np.zeros(len(y))
        for tree, drawn in zip(forest.estimators_, forest.estimators_samples_, strict=True):
            unseen = np.bincount(drawn, minlength=len(y)) == 0
            total[unseen] += tree.predict(rows)[unseen]
            votes[unseen] += 1
        fitted |= _flatten([tree.tree_ for tree in forest.estimators_])
        # With few trees, some rows are in every sample.
        always_drawn = votes == 0
        if always_drawn.any():
            total[always_drawn] = forest.predict(rows[always_drawn])
            votes[always_drawn] = 1
        return fitted, fitted["unit"] * total / votes

    def predict(self, fitted: Fitted, x: Table) -> Array:
        total = _trees(fitted).total(_scaled(fitted, x))
        return np.asarray(fitted["unit"] * total / len(fitted["roots"]))

    def check_fitted(self, fitted: Fitted) -> None:
        entry(fitted, "unit", float)
        _trees(fitted).check(len(array(fitted, "spans", None)))


def _trees(fitted: Fitted) -> Trees:
    variable = array(fitted, "variable", None, kind="i")
    nodes = len(variable)
    return Trees(
        roots=array(fitted, "roots", None, kind="i"),
        variable=variable,
        number=array(fitted, "number", nodes),
        left=np.arange(1, nodes + 1, dtype=np.int32),
        right=array(fitted, "right", nodes, kind="i"),
    )


def _scaled(fitted: Fitted, x: Table) -> np.ndarray:
    return np.asarray(as_matrix(x) / fitted["spans"], dtype=np.float32)


def _flatten(trees: list[Any]) -> Fitted:
    """Join the trees' nodes. They are stored depth first, so a left child follows its parent.

    ``number`` is the threshold of a split and the value of a leaf, whose ``variable`` is negative.
    """
    sizes = [tree.node_count for tree in trees]
    roots = np.cumsum(sizes) - sizes
    numbers = [np.where(tree.feature < 0, tree.value[:, 0, 0], tree.threshold) for tree in trees]
    rights = [tree.children_right + root for tree, root in zip(trees, roots, strict=True)]
    return {
        "roots": roots,
        "variable": np.concatenate([tree.feature for tree in trees]).astype(np.int16),
        "number": np.concatenate(numbers),
        "right": np.concatenate(rights).astype(np.int32),
    }
