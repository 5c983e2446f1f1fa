"""Solving a positive definite system that is sparse, plus a term of low rank."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from hplug_core.hierarchy.nodes import Matrix
from hplug_core.protocols import Array


def factorize(matrix: Matrix, loadings: Array) -> Callable[[Array], Array]:
    """Solve with matrix + loadings loadingsᵀ, by Woodbury's identity where that is shorter.

    The result maps right-hand sides, (size, count), to solutions of the same shape.
    """
    size, rank = loadings.shape
    if size <= rank:
        return partial(lu_solve, lu_factor(matrix.toarray() + loadings @ loadings.T))
    # A positive definite matrix needs no pivoting, which would spoil the sparse ordering.
    solve = splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).solve
    solved_loadings = solve(loadings)
    inner = lu_factor(np.eye(rank) + loadings.T @ solved_loadings)

    def woodbury(sides: Array) -> Array:
        solved = solve(sides)
        return np.asarray(solved - solved_loadings @ lu_solve(inner, loadings.T @ solved))

    return woodbury
