"""The best weights in hindsight where no exact solver applies: own losses, and sleeping experts.

`x` is (steps, features) and `y` is (steps,). Each search is scaled to work alike in any unit.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from scipy.special import softmax

from hplug_core.protocols import Array
from hplug_core.rules.losses import Loss, loss_of, slope_of

Objective: TypeAlias = Callable[[Array], tuple[float, Array]]
"""From a point to the total loss and its gradient."""

DEPTH = 30.0
"""The limit on a weight's logarithm. The least weight is as good as 0, yet can stand in alone."""
FAVOURITES = 8
"""How many experts each get a search that starts from them."""


def search_convex(x: Array, y: Array, start: Array, loss: Loss, quantile: float) -> Array:
    options: Any = {"ftol": 1e-13, "maxiter": 500}
    solution = minimize(
        _scaled(_of_weights(x, y, loss, quantile), start, y, loss, quantile),
        start,
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * len(start),
        constraints=LinearConstraint(np.ones((1, len(start))), 1, 1),
        options=options,
    )
    weights = np.maximum(solution.x, 0)
    return np.asarray(weights / weights.sum())


def search_linear(x: Array, y: Array, start: Array, loss: Loss, quantile: float) -> Array:
    """Search along orthogonal directions, since forecasts of one series are nearly collinear."""
    _, sizes, axes = np.linalg.svd(x, full_matrices=False)
    kept = sizes > 1e-12 * sizes[0]
    if not kept.any():
        return start
    directions = axes[kept].T / sizes[kept] * np.linalg.norm(x @ start - y)
    objective = _of_weights(x @ directions, y, loss, quantile, offset=x @ start)
    origin = np.zeros(kept.sum())
    scaled = _scaled(objective, origin, y, loss, quantile)
    return np.asarray(start + directions @ minimize(scaled, origin, jac=True, tol=1e-10).x)


def among_awake(weights: Array, awake: Array) -> Array:
    """Each step's weights: these times `awake`, (steps, features), and summing to 1."""
    shares = weights * awake
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def best_sleeping(x: Array, awake: Array, y: Array, loss: Loss, quantile: float) -> Array:
    """Convex weights to use `among_awake`: the best of several starts, as there can be traps."""

    def objective(logs: Array) -> tuple[float, Array]:
        shares = among_awake(np.exp(logs), awake)
        forecasts = np.vecdot(shares, x)
        slopes = slope_of(loss, forecasts, y, quantile)
        total = loss_of(loss, forecasts, y, quantile).sum()
        return total, slopes @ (shares * (x - forecasts[:, None]))

    others = np.eye(x.shape[1]) - 1
    favourites = sorted(others, key=lambda logs: objective(DEPTH * logs)[0])[:FAVOURITES]
    equal = np.zeros(x.shape[1])
    scaled = _scaled(objective, equal, y, loss, quantile)
    solutions = [
        minimize(
            scaled,
            start,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-DEPTH, DEPTH)] * len(start),
            options={"ftol": 1e-14, "gtol": 1e-12},
        )
        for start in (equal, DEPTH * favourites[0], *(3 * logs for logs in favourites))
    ]
    return np.asarray(softmax(min(solutions, key=lambda result: result.fun).x))


def _of_weights(
    x: Array, y: Array, loss: Loss, quantile: float, offset: Array | float = 0.0
) -> Objective:
    def objective(weights: Array) -> tuple[float, Array]:
        forecasts = offset + x @ weights
        total = loss_of(loss, forecasts, y, quantile).sum()
        return total, slope_of(loss, forecasts, y, quantile) @ x

    return objective


def _scaled(objective: Objective, start: Array, y: Array, loss: Loss, quantile: float) -> Objective:
    """The objective, as 0 for perfect forecasts and 1 at the start."""
    perfect = loss_of(loss, y, y, quantile).sum()
    excess = abs(objective(start)[0] - perfect)
    size = excess if excess != 0 else 1.0

    def scaled(point: Array) -> tuple[float, Array]:
        total, gradient = objective(point)
        return (total - perfect) / size, gradient / size

    return scaled
