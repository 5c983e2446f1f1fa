"""The features of Brégère and Huard (2022): every base forecast of every node."""

from collections.abc import Sequence

import attrs
import numpy as np

from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Fitted
from hplug_core.rows import Features, RowBlock, Training

CUT_OFF = 1e-12
"""Eigenvalues this far below the largest are rounding noise."""


@attrs.frozen
class AllNodes:
    """Every node's rule sees all nodes' base forecasts, whitened together."""

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        return {}

    def prepare(self, state: Fitted, training: Training) -> None:
        """The paper's S is each node's largest training error, and its E the whitening."""
        base = training.rows.filled[training.usable]
        unit = np.abs(base).max(initial=0) or 1.0
        x = base.reshape(len(base), base.shape[1] * base.shape[2]) / unit
        values, vectors = np.linalg.eigh(x.T @ x / max(len(x), 1))
        kept = values > CUT_OFF * values[-1]
        state["whitening"] = (vectors[:, kept] / np.sqrt(values[kept])) @ vectors[:, kept].T / unit
        state["scale"] = np.abs(training.errors()).max(axis=0, initial=0)

    def features(self, state: Fitted, hierarchy: Hierarchy, rows: RowBlock) -> Features:
        raw = rows.filled.reshape(len(rows), 1, -1)
        scale = np.broadcast_to(state["scale"], rows.forecast.shape)
        # One product per row, so that its rounding does not depend on the block.
        return Features(x=raw @ state["whitening"], offset=rows.forecast, scale=scale, raw=raw)

    def names(self, hierarchy: Hierarchy, experts: Sequence[str]) -> list[str]:
        if len(experts) == 1:
            return list(hierarchy.ids)
        return [f"{node} ({expert})" for node in hierarchy.ids for expert in experts]

    def in_original_units(self, state: Fitted, weights: Array, node: int) -> Array:
        """The node's weight on each base forecast: δ + S E u."""
        scale = state["scale"]
        result = (scale[node] * (state["whitening"] @ weights)).reshape(len(scale), -1)
        result[node] += 1 / result.shape[1]
        return np.asarray(result.ravel())
