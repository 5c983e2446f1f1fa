"""Solving a positive definite system that is sparse, plus a term of low rank.

SciPy's SuperLU is several times slower on hierarchies crossed three ways, whose factors end dense.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import scipy
from scipy import sparse

from hplug_core.hierarchy.nodes import Matrix
from hplug_core.protocols import Array, Mask

Solver: TypeAlias = Callable[[Array], Array]
"""Maps right-hand sides, (size, count), to solutions of the same shape."""

_TINY = 64
"""Factorizing so few rows again and again takes less time than loading `scipy.linalg`."""
_SMALL = 200
_DENSE = 0.1
"""A matrix with at most `_SMALL` rows, or this share of its entries, is solved as a dense one."""


def factorize(matrix: Matrix, loadings: Array) -> Solver:
    """Solve with matrix + loadings loadingsᵀ, by Woodbury's identity where that is shorter."""
    size, rank = loadings.shape
    if size <= rank:
        return _dense(matrix.toarray() + loadings @ loadings.T)
    solve = _sparse(matrix)
    if not rank:
        return solve
    solved_loadings = solve(loadings)
    solve_inner = _dense(np.eye(rank) + loadings.T @ solved_loadings)

    def woodbury(sides: Array) -> Array:
        solved = solve(sides)
        return solved - solved_loadings @ solve_inner(loadings.T @ solved)

    return woodbury


def _dense(matrix: Array) -> Solver:
    if len(matrix) <= _TINY:
        return lambda sides: np.asarray(np.linalg.solve(matrix, sides))
    # The matrix is symmetric, and its transpose is in the order that LAPACK can overwrite.
    factors = scipy.linalg.lu_factor(matrix.T, overwrite_a=True)
    return lambda sides: np.asarray(scipy.linalg.lu_solve(factors, sides, check_finite=False))


def _sparse(matrix: Matrix) -> Solver:
    """Eliminate a diagonal block at a time (in a tree, a level) until what is left is dense."""
    rounds = []
    while (size := matrix.shape[0]) > _SMALL and matrix.nnz < _DENSE * size**2:
        apart = _unconnected(matrix)
        pivots, rest = matrix.diagonal()[apart], matrix[~apart]
        ratios: Matrix = rest[:, apart] @ sparse.diags_array(1 / pivots, format="csr")
        matrix = rest[:, ~apart] - ratios @ rest[:, apart].T
        rounds.append((apart, pivots[:, None], ratios))
    solve_last = _dense(matrix.toarray())

    def solve(sides: Array) -> Array:
        eliminated = []
        for apart, pivots, ratios in rounds:
            eliminated.append(sides[apart] / pivots)
            sides = sides[~apart] - np.asarray(ratios @ sides[apart])
        solved = solve_last(sides)
        for apart, _, ratios in reversed(rounds):
            whole = np.empty((len(apart), solved.shape[1]))
            whole[apart] = eliminated.pop() - np.asarray(ratios.T @ solved)
            whole[~apart] = solved
            solved = whole
        return solved

    return solve


def _unconnected(matrix: Matrix) -> Mask:
    """Rows that share no entry, the shortest first, since those cause the least fill."""
    chosen, blocked = np.zeros((2, matrix.shape[0]), bool)
    for row in np.argsort(np.diff(matrix.indptr), kind="stable").tolist():
        if not blocked[row]:
            chosen[row] = True
            blocked[matrix.indices[matrix.indptr[row] : matrix.indptr[row + 1]]] = True
    return np.asarray(chosen)
