"""A truncated SVD of the load in two passes over the meters (Halko, Martinsson and Tropp, 2011).

scikit-learn's `randomized_svd` needs the whole matrix, which a large population has no room for.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from hplug_core import Array, Population

BLOCK = 500
"""The meters read at once."""
_SPARE_DIRECTIONS = 54
"""Household load is noisy and its spectrum flat, so the usual ten spare directions are too few."""
_NOISE = 1e-6
"""Directions weaker than this share of the first are the rounding of single-precision files."""


class Compressed(NamedTuple):
    """The shapes of the load, (meters, steps), as left @ diag(strengths) @ right."""

    left: Array  # (meters, directions)
    strengths: Array  # (directions,), largest first
    right: Array  # (directions, steps)


def compress(population: Population, rank: int, seed: int) -> Compressed:
    """Keep enough directions of the meters' shapes to factorize them at this rank."""
    width = min(rank + _SPARE_DIRECTIONS, len(population.meters), population.steps)
    probes = np.random.default_rng(seed).standard_normal((population.steps, width))
    _, images = _sweep(population, probes)
    scores, images = _sweep(population, np.linalg.qr(images).Q)

    # With X Q = U S Vᵀ, the shapes X lie close to U Uᵀ X, and Uᵀ X = S⁻¹ Vᵀ (Xᵀ X Q)ᵀ.
    _, sizes, axes = np.linalg.svd(scores, full_matrices=False)
    kept = sizes > _NOISE * sizes.max(initial=0)
    whitening = axes[kept].T / sizes[kept]
    projected = images @ whitening
    # Any rotation keeps the product, so this one need not be as exact as an SVD would make it.
    rotation = np.linalg.eigh(projected.T @ projected).eigenvectors[:, ::-1]
    right = rotation.T @ projected.T
    strengths = np.linalg.norm(right, axis=1)
    return Compressed(scores @ whitening @ rotation, strengths, right / strengths[:, None])


def _sweep(population: Population, probes: Array) -> tuple[Array, Array]:
    """The scores X @ probes and the images Xᵀ @ X @ probes, in one pass."""
    scores = []
    images = np.zeros(probes.shape)
    for part_scores, part_images in population.map(partial(_sweep_part, probes)):
        scores.append(part_scores)
        images += part_images
    return np.vstack(scores), images


def _sweep_part(probes: Array, part: Population) -> tuple[Array, Array]:
    """The same for one run of meters, which is read a block at a time."""
    scores = []
    images = np.zeros(probes.shape)
    meters = len(part.meters)
    for start in range(0, meters, BLOCK):
        shapes = _shapes(part.load(np.arange(start, min(start + BLOCK, meters))))
        block_scores = shapes @ probes
        scores.append(block_scores)
        images += shapes.T @ block_scores
        del shapes  # So that the next block can take its memory.
    return np.vstack(scores), images


def _shapes(load: Array) -> Array:
    """Each meter's non-negative load over its mean: (meters, steps)."""
    shapes: Array = np.fmax(load, 0, dtype=np.float64)
    means = shapes.mean(axis=1, keepdims=True)
    shapes /= np.where(means > 0, means, 1)
    return shapes
