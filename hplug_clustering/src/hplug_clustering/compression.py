"""A truncated SVD of the load in two passes over the meters (Halko, Martinsson and Tropp, 2011)."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from hplug_core import Array, Population, thread_count

BLOCK = 500
"""The meters read at once."""
_PART = 250
"""Those that one thread takes. Fixed, so that no sum depends on the number of threads."""
_SPARE_DIRECTIONS = 54
"""Household load is noisy and its spectrum flat, so the usual ten spare directions are too few."""
_NOISE = 1e-6
"""Directions weaker than this share of the first are the rounding of single-precision files."""


class Compressed(NamedTuple):
    """The shapes of the load, (meters, steps), as left @ diag(strengths) @ right."""

    left: Array
    strengths: Array
    right: Array


def compress(population: Population, rank: int, seed: int) -> Compressed:
    """Keep enough directions of the meters' shapes to factorize them at this rank."""
    width = min(rank + _SPARE_DIRECTIONS, len(population.meters), population.steps)
    probes = np.random.default_rng(seed).standard_normal((population.steps, width))
    _, returned = _sweep(population, probes)
    scores, returned = _sweep(population, np.linalg.qr(returned).Q)

    # With X Q = U S Vᵀ, the shapes X lie close to U Uᵀ X, and Uᵀ X = S⁻¹ Vᵀ (Xᵀ X Q)ᵀ.
    _, sizes, axes = np.linalg.svd(scores, full_matrices=False)
    kept = sizes > _NOISE * sizes.max(initial=0)
    whitening = axes[kept].T / sizes[kept]
    projected = returned @ whitening
    # Any rotation keeps the product, so this one need not be as exact as an SVD would make it.
    rotation = np.linalg.eigh(projected.T @ projected).eigenvectors[:, ::-1]
    right = rotation.T @ projected.T
    strengths = np.linalg.norm(right, axis=1)
    return Compressed(scores @ whitening @ rotation, strengths, right / strengths[:, None])


def _sweep(population: Population, probes: Array) -> tuple[Array, Array]:
    """X @ probes and Xᵀ @ X @ probes, in one pass."""
    scores, returned = [], np.zeros(probes.shape)
    for own, part in population.map(partial(_products, probes)):
        scores.append(own)
        returned += part
    return np.vstack(scores), returned


def _products(probes: Array, population: Population) -> tuple[Array, Array]:
    scores, returned = [], np.zeros(probes.shape[::-1])
    meters = len(population.meters)
    with ThreadPoolExecutor(thread_count()) as pool:
        for start in range(0, meters, BLOCK):
            load = population.load(np.arange(start, min(start + BLOCK, meters)))
            parts = np.split(load, range(_PART, len(load), _PART))
            for own, part in pool.map(partial(_of_shapes, probes), parts):
                scores.append(own)
                returned += part
            del load, parts  # So that the next block can take its memory.
    return np.vstack(scores), returned.T


def _of_shapes(probes: Array, load: Array) -> tuple[Array, Array]:
    """A shape is non-negative load over its mean."""
    if load.dtype != np.float64 or not load.min(initial=0) >= 0:
        load = np.fmax(load, 0, dtype=np.float64)
    means = load.mean(axis=1, keepdims=True)
    scale = np.divide(1, means, out=np.zeros_like(means), where=means > 0)
    scores = load @ probes * scale
    return scores, (scores * scale).T @ load
