"""The best constant weights in hindsight, which are the same in any unit.

The named losses have exact solvers. For a user's own, a search starts from the least squares.
`x` is (steps, features) and `y` is (steps,), with no NaN. The weights are (features,).
"""

import numpy as np
from scipy.optimize import linprog, nnls

from hplug_core.protocols import Array
from hplug_core.rules import searches
from hplug_core.rules.losses import Loss, loss_of, slope_of


def best_expert(x: Array, y: Array, loss: Loss = "square", quantile: float = 0.5) -> Array:
    """All the weight on one feature."""
    best = loss_of(loss, x, y[:, None], quantile).sum(axis=0).argmin()
    return np.where(np.arange(x.shape[1]) == best, 1.0, 0.0)


def best_convex(x: Array, y: Array, loss: Loss = "square", quantile: float = 0.5) -> Array:
    """Weights that are not negative and sum to 1."""
    if callable(loss):
        return searches.search_convex(x, y, best_convex(x, y), loss, quantile)
    errors = x - y[:, None]
    sizes = _sizes(errors)
    if not errors.any(axis=0).all():
        return best_expert(x, y)
    # In terms of `shares = weights * sizes`, a wild expert cannot drown the others in rounding.
    errors, total = errors / sizes, sizes.min() / sizes
    if loss == "square":
        # The errors are homogeneous in the weights, so penalizing their sum changes only its size.
        system = np.vstack([np.linalg.qr(errors, mode="r"), total])
        shares, _ = nnls(system, np.eye(len(system))[-1], maxiter=100 * len(total))
    else:
        cost = np.append(np.zeros(len(y)), 1)
        bounds = [*_slopes(y, loss, quantile), (-np.inf, np.inf)]
        constraints = -np.column_stack([errors.T, total])
        solution = linprog(cost, constraints, np.zeros(len(total)), bounds=bounds)
        shares = np.maximum(-solution.ineqlin.marginals, 0)
    return np.asarray(shares * total / (shares @ total))


def best_in_ball(
    x: Array, y: Array, radius: float, loss: Loss = "square", quantile: float = 0.5
) -> Array:
    """Weights whose absolute values sum to at most `radius`."""
    free = best_linear(x, y, loss, quantile)
    if np.abs(free).sum() <= radius:
        return free
    plus, minus = np.split(best_convex(radius * np.hstack([x, -x]), y, loss, quantile), 2)
    return np.asarray(radius * (plus - minus))


def best_linear(x: Array, y: Array, loss: Loss = "square", quantile: float = 0.5) -> Array:
    """Any weights."""
    if callable(loss):
        return searches.search_linear(x, y, best_linear(x, y), loss, quantile)
    if loss == "square":
        return _least_squares(x, y)
    sizes, size = _sizes(x), _sizes(y)
    bounds = _slopes(y, loss, quantile)
    solution = linprog(y / size, A_eq=(x / sizes).T, b_eq=np.zeros(len(sizes)), bounds=bounds)
    return np.asarray(solution.eqlin.marginals * size / sizes)


def best_coherent(x: Array, y: Array, summing: Array) -> Array:
    """The (nodes, features) weights whose outputs add up, for `y` of (steps, nodes).

    The square loss splits into a part within the coherent space and one across it, so these are
    the free weights, projected.
    """
    return summing @ _least_squares(summing, _least_squares(x, y)).T


def _least_squares(x: Array, y: Array) -> Array:
    sizes = _sizes(x)
    return np.asarray(np.linalg.lstsq(x / sizes, y)[0].T / sizes)


def _sizes(columns: Array) -> Array:
    sizes = np.abs(columns).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def _slopes(y: Array, loss: Loss, quantile: float) -> list[tuple[float, float]]:
    """Each step's two slopes, up to one factor.

    A piecewise linear loss is the largest of slope times error between them. Optimizing over the
    slopes gives the dual programme, which has a constraint per feature instead of per step.
    """
    slopes = slope_of(loss, np.array([-np.inf, np.inf]), y[:, None], quantile)
    return [(low, high) for low, high in slopes / _sizes(slopes).max()]
