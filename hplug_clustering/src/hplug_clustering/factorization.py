"""Non-negative factorization of a compressed matrix (Erichson et al., 2018).

The descent is scikit-learn's, but each product with the matrix goes through its thin factors.
"""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from hplug_clustering.compression import Compressed
from hplug_core import Array, thread_count

_SWEEPS = 200
_PANEL = 512
"""BLAS multiplies thin matrices twice as fast in panels of this many steps."""


def factorize(matrix: Compressed, rank: int) -> tuple[Array, Array]:
    """W, (meters, rank), and H, (rank, steps), non-negative and with W H close to the matrix."""
    left, steps = np.ascontiguousarray((matrix.left * matrix.strengths).T), matrix.right.shape[1]
    weights, profiles = _start(matrix, rank)
    halves = [
        _Half(np.ascontiguousarray(_panels(right)), own.copy())
        for right, own in zip(_halved(matrix.right), _halved(profiles), strict=True)
    ]
    sums, is_shared = [half.sums() for half in halves], thread_count() > 1 and steps > 8 * _PANEL
    with ThreadPoolExecutor(1) as helper:
        for _ in range(_SWEEPS):
            gram, products = map(np.add, *sums)
            _descend(weights, gram, products @ left)
            first, second = (partial(half.follow, weights, left) for half in halves)
            finish = helper.submit(second).result if is_shared else second
            sums = [first(), finish()]
    return weights.T, np.hstack([half.profiles for half in halves])[:, :steps]


class _Half(NamedTuple):
    """Of the steps. There are always two, so that no sum depends on the number of threads."""

    right: Array
    profiles: Array

    def follow(self, weights: Array, left: Array) -> tuple[Array, Array]:
        """Fit the profiles to these weights, and give their sums."""
        target = np.empty(self.profiles.shape)
        np.matmul(weights @ left.T, self.right, out=_panels(target))
        _descend(self.profiles, weights @ weights.T, target)
        return self.sums()

    def sums(self) -> tuple[Array, Array]:
        own = _panels(self.profiles)
        return (own @ own.mT).sum(axis=0), (own @ self.right.mT).sum(axis=0)


def _halved(rows: Array) -> list[Array]:
    return np.hsplit(np.pad(rows, ((0, 0), (0, -rows.shape[1] % (2 * _PANEL)))), 2)


def _panels(rows: Array) -> Array:
    return rows.reshape(len(rows), -1, _PANEL).swapaxes(0, 1)


def _start(matrix: Compressed, rank: int) -> tuple[Array, Array]:
    """Wᵀ and H from the larger same-signed part of each singular pair, with zeros set to the mean.

    This is NNDSVDa (Boutsidis and Gallopoulos, 2008).
    """
    left, strengths, right = matrix
    weights, profiles = np.zeros((rank, len(left))), np.zeros((rank, right.shape[1]))
    for k in range(rank):
        parts = [(np.maximum(s * left[:, k], 0), np.maximum(s * right[k], 0)) for s in (1, -1)]
        u, v = max(parts, key=lambda part: float(np.prod([p @ p for p in part])))
        balance = np.sqrt(np.linalg.norm(v) / np.linalg.norm(u))
        weights[k] = np.sqrt(strengths[k]) * u * balance
        profiles[k] = np.sqrt(strengths[k]) * v / balance
    mean = left.mean(axis=0) * strengths @ right.mean(axis=1)
    for factor in (weights, profiles):
        factor[factor < 1e-6] = mean
    return weights, profiles


def _descend(factor: Array, gram: Array, target: Array) -> None:
    """Minimize over each row of `factor` in turn, in place."""
    others, zero = gram - np.diag(gram.diagonal()), np.zeros(factor.shape[1])
    for k in np.flatnonzero(gram.diagonal()):
        rest = others[k] @ factor
        np.subtract(target[k], rest, out=rest)
        rest *= 1 / gram[k, k]
        np.maximum(rest, zero, out=factor[k])
