"""EWA: the exponentially weighted average."""

import math
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, optional

from hplug_aggregators.dispatch import compiled, taking_gaps
from hplug_core import Array, ConvexRule, State


@attrs.frozen(kw_only=True)
class EWA(ConvexRule):
    """Weighs an expert by ``exp(rate * R)``, where R sums its regrets.

    >>> rule, x = EWA(rate=0.1), np.array([[1.0, 2.0, 6.0]])
    >>> state = rule.start(nodes=1, features=3)
    >>> rule.update(state, x, np.array([1.5]))
    >>> rule.weights(state, x).round(2)
    array([[0.51, 0.38, 0.11]])

    References:
        Littlestone and Warmuth (1994), The weighted majority algorithm.
        Cesa-Bianchi and Lugosi (2006), Prediction, learning, and games, chapter 2.
    """

    ignores_zero_rows: ClassVar[bool] = True

    rate: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """By default ``sqrt(ln k / S)`` for k experts: S sums each step's largest squared regret."""

    def memory(self, prior: Array) -> State:
        return {"regret": np.zeros_like(prior), "spread": np.zeros((len(prior), 1))}

    def learn(self, state: State, regrets: Array) -> None:
        state["regret"] += regrets
        state["spread"] += (regrets**2).max(axis=1, keepdims=True)

    def mixture(self, state: State, prior: Array) -> Array:
        spread = np.where(state["spread"] > 0, state["spread"], np.inf)
        rate = np.sqrt(math.log(prior.shape[1]) / spread) if self.rate is None else self.rate
        return self.tilt(prior, rate * state["regret"])

    def expert_bound(self, prior: Array, steps: int, largest: float) -> float | None:
        cost = -math.log(prior.min())
        log_k = math.log(max(len(prior), 2))
        if self.rate is not None:
            # Hoeffding's lemma, for regrets that span at most twice the largest.
            return cost / self.rate + self.rate * steps * largest**2 / 2
        # A step adds at most the lesser of that lemma's term and its largest regret.
        growth = cost / math.sqrt(log_k) + math.sqrt(max(9 * log_k / 4, 3))
        return growth * largest * math.sqrt(steps)

    @taking_gaps
    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        from hplug_aggregators.kernels import ewa

        return ewa.replay(self, state, (x, y, ahead), self.rate)
