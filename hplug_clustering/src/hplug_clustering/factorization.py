"""Non-negative factorization of a compressed matrix (Erichson et al., 2018).

The descent is that of scikit-learn's `NMF`, which needs the whole matrix in memory. Here each
product with the matrix goes through its thin factors.
"""

import numpy as np

from hplug_clustering.compression import Compressed
from hplug_core import Array

_SWEEPS = 200


def factorize(matrix: Compressed, rank: int) -> tuple[Array, Array]:
    """W, (meters, rank), and H, (rank, steps), non-negative and with W H close to the matrix."""
    left = matrix.left * matrix.strengths
    right = matrix.right
    weights, profiles = _start(matrix, rank)
    for _ in range(_SWEEPS):
        _descend(weights, gram=profiles @ profiles.T, target=profiles @ right.T @ left.T)
        _descend(profiles, gram=weights @ weights.T, target=weights @ left @ right)
    return weights.T, profiles


def _start(matrix: Compressed, rank: int) -> tuple[Array, Array]:
    """Wᵀ and H from the larger same-signed part of each singular pair, with zeros set to the mean.

    This is NNDSVDa (Boutsidis and Gallopoulos, 2008).
    """
    left, strengths, right = matrix
    weights = np.zeros((rank, len(left)))
    profiles = np.zeros((rank, right.shape[1]))
    for k in range(rank):
        positive = np.maximum(left[:, k], 0), np.maximum(right[k], 0)
        negative = np.maximum(-left[:, k], 0), np.maximum(-right[k], 0)
        u, v = max(positive, negative, key=_squared_size)
        balance = np.sqrt(np.linalg.norm(v) / np.linalg.norm(u))
        weights[k] = np.sqrt(strengths[k]) * u * balance
        profiles[k] = np.sqrt(strengths[k]) * v / balance
    mean = left.mean(axis=0) * strengths @ right.mean(axis=1)
    for factor in (weights, profiles):
        factor[factor < 1e-6] = mean
    return weights, profiles


def _squared_size(pair: tuple[Array, Array]) -> float:
    """The sum of squares of the pair's outer product."""
    u, v = pair
    return float((u @ u) * (v @ v))


def _descend(factor: Array, gram: Array, target: Array) -> None:
    """Minimize over each row of `factor` in turn, in place."""
    off_diagonal = gram - np.diag(gram.diagonal())
    for k in np.flatnonzero(gram.diagonal()):
        factor[k] = np.maximum((target[k] - off_diagonal[k] @ factor) / gram[k, k], 0)
