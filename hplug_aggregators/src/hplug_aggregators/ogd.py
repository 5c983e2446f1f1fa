"""OGD: online gradient descent, projected onto the simplex."""

import math

import attrs
import numpy as np
from attrs.validators import gt, optional

from hplug_aggregators.dispatch import compiled
from hplug_aggregators.simplex import onto_simplex
from hplug_core import Array, ConvexRule, State


@attrs.frozen(kw_only=True)
class OGD(ConvexRule):
    """Adds ``rate / sqrt(t)`` times the regrets to the weights, and projects onto the simplex.

    The regrets are minus the gradient plus a constant, which the projection ignores.

    >>> rule, x = OGD(rate=0.05), np.array([[1.0, 2.0, 6.0]])
    >>> state = rule.start(nodes=1, features=3)
    >>> rule.update(state, x, np.array([1.5]))
    >>> rule.weights(state, x).round(3)
    array([[0.575, 0.425, 0.   ]])

    References:
        Zinkevich (2003), Online convex programming and generalized infinitesimal gradient ascent.
    """

    rate: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """By default the step is ``1 / sqrt(S)``, where S sums all the squared regrets so far."""

    def memory(self, prior: Array) -> State:
        return {"weights": prior, "clock": np.zeros((len(prior), 1))}

    def learn(self, state: State, regrets: Array) -> None:
        if self.rate is None:
            state["clock"] += (regrets**2).sum(axis=1, keepdims=True)
            step = 1 / np.sqrt(np.where(state["clock"] > 0, state["clock"], np.inf))
        else:
            state["clock"] += 1
            step = self.rate / np.sqrt(state["clock"])
        state["weights"] = onto_simplex(state["weights"] + step * regrets)

    def mixture(self, state: State, prior: Array) -> Array:
        return state["weights"]

    def expert_bound(self, prior: Array, steps: int, largest: float) -> float | None:
        # Zinkevich's D² / 2η + Σ η |r|² / 2, where the simplex has D² = 2.
        square = len(prior) * largest**2
        if self.rate is None:
            return 2 * math.sqrt(steps * square)
        return math.sqrt(steps) * (1 / self.rate + self.rate * square)

    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        from hplug_aggregators.kernels import ogd

        return ogd.replay(self, state, (x, y, ahead), self.rate)
