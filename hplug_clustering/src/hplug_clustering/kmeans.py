"""k-means: Lloyd's (1982) iteration from greedy k-means++ seeds (Arthur and Vassilvitskii, 2007).

It finds scikit-learn's clusters from the same seed. That library's import alone takes as long as
segmenting a thousand meters.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
from numpy.typing import NDArray

from hplug_core import Array, thread_count

Indices = NDArray[np.intp]

_STARTS, _MOST_MOVES = 10, 300
_SETTLED = 1e-4
"""Centres have settled when their squared moves sum to this share of a coordinate's variance."""
_DISTANCES_AT_ONCE = 2**16
_POINTS_FOR_THREADS = 10_000


def kmeans(points: Array, clusters: int, seed: int) -> Indices:
    """Each row's cluster, from the best of several starts. More rows than clusters must differ."""
    points = points - points.mean(axis=0)
    random, tries = np.random.RandomState(seed), 2 + int(math.log(clusters))
    draws = random.uniform(size=(_STARTS, 1 + (clusters - 1) * tries))
    with ThreadPoolExecutor(thread_count() if len(points) > _POINTS_FOR_THREADS else 1) as pool:
        found = pool.map(partial(_from_start, points, tries), draws)
        return min(found, key=lambda own: own[0])[1]


def _from_start(points: Array, tries: int, draws: Array) -> tuple[float, Indices]:
    """The sum of squared distances to the centres, and each point's cluster."""
    centres = _seeds(points, draws[0], draws[1:].reshape(-1, tries))
    padded, settled = np.c_[points, np.ones(len(points))], _SETTLED * points.var(axis=0).mean()
    labels = _nearest(padded, centres)
    totals = _totals(padded, labels, len(centres))
    for _ in range(_MOST_MOVES):
        before, centres = centres, totals[:, :-1] / np.maximum(totals[:, -1:], 1)
        if len(empty := np.flatnonzero(totals[:, -1] == 0)):
            strays = np.argsort(((points - centres[labels]) ** 2).sum(axis=1))
            centres[empty] = points[strays[-len(empty) :]]
        earlier, labels = labels, _nearest(padded, centres)
        moved = np.flatnonzero(labels != earlier)
        if not len(moved) or ((centres - before) ** 2).sum() <= settled:
            break
        totals += _totals(padded[moved], labels[moved], len(centres))
        totals -= _totals(padded[moved], earlier[moved], len(centres))
    return float(((points - centres[labels]) ** 2).sum()), labels


def _seeds(points: Array, first: float, draws: Array) -> Array:
    """Each row of `draws` picks some points, the remote ones more often. The best is a centre."""
    sizes = np.vecdot(points, points)

    def squared_distances(rows: Indices) -> Array:
        return np.asarray(sizes[rows, None] - 2 * points[rows] @ points.T + sizes).clip(0)

    chosen = [int(first * len(points))]
    (left,) = squared_distances(np.array(chosen))
    for own in draws:
        picks = left.cumsum().searchsorted(own * left.sum()).clip(max=len(points) - 1)
        outcomes = np.minimum(squared_distances(picks), left)
        best = outcomes.sum(axis=1).argmin()
        chosen.append(picks[best])
        left = outcomes[best]
    return points[chosen]


def _nearest(padded: Array, centres: Array) -> Indices:
    """The points end in a 1, so one product gives their squared distances, less their own size."""
    weights = np.vstack([-2 * centres.T, np.vecdot(centres, centres)])
    size = _DISTANCES_AT_ONCE // len(centres) + 1
    parts = (padded[first : first + size] for first in range(0, len(padded), size))
    return np.concatenate([(part @ weights).argmin(axis=1) for part in parts])


def _totals(padded: Array, labels: Indices, clusters: int) -> Array:
    """Each cluster's sum of points, and last their number."""
    width = padded.shape[1]
    cells = labels[:, None] * width + np.arange(width)
    totals = np.bincount(cells.ravel(), padded.ravel(), clusters * width)
    return totals.reshape(-1, width).astype(float)
