"""Finding weights on the simplex: by projection, or by a general solver."""

from collections.abc import Callable
from typing import Any

import numpy as np

from hplug_core import Array, InputError

FLOOR = 1e-12
"""The solver's least weight, so that an objective may take logarithms."""
SLACK = 1e-6
"""How far the solver's weights may miss a constraint."""


def onto_simplex(points: Array) -> Array:
    """Lower each row by the one level at which its positive part sums to 1."""
    points = points - points.max(axis=1, keepdims=True)
    sums = np.sort(points, axis=1)[:, ::-1].cumsum(axis=1)
    level = ((sums - 1) / np.arange(1, points.shape[1] + 1)).max(axis=1, keepdims=True)
    return np.asarray(np.maximum(points - level, 0))


def minimize_on_simplex(
    objective: Callable[[Array], float], prior: Array, constraints: Callable[[Array], Array] | None
) -> Array:
    """The best weights, (experts,), that are 0 where `prior` is and have no `constraints` < 0."""
    from scipy.optimize import minimize

    awake = prior > 0

    def whole(part: Array) -> Array:
        weights = np.zeros(len(prior))
        weights[awake] = np.maximum(part, FLOOR)
        return weights

    def cost(part: Array) -> float:
        return objective(whole(part))

    limits: list[Any] = [{"type": "eq", "fun": lambda part: part.sum() - 1}]
    if constraints is not None:
        limits.append({"type": "ineq", "fun": lambda part: constraints(whole(part))})
    options: Any = {"ftol": 1e-12, "maxiter": 200}
    solution = minimize(
        cost,
        prior[awake],
        method="SLSQP",
        bounds=[(FLOOR, 1)] * int(awake.sum()),
        constraints=limits,
        options=options,
    )
    weights = whole(solution.x / solution.x.sum())
    if constraints is not None and not np.min(constraints(weights)) >= -SLACK:
        raise InputError(
            "No weights were found that meet the constraints and sum to 1 over the experts that "
            "are awake. Loosen the constraints."
        )
    return weights
