"""FTRL: follow the regularized leader."""

import math
from collections.abc import Callable
from typing import ClassVar, Literal

import attrs
import numpy as np
from attrs.validators import gt, is_callable, optional

from hplug_aggregators.dispatch import compiled
from hplug_aggregators.simplex import minimize_on_simplex, onto_simplex
from hplug_core import Array, ConvexRule, State, replay_plainly


@attrs.frozen(kw_only=True)
class FTRL(ConvexRule):
    """Takes the weights w that minimize ``regularizer(w) - rate * w·R``, where R sums the regrets.

    >>> rule, x = FTRL(regularizer="square", rate=0.05), np.array([[1.0, 2.0, 6.0]])
    >>> state = rule.start(nodes=1, features=3)
    >>> rule.update(state, x, np.array([1.5]))
    >>> rule.weights(state, x).round(3)
    array([[0.575, 0.425, 0.   ]])

    References:
        Shalev-Shwartz and Singer (2007), A primal-dual perspective of online learning algorithms.
    """

    ignores_zero_rows: ClassVar[bool] = True

    rate: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """By default ``1 / sqrt(S)``, where S sums all the squared regrets so far."""
    regularizer: Literal["entropy", "square"] | Callable[[Array], float] = attrs.field(
        default="entropy"
    )
    """``Σ w ln(w / prior)``, ``|w - prior|² / 2``, or a convex function of the experts' weights."""
    constraints: Callable[[Array], Array] | None = attrs.field(
        default=None, validator=optional(is_callable())
    )
    """A function of the experts' weights, none of whose values may be negative."""

    @regularizer.validator
    def _check_regularizer(self, _: object, given: object) -> None:
        if not callable(given) and given not in ("entropy", "square"):
            raise ValueError(
                f'regularizer must be "entropy", "square" or a function, not {given!r}.'
            )

    def memory(self, prior: Array) -> State:
        return {"regret": np.zeros_like(prior), "spread": np.zeros((len(prior), 1))}

    def learn(self, state: State, regrets: Array) -> None:
        state["regret"] += regrets
        state["spread"] += (regrets**2).sum(axis=1, keepdims=True)

    def mixture(self, state: State, prior: Array) -> Array:
        spread = np.where(state["spread"] > 0, state["spread"], np.inf)
        rate = 1 / np.sqrt(spread) if self.rate is None else self.rate
        pull = rate * state["regret"]
        if self._needs_solver:
            return np.array([self._solve(*node) for node in zip(pull, prior, strict=True)])
        if self.regularizer == "entropy":
            return self.tilt(prior, pull)
        return onto_simplex(np.where(prior > 0, prior + pull, -np.inf))

    def expert_bound(self, prior: Array, steps: int, largest: float) -> float | None:
        if self._needs_solver:
            return None
        cost = -math.log(prior.min()) if self.regularizer == "entropy" else 1.0
        spread = steps * len(prior) * largest**2
        if self.rate is None:
            return (cost + math.sqrt(3)) * math.sqrt(spread)
        return cost / self.rate + self.rate * spread / 2

    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        if self._needs_solver:
            return replay_plainly(self, state, x, y, ahead)
        from hplug_aggregators.kernels import ftrl

        return ftrl.replay(self, state, (x, y, ahead), self.rate, self.regularizer == "square")

    @property
    def _needs_solver(self) -> bool:
        return callable(self.regularizer) or self.constraints is not None

    def _solve(self, pull: Array, prior: Array) -> Array:
        def objective(w: Array) -> float:
            if callable(self.regularizer):
                return float(self.regularizer(w) - pull @ w)
            if self.regularizer == "square":
                return float((w - prior) @ (w - prior) / 2 - pull @ w)
            return float(w[prior > 0] @ np.log(w[prior > 0] / prior[prior > 0]) - pull @ w)

        return minimize_on_simplex(objective, prior, self.constraints)
