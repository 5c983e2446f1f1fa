"""The exact projection onto coherent forecasts with no negative node.

The answer is z = p + Σ f, where p is the plain projection, Σ is `Projector.respond`, and the
forces f satisfy f ≥ 0, z ≥ 0 and f·z = 0. Block pivoting (Júdice and Pires, 1994) finds them for
many rows at once without forming Σ. It can cycle, and it cannot cope with bounds that determine
each other, so a row that it leaves unsettled goes to Lawson and Hanson's method, which can.
"""

import numpy as np
import scipy

from hplug_core.engine.reconciliation.projector import Projector
from hplug_core.errors import InputError, listing
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Mask

_TOLERANCE = 1e-12
"""Relative to the largest forecast in a row, as every quantity below is."""
_MOST_PIVOTS = 25
_MOST_GRADIENT_STEPS = 500


def lift_negatives(
    projector: Projector, hierarchy: Hierarchy, forecasts: Array, coherent: Array
) -> Array:
    """Turn `coherent`, the plain projection of `forecasts`, into the non-negative one."""
    everywhere = np.ones(coherent.shape, bool)
    result, impossible = lift_floored(projector, hierarchy, forecasts, coherent, everywhere)
    if impossible:
        raise InputError(
            "No non-negative coherent forecast keeps "
            f"{listing(hierarchy.ids[node] for node in projector.fixed)} fixed: a fixed forecast "
            "is negative, or less than the fixed nodes under it. Free a node, or drop nonnegative."
        )
    return result


def lift_floored(
    projector: Projector, hierarchy: Hierarchy, forecasts: Array, coherent: Array, floored: Mask
) -> tuple[Array, bool]:
    """The same for the `floored` cells alone. The leaves of a floored node must be floored too.

    Also says whether the fixed nodes ruled it out in any row. Such a row is left as it was.
    """
    rows = np.flatnonzero((floored & (coherent < 0)).any(axis=1))
    if not len(rows):
        return coherent, False
    units = np.abs(forecasts[rows]).max(axis=1, keepdims=True)
    start, floored = coherent[rows] / units, floored[rows]
    # A sum of non-negative leaves needs no bound of its own; a difference does.
    needs_bound = (hierarchy.summing < 0).sum(axis=1) > 0
    needs_bound[-hierarchy.leaves :] = True
    bounded = floored & needs_bound

    lifted, settled = _pivot(projector, start, bounded)
    for row in np.flatnonzero(~settled):
        lifted[row] = _least_distance(projector, start[row], bounded[row])
    possible = ~np.isnan(lifted).any(axis=1)
    lifted = hierarchy.bottom_up(np.where(floored & (lifted <= _TOLERANCE / 100), 0, lifted))
    possible &= (np.abs(lifted - start)[:, projector.fixed] <= 1e-8).all(axis=1)
    result = coherent.copy()
    result[rows[possible]] = (np.where(floored, np.maximum(lifted, 0), lifted) * units)[possible]
    return result, not possible.all()


def _pivot(projector: Projector, start: Array, bounded: Mask) -> tuple[Array, Mask]:
    """Guess the nodes at zero, solve, and swap wrong guesses. Also says which rows settled."""
    values, forces = start.copy(), np.zeros_like(start)
    pinned = bounded & (start < 0)
    settled = np.zeros(len(start), bool)
    rows = np.arange(len(start))
    for _ in range(_MOST_PIVOTS):
        forces[rows] = _holding_forces(projector, start[rows], pinned[rows])
        values[rows] = start[rows] + projector.respond(forces[rows])
        solved = (np.abs(values[rows] * pinned[rows]) <= _TOLERANCE).all(axis=1)
        pulling = forces[rows] * projector.scales**2 < -_TOLERANCE
        wrong = np.where(pinned[rows], pulling, bounded[rows] & (values[rows] < -_TOLERANCE))
        pinned[rows] ^= wrong
        settled[rows] = solved & ~wrong.any(axis=1)
        rows = rows[solved & ~settled[rows]]
        if not len(rows):
            break
    return np.where(pinned, 0, values), settled


def _holding_forces(projector: Projector, start: Array, pinned: Mask) -> Array:
    """The forces on the pinned nodes that bring them to zero, by conjugate gradients per row."""
    forces = np.zeros_like(start)
    rows = np.arange(len(start))
    residual = np.where(pinned, -start, 0)
    direction = np.zeros_like(start)
    previous = np.ones(len(start))
    going = np.ones(len(start), bool)
    for _ in range(_MOST_GRADIENT_STEPS):
        going &= np.abs(residual).max(axis=1) > _TOLERANCE / 100
        if not going.any():
            break
        rows, residual, direction = rows[going], residual[going], direction[going]
        descent = residual / projector.scales**2
        progress = np.vecdot(residual, descent)
        direction = descent + (progress / previous[going])[:, None] * direction
        response = projector.respond(direction) * pinned[rows]
        curvature = np.vecdot(direction, response)
        # A direction that moves nothing means that the pinned nodes cannot all be zero.
        going = curvature > 1e-13 * np.square(direction * projector.scales).sum(axis=1)
        length = np.divide(progress, curvature, out=np.zeros(len(rows)), where=going)[:, None]
        forces[rows] += length * direction
        residual = residual - length * response
        previous = progress
    return forces


def _least_distance(projector: Projector, start: Array, bounded: Mask) -> Array:
    """Solve one row over a growing set of bounds. Gives NaN when they cannot all hold."""
    values = start
    watched = np.zeros(len(start), bool)
    while (broken := bounded & ~watched & (values < -_TOLERANCE)).any():
        watched |= broken
        nodes = np.flatnonzero(watched)
        scales = projector.scales[nodes]
        unit_forces = np.zeros((len(nodes), len(start)))
        unit_forces[np.arange(len(nodes)), nodes] = 1 / scales
        responses = projector.respond(unit_forces)
        spectrum, axes = scipy.linalg.eigh(responses[:, nodes] / scales)
        root = (axes * np.sqrt(np.where(spectrum > 1e-13, spectrum, 0))).T
        # The slack keeps bounds that leave a single point from looking impossible.
        needed = (-start[nodes] - _TOLERANCE / 100) / scales
        size = np.abs(needed).max()
        target = np.append(np.zeros(len(nodes)), 1)
        weights, distance = scipy.optimize.nnls(
            np.vstack([root, needed / size]), target, maxiter=30 * len(target)
        )
        if distance < 1e-7:
            return np.full(len(start), np.nan)
        values = start + size / distance**2 * weights @ responses
    return values
