"""Feeding a block of rows to any aggregator."""

import numpy as np

from hplug_core.plugins.capabilities import Capabilities
from hplug_core.protocols import Array, OnlineAggregator, State


def replay(rule: OnlineAggregator, state: State, x: Array, y: Array, ahead: Array) -> Array:
    """Use the rule's own fast ``replay`` if it has one, and `replay_plainly` otherwise."""
    if fast := Capabilities.of(rule).replay:
        return np.asarray(fast(state, x, y, ahead))
    return replay_plainly(rule, state, x, y, ahead)


def replay_plainly(rule: OnlineAggregator, state: State, x: Array, y: Array, ahead: Array) -> Array:
    """For each row i, learn from ``x[i]`` and ``y[i]``, then forecast from ``ahead[i]``.

    `x` and `ahead` are (steps, 1 or nodes, features); `y` and the result are (steps, nodes).
    Under a delay of D steps, `ahead` is `x` moved on by D rows. A node whose `y` is NaN is shown
    a row of zeros, from which most rules learn nothing.
    """
    forecasts = np.empty(y.shape)
    for i, has_gaps in enumerate(np.asarray(np.isnan(y).any(axis=1))):
        features, targets = zeroed(x[i], y[i]) if has_gaps else (x[i], y[i])
        rule.update(state, features, targets)
        forecasts[i] = forecast_row(rule, state, ahead[i], y.shape[1])
    return forecasts


def zeroed(x: Array, y: Array) -> tuple[Array, Array]:
    """Zero the features and target of a node with no target. Each node gets its own features."""
    gaps = np.isnan(y)
    return np.where(gaps[..., None], 0.0, x), np.where(gaps, 0.0, y)


def forecast_row(rule: OnlineAggregator, state: State, x: Array, nodes: int) -> Array:
    """Apply the rule's present weights to one row of features: (nodes,)."""
    weights = rule.weights(state, x)
    if np.shape(weights) != (nodes, x.shape[1]):
        raise ValueError(
            f"weights() returned shape {np.shape(weights)}, "
            f"not (nodes, features) = {(nodes, x.shape[1])}"
        )
    terms = weights * x
    if not np.isfinite(x).all():  # A sleeping expert is NaN with weight 0.
        terms = np.where(weights == 0, 0.0, terms)
    return np.asarray(terms.sum(axis=1))
