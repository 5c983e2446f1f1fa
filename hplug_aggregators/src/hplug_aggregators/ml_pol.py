"""ML-Pol: polynomially weighted averages, with one learning rate per expert."""

import math
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, optional

from hplug_aggregators.dispatch import compiled, taking_gaps
from hplug_core import Array, ConvexRule, State


@attrs.frozen(kw_only=True)
class MLPol(ConvexRule):
    """Weighs an expert by ``max(R, 0) / (B + V)``: its regrets sum to R and their squares to V.

    B is ``bound**2``, or without a bound, the largest squared regret so far.

    Without a bound, no regret bound is claimed. The rule does satisfy the inequality from which
    such bounds are proved: ``Σ max(R, 0)² / (B + V)`` is at most the sum over the steps of ``Σ r² /
    (B + V)``, with B + V as they stood before each step.

    >>> rule, x = MLPol(), np.array([[1.0, 2.0, 6.0]])
    >>> state = rule.start(nodes=1, features=3)
    >>> rule.update(state, x, np.array([1.5]))
    >>> rule.weights(state, x).round(2)
    array([[0.61, 0.39, 0.  ]])

    References:
        Gaillard, Stoltz and van Erven (2014), A second-order bound with excess losses.
    """

    ignores_zero_rows: ClassVar[bool] = True

    bound: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """A known bound on the size of any one regret, under which the theorem holds."""

    def memory(self, prior: Array) -> State:
        ceiling = 0.0 if self.bound is None else float(self.bound) ** 2
        return super().memory(prior) | {"ceiling": np.full((len(prior), 1), ceiling)}

    def learn(self, state: State, regrets: Array) -> None:
        super().learn(state, regrets)
        if self.bound is None:
            state["ceiling"] = np.maximum(state["ceiling"], (regrets**2).max(axis=1, keepdims=True))

    def mixture(self, state: State, prior: Array) -> Array:
        ceiling = np.where(state["ceiling"] > 0, state["ceiling"], np.inf)
        return np.asarray(prior * np.maximum(state["regret"], 0) / (ceiling + state["squares"]))

    def expert_bound(self, prior: Array, steps: int, largest: float) -> float | None:
        if self.bound is None or largest > self.bound:
            return None
        return self.bound * math.sqrt((steps + 1) * (1 + math.log1p(steps)) / prior.min())

    @taking_gaps
    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        from hplug_aggregators.kernels import ml_pol

        return ml_pol.replay(self, state, (x, y, ahead), self.bound)
