"""A Kalman filter on weights that wander."""

from collections.abc import Mapping, Sequence
from typing import ClassVar

import attrs
import numpy as np
from attrs.validators import gt, optional

from hplug_aggregators.dispatch import compiled
from hplug_aggregators.linear import check_array, check_system, prior_weights
from hplug_core import Array, State

DRIFT = 1e-6
HEAD_START = 10_000
"""By default the prior is as uncertain as this many steps of drift would make it."""


@attrs.frozen(kw_only=True)
class Kalman:
    """Tracks weights u that take a random step at each row, from targets ``u·x`` plus noise.

    The noise's variance is taken to be s, the mean square of the features so far, so the weights
    are the same in any unit. With their covariance P, the gain is ``P x / (s + x·P x)``. P does not
    depend on the targets, so nodes that share their features share it.

    >>> rule, x = Kalman(variance=3), np.array([[2.0]])
    >>> state = rule.start(nodes=1, features=1)
    >>> rule.update(state, x, np.array([8.0]))
    >>> rule.weights(state, x)
    array([[3.]])

    References:
        Kalman (1960), A new approach to linear filtering and prediction problems.
        de Vilmarest and Goude (2021), State-space models win the IEEE DataPort competition on
        post-covid day-ahead electricity load forecasting.
    """

    state_by_node: ClassVar[bool] = True
    grid: ClassVar[Mapping[str, Sequence[float]]] = {
        "drift": tuple(4.0**power for power in range(-16, -5))
    }

    drift: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """The variance of each weight's step. Calibrated in the loop, and `DRIFT` elsewhere."""
    variance: float | None = attrs.field(default=None, validator=optional(gt(0)))
    """The variance of each weight around its prior, at the start."""
    prior: tuple[float, ...] | None = None
    """The weights at the start. By default 0, which in the loop is the base forecast."""

    def start(self, nodes: int, features: int) -> State:
        variance = HEAD_START * self._drift if self.variance is None else self.variance
        return {
            "weights": np.tile(prior_weights(self.prior, features), (nodes, 1)),
            "covariance": variance * np.eye(features)[None],
            "squares": np.zeros((1, 1)),
            "count": np.zeros((1, 1)),
        }

    def check_state(self, state: State, nodes: int, features: int) -> None:
        check_system(state, "covariance", "weights", nodes, features)
        for key in "squares", "count":
            check_array(state, key, (len(state["covariance"]), 1))

    def weights(self, state: State, x: Array) -> Array:
        return state["weights"]

    def update(self, state: State, x: Array, y: Array) -> None:
        # A row of zeros says nothing of the features' size.
        squares = (x**2).sum(axis=1, keepdims=True)
        state["squares"] = state["squares"] + squares
        state["count"] = state["count"] + np.where(squares > 0, x.shape[1], 0)
        noise = state["squares"] / np.maximum(state["count"], 1)
        lean = np.vecdot(state["covariance"], x[:, None])
        spread = noise + np.vecdot(lean, x)[:, None]
        spread[spread <= 0] = np.inf
        state["weights"] += (y - np.vecdot(state["weights"], x))[:, None] * lean / spread
        explained = lean[:, :, None] * lean[:, None] / spread[:, None]
        step = self._drift * np.eye(x.shape[1])
        state["covariance"] = state["covariance"] - explained + step

    @compiled
    def replay(self, state: State, x: Array, y: Array, ahead: Array) -> Array:
        from hplug_aggregators.kernels import kalman

        return kalman.replay(state, x, y, ahead, self._drift)

    @property
    def _drift(self) -> float:
        return DRIFT if self.drift is None else self.drift
