"""Weights that vary with the time of day and the lead."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import ge, gt, le, optional

from hplug_aggregators.sleeping import mixed, normalized, regrets
from hplug_core import Array, Fitted, Hierarchy, Row, Training


@attrs.frozen(kw_only=True)
class BySlot:
    """Weighs the experts by slot and lead, learning from neighbouring slots and other nodes too.

    It is ML-Pol: an expert that is awake weighs ``max(R, 0) / (1 + V)``. In R and V, the sums of
    its regrets and of their squares, a past row counts for
    ``exp(-hours apart on the clock / smoothing - hours apart in lead / lead_smoothing)``. A share
    `pooling` of each sum is then replaced by its mean over the nodes.

    >>> hierarchy, _ = Hierarchy.from_labels({"region": ["North", "South"]})
    >>> rule, experts = BySlot(smoothing=1), np.array([[2.0, 4.0], [1.0, 2.0], [1.0, 2.0]])
    >>> state = rule.start(hierarchy, ["low", "high"], scale=np.ones(3))
    >>> rule.update(state, Row(experts=experts, slot=0), experts[:, 0])
    >>> rule.update(state, Row(experts=experts, slot=12), experts[:, 1])
    >>> for slot in (23, 11):
    ...     print(rule.predict(state, Row(experts=experts, slot=slot)).round(2))
    [2. 1. 1.]
    [4. 2. 2.]

    References:
        Gaillard, Stoltz and van Erven (2014), A second-order bound with excess losses, for ML-Pol
        with experts that sleep. Its theorem does not cover the smoothing or the pooling.
    """

    grid: ClassVar[Mapping[str, Sequence[float]]] = {"smoothing": (32.0, 8.0, 2.0, 0.5)}

    smoothing: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """In hours. Calibrated in the loop, and 2 elsewhere, unless given."""
    lead_smoothing: float = attrs.field(default=24.0, validator=gt(0))
    """In hours."""
    pooling: float = attrs.field(default=0.5, validator=[ge(0), le(1)])
    """At 0 each node learns alone, and at 1 all have the same weights."""

    def start(self, hierarchy: Hierarchy, experts: Sequence[str], scale: Array) -> Fitted:
        """A cell is a pair of a slot and a lead. Each is added when it is first learned from."""
        return {
            "scale": scale.copy(),
            "slots_per_day": 24,
            "cells": np.zeros((0, 2)),
            "sums": np.zeros((0, 2, hierarchy.size, len(experts))),
        }

    def prepare(self, state: Fitted, training: Training) -> None:
        state["slots_per_day"] = int(training.day)

    def predict(self, state: Fitted, row: Row) -> Array:
        return mixed(row, self._weights(state, row))

    def update(self, state: Fitted, row: Row, y: Array) -> None:
        regret = regrets(row, self._weights(state, row), y, state["scale"])
        cell, terms = np.array([row.slot, row.lead]), np.array([regret, regret**2])
        is_own = (state["cells"] == cell).all(axis=1)
        if is_own.any():
            state["sums"][is_own] += terms
        else:
            state["cells"] = np.concatenate([state["cells"], [cell]])
            state["sums"] = np.concatenate([state["sums"], [terms]])

    def _weights(self, state: Fitted, row: Row) -> Array:
        slots, leads = state["cells"].T
        hours = (slots - row.slot) * 24 / state["slots_per_day"] % 24
        distance = np.minimum(hours, 24 - hours) / (self.smoothing or 2.0)
        distance += np.abs(leads - row.lead) / self.lead_smoothing
        own = np.tensordot(np.exp(-distance), state["sums"], axes=1)
        regret, squares = (1 - self.pooling) * own + self.pooling * own.mean(axis=1, keepdims=True)

        awake = ~np.isnan(row.experts)
        mass = awake * np.maximum(regret, 0) / (1 + squares)
        return normalized(np.where(mass.any(axis=1, keepdims=True), mass, awake))
