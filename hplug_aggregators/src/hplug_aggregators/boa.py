"""BOA: Bernstein online aggregation."""

import math
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, optional

from hplug_aggregators.dispatch import compiled, taking_gaps
from hplug_core import Array, ConvexRule, State

CAUTION = 2.2
"""The constant in the self-tuning rate, as R's opera has it."""


@attrs.frozen(kw_only=True)
class BOA(ConvexRule):
    """Weighs an expert by ``η exp(η Q)``, where Q sums ``r - η r²`` over its regrets r.

    With V the sum of r², the rate η is ``1 / sqrt(2.2 V)``. With a bound, it is
    ``min(1 / (2 bound), sqrt(ln k / V))`` for k experts, and Q uses the rate from before r.

    >>> rule, x = BOA(), np.array([[1.0, 2.0, 6.0]])
    >>> state = rule.start(nodes=1, features=3)
    >>> rule.update(state, x, np.array([1.5]))
    >>> rule.weights(state, x).round(2)
    array([[0.32, 0.63, 0.05]])

    References:
        Wintenberger (2017), Optimal learning with Bernstein online aggregation.
    """

    ignores_zero_rows: ClassVar[bool] = True

    bound: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """A known bound on the size of any one regret, under which the theorem holds."""

    def memory(self, prior: Array) -> State:
        return {key: np.zeros_like(prior) for key in ("corrected", "squares", "rate")}

    def learn(self, state: State, regrets: Array) -> None:
        state["squares"] += regrets**2
        squares = state["squares"]
        experts = regrets.shape[1]
        if self.bound is None:
            state["rate"] = 1 / np.sqrt(CAUTION * np.where(squares > 0, squares, np.inf))
        state["corrected"] += regrets - state["rate"] * regrets**2
        if self.bound is not None:
            spread = squares / math.log(max(experts, 2))
            state["rate"] = 1 / np.sqrt(np.maximum(4 * self.bound**2, spread))

    def mixture(self, state: State, prior: Array) -> Array:
        # An expert with no rate yet keeps its prior weight, and the others share the rest.
        rate = state["rate"]
        mass = self.tilt(prior * rate, rate * state["corrected"])
        total = mass.sum(axis=1, keepdims=True)
        rest = prior.sum(axis=1, keepdims=True, where=rate > 0)
        return np.where(rate > 0, mass * rest / np.where(total > 0, total, 1), prior)

    def expert_bound(self, prior: Array, steps: int, largest: float) -> float | None:
        if self.bound is None or largest > self.bound or len(prior) < 2 or np.ptp(prior) > 0:
            return None
        log_k = math.log(len(prior))
        log_log = math.log1p(math.log(steps) / 2)
        growth = math.sqrt(2 * log_k) / (math.sqrt(2) - 1) + log_log / math.sqrt(log_k)
        return self.bound * (math.sqrt(steps + 1) * growth + 2 * log_k + 2 * log_log + 1)

    @taking_gaps
    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        from hplug_aggregators.kernels import boa

        return boa.replay(self, state, (x, y, ahead), self.bound, CAUTION)
