"""Fixed share: exponential weights that can follow a change of best expert."""

import math

import attrs
import numpy as np
from attrs.validators import gt, le, optional

from hplug_aggregators.dispatch import compiled
from hplug_core import Array, ConvexRule, State


@attrs.frozen(kw_only=True)
class FixedShare(ConvexRule):
    """Multiplies each weight by ``exp(rate * regret)``, then gives `share` back to the prior.

    >>> rule, x = FixedShare(rate=10, share=0.3), np.array([[1.0, 2.0, 6.0]])
    >>> state = rule.start(nodes=1, features=3)
    >>> rule.update(state, x, np.array([1.5]))
    >>> rule.weights(state, x).round(2)
    array([[0.8, 0.1, 0.1]])

    References:
        Herbster and Warmuth (1998), Tracking the best expert.
    """

    rate: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """By default ``sqrt(2 ln(k / share) / S)`` for k experts: S sums each step's largest squared
    regret, and fades by `share` a step, so that the rule never stops adapting."""
    share: float = attrs.field(default=0.01, validator=[gt(0), le(1)])
    """About how often the best expert is expected to change, per step."""

    def memory(self, prior: Array) -> State:
        return {"weights": prior.copy(), "prior": prior, "spread": np.zeros((len(prior), 1))}

    def learn(self, state: State, regrets: Array) -> None:
        state["spread"] *= 1 - self.share
        state["spread"] += (regrets**2).max(axis=1, keepdims=True)
        spread = np.where(state["spread"] > 0, state["spread"], np.inf)
        tuned_rate = math.sqrt(2 * math.log(regrets.shape[1] / self.share)) / np.sqrt(spread)
        rate = tuned_rate if self.rate is None else self.rate
        mass = self.tilt(state["weights"], rate * regrets)
        posterior = mass / mass.sum(axis=1, keepdims=True)
        state["weights"] = self.share * state["prior"] + (1 - self.share) * posterior

    def mixture(self, state: State, prior: Array) -> Array:
        return state["weights"]

    def expert_bound(self, prior: Array, steps: int, largest: float) -> float | None:
        if self.rate is None or self.share == 1:
            return None
        cost = -math.log(prior.min()) - (steps - 1) * math.log1p(-self.share)
        return cost / self.rate + self.rate * steps * largest**2 / 2

    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        from hplug_aggregators.kernels import fixed_share

        return fixed_share.replay(self, state, (x, y, ahead), self.rate, self.share)
