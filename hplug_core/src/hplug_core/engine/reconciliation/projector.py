"""The factorized linear algebra behind every projection."""

import numpy as np
import scipy
from scipy import sparse

from hplug_core.engine.reconciliation.solver import factorize
from hplug_core.errors import InputError, listing
from hplug_core.hierarchy import Hierarchy
from hplug_core.protocols import Array, Indices

_ROUNDING = 1e-14
_MOST_PASSES = 6
_AGREEMENT = 1e-9
"""How closely, relative to the row, fixed nodes that determine each other must agree."""


class Projector:
    """Computes z = x - W Cᵀ (C W Cᵀ)⁻¹ g, for W = diag(variances) + factorsᵀ factors.

    C holds the hierarchy's constraints and one row per fixed node; g is by how much x misses
    them. C W Cᵀ is a sparse matrix plus one of low rank, and is factorized once.
    """

    def __init__(
        self,
        hierarchy: Hierarchy,
        fixed: tuple[str, ...],
        variances: Array | None,
        factors: Array | None,
    ) -> None:
        self._ids = hierarchy.ids
        self._variances = np.ones(hierarchy.size) if variances is None else variances
        self._factors = np.zeros((0, hierarchy.size)) if factors is None else factors
        self.scales = np.sqrt(self._variances + np.einsum("kn,kn->n", self._factors, self._factors))
        """The square root of W's diagonal."""
        wanted = set(fixed)
        self.fixed = np.flatnonzero([id_ in wanted for id_ in hierarchy.ids])
        """The positions of the fixed nodes."""

        self._pinned = _independent(hierarchy, self.fixed)
        self._rows = hierarchy.constraints
        if len(self._pinned):
            pins = sparse.eye_array(hierarchy.size, format="csr")[self._pinned]
            self._rows = sparse.vstack([self._rows, pins], format="csr")
        self._moves = sparse.csr_array(self._rows.T.multiply(self._variances[:, None]))
        self._loadings = np.asarray(self._rows @ self._factors.T)
        self._solve = factorize(self._rows @ self._moves, self._loadings)

    def project(self, forecasts: Array) -> Array:
        """The nearest coherent rows that keep the fixed nodes: (steps, nodes)."""
        projected = self._correct(forecasts, forecasts[:, self._pinned])
        projected[:, self.fixed] = forecasts[:, self.fixed]
        return projected

    def respond(self, forces: Array) -> Array:
        """How the projection moves when forces·z is taken off its objective: (steps, nodes).

        The map is symmetric and positive semidefinite: it is the covariance of the projection.
        """
        moves = forces * self._variances + forces @ self._factors.T @ self._factors
        moves = self._correct(moves, np.zeros((len(moves), len(self._pinned))))
        moves[:, self.fixed] = 0
        return moves

    def check_fixed(self, forecasts: Array, coherent: Array) -> None:
        """Refuse fixed forecasts that no coherent row can keep."""
        moved = np.abs(coherent[:, self.fixed] - forecasts[:, self.fixed])
        if (moved > _AGREEMENT * np.abs(forecasts).max(axis=1, keepdims=True)).any():
            raise InputError(
                f"fixed holds {listing(self._ids[node] for node in self.fixed)}, but some of "
                "these determine each other, and their forecasts do not add up. Free one of them."
            )

    def _correct(self, values: Array, pinned: Array) -> Array:
        """Move each row of `values` until it is coherent and has these values at the pins."""
        columns = np.array(values.T, dtype=np.float64, order="C")
        negligible = _ROUNDING * np.maximum(columns.max(axis=0), -columns.min(axis=0))
        # One pass is enough unless nodes with next to no variance make the system stiff.
        for _ in range(_MOST_PASSES):
            gaps = np.asarray(self._rows @ columns)
            gaps[len(gaps) - len(self._pinned) :] -= pinned.T
            unsettled = np.abs(gaps).max(axis=0, initial=0) > negligible
            if not unsettled.any():
                break
            multipliers = self._solve(gaps * unsettled)
            columns -= np.asarray(self._moves @ multipliers)
            columns -= self._factors.T @ (self._loadings.T @ multipliers)
        return columns.T


def _independent(hierarchy: Hierarchy, fixed: Indices) -> Indices:
    """A largest set of these nodes in which none is determined by the others."""
    first_leaf = hierarchy.size - hierarchy.leaves
    sums, leaves = fixed[fixed < first_leaf], fixed[fixed >= first_leaf]
    if not len(sums):
        return leaves
    rows = hierarchy.summing[sums][:, np.delete(np.arange(hierarchy.leaves), leaves - first_leaf)]
    triangle, order = scipy.linalg.qr((rows @ rows.T).toarray(), mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return np.concatenate([leaves, sums[order[pivots > 1e-11 * pivots[0]]]])
