"""From constraints to sums, by sparse Gaussian elimination."""

import numpy as np
from scipy import sparse

from hplug_core.hierarchy.nodes import Matrix, canonical
from hplug_core.protocols import Array, Indices

_ROUNDING = 1e-10
_SMALLEST_PIVOT = 1e-3


def kernel(constraints: Matrix) -> tuple[Matrix, Indices]:
    """Write every node as a combination of free ones: (nodes, free), and the free nodes.

    A node that stands alone on its side of a constraint is a parent. Parents are eliminated
    first, so that the free nodes of a hierarchy are its leaves and the combinations are sums.
    """
    free = np.arange(constraints.shape[1])
    basis = sparse.eye_array(len(free), format="csr")
    unsolved = _oriented(constraints)
    while unsolved.nnz:
        rows, pivots = _choose_pivots(unsolved)
        kept = np.delete(np.arange(len(free)), pivots)
        solved = sparse.diags_array(-1 / unsolved[rows, pivots]) @ unsolved[rows][:, kept]
        stacked = sparse.vstack([sparse.eye_array(len(kept)), solved], format="csr")
        substitution = stacked[np.argsort(np.concatenate([kept, pivots]))]
        basis, unsolved = _product(basis, substitution), _product(unsolved, substitution)
        free = free[kept]
    whole = np.round(basis.data)
    basis.data = np.where(np.isclose(basis.data, whole, rtol=_ROUNDING, atol=0), whole, basis.data)
    return basis, free


def _oriented(constraints: Matrix) -> Matrix:
    """Make parents negative, which tells a parent from its only child."""
    return -constraints if np.sign(constraints.data).sum() < 0 else constraints


def _product(left: Matrix, right: Matrix) -> Matrix:
    """Multiply, dropping what cancels but for rounding."""
    product = left @ right
    return canonical(product.multiply(abs(product) > _ROUNDING * (abs(left) @ abs(right))))


def _choose_pivots(constraints: Matrix) -> tuple[Indices, Indices]:
    """Rows to solve in one round, and the node that each is solved for.

    No chosen row mentions the pivot of another, so they can be substituted all at once.
    """
    starts = constraints.indptr.tolist()
    spans = {
        row: slice(starts[row], starts[row + 1])
        for row in np.flatnonzero(np.diff(constraints.indptr)).tolist()
    }
    candidates = {
        row: parent
        for row, span in spans.items()
        if (parent := _parent(constraints.data[span])) is not None
    }
    if not candidates:
        candidates = {
            row: int(np.abs(constraints.data[span]).argmax()) for row, span in spans.items()
        }

    chosen: dict[int, int] = {}
    pivots: set[int] = set()
    mentioned: set[int] = set()
    for row, entry in candidates.items():
        nodes = constraints.indices[spans[row]].tolist()
        if nodes[entry] not in mentioned and pivots.isdisjoint(nodes):
            chosen[row] = nodes[entry]
            pivots.add(nodes[entry])
            mentioned.update(nodes)
    return np.array(list(chosen)), np.array(list(chosen.values()))


def _parent(coefficients: Array) -> int | None:
    """The entry that is alone in its sign, if it is large enough to divide by."""
    for side in (coefficients < 0, coefficients > 0):
        if np.count_nonzero(side) == 1:
            entry = int(side.argmax())
            if abs(coefficients[entry]) >= _SMALLEST_PIVOT * np.abs(coefficients).max():
                return entry
    return None
