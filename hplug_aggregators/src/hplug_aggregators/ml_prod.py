"""ML-Prod: multiplicative weights, with one learning rate per expert."""

import math
from typing import ClassVar

import attrs
import numpy as np

from hplug_aggregators.dispatch import compiled, taking_gaps
from hplug_core import Array, ConvexRule, State


@attrs.frozen(kw_only=True)
class MLProd(ConvexRule):
    """Weighs an expert by ``η exp(η Q)``, where Q sums ``ln(1 + η r) / η`` over its regrets r.

    For k experts, the rate η is ``min(1 / (2 sqrt(B)), sqrt(ln k / (B + V)))``, where V sums the
    expert's r² and B is the largest r² so far. Both include the present r, so ``|η r| <= 1/2``.

    >>> rule, x = MLProd(), np.array([[1.0, 2.0, 6.0]])
    >>> state = rule.start(nodes=1, features=3)
    >>> rule.update(state, x, np.array([1.5]))
    >>> rule.weights(state, x).round(2)
    array([[0.44, 0.39, 0.17]])

    References:
        Gaillard, Stoltz and van Erven (2014), A second-order bound with excess losses.
    """

    ignores_zero_rows: ClassVar[bool] = True

    def memory(self, prior: Array) -> State:
        tables = {key: np.zeros_like(prior) for key in ("corrected", "squares")}
        return tables | {"ceiling": np.zeros((len(prior), 1))}

    def learn(self, state: State, regrets: Array) -> None:
        state["squares"] += regrets**2
        state["ceiling"] = np.maximum(state["ceiling"], (regrets**2).max(axis=1, keepdims=True))
        rate = _rate(state)
        state["corrected"] += np.log1p(rate * regrets) / rate

    def mixture(self, state: State, prior: Array) -> Array:
        rate = _rate(state)
        return self.tilt(prior * rate, rate * state["corrected"])

    @taking_gaps
    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        from hplug_aggregators.kernels import ml_prod

        return ml_prod.replay(self, state, (x, y, ahead))


def _rate(state: State) -> Array:
    # Until there is a regret, every rate gives the prior.
    ceiling = np.where(state["ceiling"] > 0, state["ceiling"], 1.0)
    spread = (ceiling + state["squares"]) / math.log(max(state["squares"].shape[1], 2))
    return np.asarray(1 / np.sqrt(np.maximum(4 * ceiling, spread)))
