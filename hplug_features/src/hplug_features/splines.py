"""Natural cubic splines, in the form where the roughness penalty is a plain ridge penalty."""

import numpy as np

from hplug_core import Array

_ROWS_IN_CACHE = 6000


def spline_map(knots: Array) -> Array:
    """The (knots, knots - 2) matrix from truncated cubics to the penalized basis.

    A natural cubic spline is a line plus Σ δ_j |u - knot_j|³, with δ orthogonal to lines, and
    its roughness ∫ f''² is 12 δᵀ E δ, where E holds those cubics at the knots (Green and Silverman,
    1994, section 7.2). With δ = map @ β, the roughness is ‖β‖².
    """
    lines = np.column_stack([np.ones(len(knots)), knots])
    free = np.linalg.svd(lines)[0][:, 2:]
    values, vectors = np.linalg.eigh(free.T @ _cubics(knots, knots).T @ free)
    return np.asarray(free @ vectors / np.sqrt(12 * values))


def spline_basis(u: Array, knots: Array, mapping: Array, out: Array) -> None:
    """Write the curved part of the basis: (knots - 2, rows) for `u` of shape (rows,).

    It goes on as a straight line past the outer knots.
    """
    weights = np.ascontiguousarray(mapping.T)
    for first in range(0, len(u), _ROWS_IN_CACHE):
        rows = slice(first, first + _ROWS_IN_CACHE)
        np.matmul(weights, _cubics(u[rows], knots), out=out[:, rows])


def place_knots(u: Array, count: int) -> Array:
    """Up to `count` knots in [0, 1], at quantiles of `u`, none crowding another."""
    knots = [0.0]
    ordered = np.sort(u, axis=None)
    for candidate in ordered[np.arange(1, count - 1) * len(ordered) // (count - 1)]:
        if candidate - knots[-1] > 0.1 / count and 1 - candidate > 0.1 / count:
            knots.append(candidate)
    return np.array([*knots, 1.0])


def _cubics(u: Array, knots: Array) -> Array:
    distance = u - knots[:, None]
    np.abs(distance, out=distance)
    cubes = distance * distance
    cubes *= distance
    return cubes
